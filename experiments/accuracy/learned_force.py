"""Learn a force on LAGEOS-2 through the propagator: python -m experiments.accuracy.learned_force

The base model lacks the solid tides and sunlight. A small network of the Sun's and the Moon's
directions learns from two-hour arcs of the first four days, and is judged on the last three.
"""

import equinox as eqx
import erfa
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxfg
from experiments.orbits import DAY, data
from jaxfg import forces

SAMPLES, STEPS = 60, 150  # The file's samples in an arc, and the steps of training.


class Learned(eqx.Module):
    """An acceleration along the position and toward the Sun and the Moon, in km/s^2."""

    network: eqx.nn.MLP
    days: np.ndarray = eqx.field(converter=jnp.asarray)
    sky: np.ndarray = eqx.field(converter=jnp.asarray)  # (6, days): directions of the Sun and the Moon.

    def __call__(self, t, state):
        towards = jax.vmap(jnp.interp, (None, None, 0))(t / DAY, self.days, self.sky).reshape(2, 3)
        up = state[:3] / jnp.linalg.norm(state[:3])
        return 1e-11 * self.network(towards @ up) @ jnp.vstack([up, towards])


def main():
    jaxfg.configure()
    orbit = jaxfg.io.read_ephemeris(data("sp3-slr/ilrsa.orb.lageos2.160319.v35.sp3.gz"))["L52"]
    times, states = orbit.times.reshape(-1, SAMPLES), orbit.states().reshape(-1, SAMPLES, 6)
    base = jaxfg.ForceModel(orbit.epoch, [forces.Geopotential(12), forces.Sun(), forces.Moon()])
    days, start = np.linspace(0, 8, 200), erfa.dtf2d("TT", 2016, 3, 13, 0, 1, 8.0)
    bodies = -erfa.epv00(start[0], start[1] + days)[0]["p"], erfa.moon98(start[0], start[1] + days)["p"]
    sky = np.hstack([erfa.pn(body)[1] for body in bodies]).T

    def squared_miss(network, arcs):
        model = base.plus(Learned(network, days, sky))

        def one(t, y):
            path = jaxfg.propagate(y[0], t - t[0], model.shifted(t[0]), method=jaxfg.FG(1e-11)).states
            return jnp.mean(jnp.sum((1000 * (path - y)[:, :3]) ** 2, axis=1))

        return jnp.mean(jax.vmap(one)(jnp.asarray(times)[arcs], jnp.asarray(states)[arcs]))

    network = eqx.nn.MLP(2, 3, 16, 1, jnp.tanh, key=jax.random.key(0))
    network = eqx.tree_at(lambda n: n.layers[-1], network, jax.tree.map(jnp.zeros_like, network.layers[-1]))
    optimiser, step = optax.adam(0.05), eqx.filter_jit(eqx.filter_value_and_grad(squared_miss))
    memory, rng = optimiser.init(eqx.filter(network, eqx.is_array)), np.random.default_rng(0)
    seen, unseen = np.arange(48), np.arange(48, 84)

    def report(when):
        parts = seen, unseen
        rms = [np.mean([step(network, arcs)[0] for arcs in part.reshape(-1, 12)]) ** 0.5 for part in parts]
        print(f"{when}: RMS {rms[0]:.3f} m on the training days, {rms[1]:.3f} m on unseen days", flush=True)

    report("before")
    for _ in range(STEPS):
        change, memory = optimiser.update(step(network, rng.choice(seen, 12, replace=False))[1], memory)
        network = eqx.apply_updates(network, change)
    report("after")


if __name__ == "__main__":
    main()

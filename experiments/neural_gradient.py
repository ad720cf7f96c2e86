"""The cost of a gradient by a 1,000-weight force, in forward runs: python experiments/neural_gradient.py"""

import equinox as eqx
import jax
import jax.numpy as jnp
from orbits import DAY, low_orbits
from timing import Entry, clock, race

import jaxfg


class Learned(eqx.Module):
    """A small acceleration in km/s^2, as a network of the state."""

    network: eqx.nn.MLP

    def __call__(self, t, state):
        return 1e-10 * self.network(state / jnp.repeat(jnp.array([7000, 7.5]), 3))


def main():
    jaxfg.configure()
    force, base = (
        Learned(eqx.nn.MLP(6, 3, 27, 2, jnp.tanh, key=jax.random.key(0))),
        jaxfg.ForceModel(jaxfg.Epoch.parse("2024-01-01")),
    )
    state = low_orbits(1)[0]

    def loss(force):
        return jnp.sum(jaxfg.propagate(state, DAY, base.plus(force)).states[:3])

    functions = {"forward": eqx.filter_jit(loss), "gradient": eqx.filter_jit(eqx.filter_value_and_grad(loss))}
    entries = [Entry(name, "", lambda f=f: f(force)) for name, f in functions.items()]
    for entry in entries:
        entry.compile_s, entry.seconds = clock(entry.run)[0], clock(entry.run)[0]
    race(entries)
    weights = sum(x.size for x in jax.tree.leaves(eqx.filter(force, eqx.is_array)))
    forward, gradient = (entry.seconds for entry in entries)
    print(f"{weights} weights: forward {forward:.3f} s, gradient {gradient / forward:.1f} times that")


if __name__ == "__main__":
    main()

"""The error of orbits with extra variables, against SciPy's DOP853 on the same equations, over a day.

python -m experiments.accuracy.extra_variables [COUNT]

Each case runs through the series, and through collocation. Each variable's error is over its greatest size.
"""

import functools
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.integrate import solve_ivp

import jaxfg
from experiments.low_thrust import POINT_MASS, LeastTime
from jaxfg import forces


class Zeros(forces.Force):
    """Variables that start at zero, pass through it, start flat, stay zero, or are all rounding. Two push."""

    def __call__(self, now):
        r, (swing, _, _, _, lag, _) = now.state[:3], now.extra["x"]
        return 1e-6 * (swing * r / 7000 + lag * now.state[3:] / 7)

    def rates(self, now):
        r, v, (swing, speed, _, still, lag, _) = now.state[:3], now.state[3:], now.extra["x"]
        flat, noise = (now.t / 1e4) ** 6, r @ jnp.cross(r, v)
        return {
            "x": jnp.array(
                [speed, 1e-9 * r[2] - 9e-6 * swing, flat, -still / 900, (r[0] / 7000 - lag) / 200, noise]
            )
        }


class Spin(forces.Force):
    """A thrust along an axis of a tumbling body, whose attitude is a quaternion."""

    def __call__(self, now):
        w, x, y, z = now.extra["q"]
        return 2e-3 / now.extra["mass"] * jnp.array([0.5 - y * y - z * z, x * y + w * z, x * z - w * y])

    def rates(self, now):
        q, spin = now.extra["q"], now.extra["spin"]
        turning = 0.5 * jnp.append(-q[1:] @ spin, q[0] * spin + jnp.cross(q[1:], spin))
        inertia = np.array([1.0, 1.3, 2.0])
        return {"q": turning, "spin": jnp.cross(inertia * spin, spin) / inertia, "mass": -1e-4}


def _costates(rng, state):
    of_velocity = -state[3:] / np.linalg.norm(state[3:]) + rng.normal(0, 0.1, 3)
    rate = np.linalg.norm(state[3:]) / np.linalg.norm(state[:3])
    of_position = -rate * state[:3] / np.linalg.norm(state[:3])
    return {"mass": 500.0, "costates": np.concatenate([of_position, of_velocity, [0.0]])}


def _spin(rng, state):
    return {"mass": 500.0, "q": np.eye(4)[0], "spin": np.array([0.0, *rng.uniform(0.002, 0.01, 2)])}


# The force, the body, the first values, and the variables that have no error to speak of.
_KINDS = {
    "zeros": (Zeros(), jaxfg.earth(), lambda rng, state: {"x": np.zeros(6)}, [3, 5]),
    "costates": (LeastTime(0.5, 20.0), POINT_MASS, _costates, []),
    "attitude": (Spin(), jaxfg.earth(), _spin, []),
}
CASES = [f"{kind} by {way}" for kind in _KINDS for way in ("series", "collocation")]


@functools.cache
def _truth(kind, seed, span):
    force, body, start, _ = _KINDS[kind]
    rng = np.random.default_rng(seed)
    perigee, e = rng.uniform(6900, 9000), rng.choice([0.001, 0.05, 0.5])
    angles = rng.uniform(0, [np.pi, 6.3, 6.3, 6.3])
    state = np.asarray(jaxfg.from_elements(jaxfg.Elements(perigee / (1 - e), e, *angles)))
    extra = start(rng, state)
    flat, unravel = ravel_pytree(extra)

    @jax.jit
    def rates(t, y):
        now = SimpleNamespace(t=t, state=y[:6], extra=unravel(y[6:]), body=body)
        return jnp.concatenate(
            [y[3:6], body.acceleration(t, y[:6]) + force(now), ravel_pytree(force.rates(now))[0]]
        )

    times, first = np.linspace(0, span, 25), np.append(state, flat)
    floors = np.where(np.isin(np.arange(len(first)) - 6, _KINDS[kind][3]), 1.0, 1e-16)
    found = solve_ivp(rates, (0, span), first, "DOP853", times, rtol=2.3e-14, atol=floors, max_step=40.0)
    return state, extra, times, found.y.T


def errors_of(name, count, span=86400.0):
    """The worst errors of the position in km, and of the variables."""
    kind, _, way = name.split()
    force, body, _, ignored = _KINDS[kind]
    # A built-in force, even one that does nothing, keeps a model off the series.
    model = jaxfg.ForceModel(
        None, [force, *([forces.Empirical()] if way == "collocation" else [])], body=body
    )
    worst = np.zeros(2)
    for seed in range(count):
        state, extra, times, truth = _truth(kind, seed, span)
        assert model.explain(extra).startswith(way)
        found = jaxfg.propagate(state, times, model, extra=extra)
        ours = np.column_stack([found.extra[key] for key in sorted(extra)])
        ours, theirs = (np.delete(x, ignored, axis=1) for x in (ours, truth[:, 6:]))
        position = np.linalg.norm(np.asarray(found.states)[:, :3] - truth[:, :3], axis=1).max()
        worst = np.maximum(worst, [position, np.max(abs(ours - theirs) / abs(theirs).max(axis=0))])
    return worst


if __name__ == "__main__":
    jaxfg.configure()
    for name in CASES:
        position, relative = errors_of(name, int(sys.argv[1]) if sys.argv[1:] else 30)
        print(f"{name}: {1e6 * position:.2g} mm, and {relative:.1e} in the variables", flush=True)

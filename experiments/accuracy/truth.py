"""A reference for any force model: SciPy's DOP853 on the pointwise acceleration."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxfg
from jaxfg._tracing._promotion import standard_promotion
from jaxfg.forces._shadow import shadow_edges


@standard_promotion
def _slope_and_edges(model, t, state):
    sun = model._environment(t[None]).sun
    edges = jnp.zeros(2) if sun is None else jnp.stack(shadow_edges(sun[0], model.body.radius, state[:3]))
    return jnp.concatenate([state[3:], model.acceleration(t, state), edges])


_compiled = {}


def by_dop853(model, state, end, jumps=(), longest=None):
    """The state at `end`. The integration restarts at the shadow's edges and at the times `jumps`."""
    arrays, rest = eqx.partition(model, eqx.is_array)
    leaves, tree = jax.tree.flatten(jax.device_put(arrays))
    key = tree, tuple(jax.tree.leaves(rest))
    if key not in _compiled:
        _compiled[key] = jax.jit(lambda x, t, y: _slope_and_edges(eqx.combine(tree.unflatten(x), rest), t, y))

    def evaluate(t, y):
        return np.asarray(_compiled[key](leaves, np.float64(t), y))

    def integrate(start, stop, y, rtol, events=None):
        def slope(t, y):
            return evaluate(np.clip(t, start + 1e-9, stop - 1e-9), y)[:6]

        return solve_ivp(
            slope, (start, stop), y, "DOP853", rtol=rtol, atol=rtol / 3, max_step=most, events=events
        )

    # Its own error control lets centimetres through at a perigee in the air, so the steps are capped for that.
    orbit = jaxfg.to_elements(state)
    most = longest or float(0.07 * (orbit.p / (1 + orbit.e)) ** 1.5 / 631 / (1 + orbit.e))
    stops = [*jumps, end]
    if model._traced(float)._profile().edges:
        edges = [lambda t, y, k=k: evaluate(t, y)[6 + k] for k in (0, 1)]
        stops += [t for times in integrate(0.0, end, state, 1e-10, edges).t_events for t in times]
    start, state = 0.0, np.asarray(state)
    for stop in sorted(stops):
        start, state = stop, integrate(start, stop, state, 2.3e-14).y[:, -1]
    return state

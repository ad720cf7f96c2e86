"""States between the samples of an ephemeris, by dynamics, as the paper proposes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg._interface import checks
from jaxfg._runtime import working_dtype
from jaxfg._tracing import standard_promotion
from jaxfg.propagation._propagate import EARTH, EXACT, propagate
from jaxfg.propagation.stepping import Method, Model, Perturbed, shifted


@standard_promotion
def fill_gaps(
    times: ArrayLike, states: ArrayLike, wanted: ArrayLike, model: Model = EARTH, *, method: Method = EXACT
) -> Array:
    """Propagate from the sample before each wanted time, and spread the miss at the next by a cubic.

    Args:
        times: `(N,)` increasing seconds, counted from a `ForceModel`'s epoch.
        states: `(N, 6)` in the model's inertial frame.
        wanted: Times of any shape.

    Returns:
        `(*wanted.shape, 6)` states, which pass through the samples, and are NaN outside their span.
    """
    dtype = working_dtype()
    times, states = checks.numbers_of("times", times), checks.vectors("states", states, 6)
    if times.ndim != 1 or states.shape != (len(times), 6) or len(times) < 2:
        raise ValueError(
            f"fill_gaps needs (N,) times and (N, 6) states, N >= 2, not {times.shape} and {states.shape}."
        )
    if not checks.is_traced(times) and not np.all(np.diff(times) > 0):
        raise ValueError("The samples' times must increase. Fill each segment of an ephemeris on its own.")
    if isinstance(model, Perturbed):
        model._check_times(times)
    t, y = jnp.asarray(times, dtype), jnp.asarray(states, dtype)

    def one(when: Array) -> Array:
        inside = (t[0] <= when) & (when <= t[-1])
        i = jnp.clip(jnp.searchsorted(t, when, side="right") - 1, 0, len(t) - 2)
        gap, elapsed = t[i + 1] - t[i], jnp.where(inside, when - t[i], 0)
        here, end = propagate(y[i], jnp.stack([elapsed, gap]), shifted(model, t[i]), method=method).states
        miss = y[i + 1] - end

        def cubic(elapsed: Array) -> Array:
            x = elapsed / gap
            return x * x * ((3 - 2 * x) * miss[:3] + (x - 1) * gap * miss[3:])

        correction = jnp.concatenate(jax.jvp(cubic, (elapsed,), (jnp.ones_like(elapsed),)))
        return jnp.where(inside, here + correction, jnp.nan)

    when = jnp.asarray(checks.numbers_of("wanted", wanted), dtype)
    return jax.vmap(one)(when.ravel()).reshape(*when.shape, 6)

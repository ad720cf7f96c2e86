"""States between the samples of an ephemeris, by dynamics, as the paper proposes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg._interface import checks
from jaxfg._runtime import HostProgram, working_dtype
from jaxfg._tracing import is_direct, on_host, standard_promotion, xp
from jaxfg.functions import is_all_built_in
from jaxfg.propagation._call import checked_model
from jaxfg.propagation._propagate import EARTH, EXACT, propagate
from jaxfg.propagation.stepping import Method, Model, Perturbed, shifted

_ROOM = 128  # Times in a call.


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
    when = checks.numbers_of("wanted", wanted)
    model = checked_model(model)
    is_host = is_direct((times, states, when, model, method)) and when.size > 0
    with on_host(is_host):
        t, y, flat = (xp.asarray(array, dtype) for array in (times, states, when.reshape(-1)))
        inside = (t[0] <= flat) & (flat <= t[-1])
        i = xp.clip(xp.searchsorted(t, flat, side="right") - 1, 0, len(t) - 2)
        rows = _Gaps(t[i], t[i + 1] - t[i], y[i], y[i + 1], xp.where(inside, flat - t[i], 0))
        if is_host:  # One program then serves any number of samples and of times.
            found = _program.by_rows(rows, _ROOM, model, method, is_kept=is_all_built_in(model))
        else:
            found = _filled(rows, model, method)
        return jnp.asarray(xp.where(inside[:, None], found, np.nan).reshape(*when.shape, 6))


class _Gaps(NamedTuple):
    """For each wanted time: its gap's `start` and `length`, the states at its ends, and the time `elapsed` in it."""

    start: Array
    length: Array
    first: Array
    last: Array
    elapsed: Array


def _filled(gaps: _Gaps, model: Model, method: Method) -> Array:
    def one(gap: _Gaps) -> Array:
        times = jnp.stack([gap.elapsed, gap.length])
        here, end = propagate(gap.first, times, shifted(model, gap.start), method=method).states
        miss = gap.last - end

        def cubic(elapsed: Array) -> Array:
            x = elapsed / gap.length
            return x * x * ((3 - 2 * x) * miss[:3] + (x - 1) * gap.length * miss[3:])

        return here + jnp.concatenate(jax.jvp(cubic, (gap.elapsed,), (jnp.ones_like(gap.elapsed),)))

    return jax.vmap(one)(gaps)


_program = HostProgram(_filled)

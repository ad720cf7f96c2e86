"""Whether the data fit: the rules that a batch fit and a filter add to the test of their residuals."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxfg.solvers import Estimate, Rows, are_too_large

MOST_REJECTIONS = 10  # In a row, for each orbit.
_OUTLIER = 5.0  # Sigmas. A robust loss keeps values beyond them, and they are judged as if rejected.


def are_too_many(rejected: Array, present: Array) -> Array:
    return 3 * jnp.sum(rejected) > jnp.sum(present)


def outliers_of(found: Estimate, rows: Rows, loss: str) -> Array:
    """For each row, whether the fit has disowned it."""
    is_far = (loss != "squares") & rows.measured & (abs(found.minimum.residuals) > _OUTLIER)
    return rows.present & (is_far | ~found.used)


def fits_poorly(found: Estimate, rows: Rows, outliers: Array) -> Array:
    """The prior's rows count too, since a prior that the data contradict pulls the estimate off."""
    counted = found.used & ~outliers
    squares = jnp.sum(jnp.where(counted, found.minimum.residuals, 0) ** 2)
    freedom = jnp.sum(counted) - jnp.sum(~found.is_held)
    return are_too_large(squares, freedom) | are_too_many(outliers, rows.present & rows.measured)


def ends_in_outliers(times: Sequence[Array], present: Sequence[Array], outliers: Sequence[Array]) -> Array:
    """Whether the latest data are a run of outliers, as after a manoeuvre. The rest then predict nothing.

    Each argument has an entry for each set: `(M,)` times, and `(M, K)` flags.
    """
    is_there = [jnp.any(flags, axis=1) for flags in present]
    ends = [jnp.max(own, where=there, initial=-jnp.inf) for own, there in zip(times, is_there, strict=True)]
    verdicts = []
    for own, there, flags, end in zip(times, is_there, outliers, ends, strict=True):
        last_good = jnp.max(own, where=there & ~jnp.any(flags, axis=1), initial=-jnp.inf)
        is_in_run = there & (own > last_good)
        # Another set may go on for long after this one's run, and so speak for the orbit.
        is_latest = jnp.max(jnp.array(ends)) - end <= end - jnp.min(own, where=is_in_run, initial=jnp.inf)
        verdicts.append(is_latest & (jnp.sum(is_in_run) >= MOST_REJECTIONS))
    return jnp.any(jnp.array(verdicts))

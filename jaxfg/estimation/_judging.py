"""Whether the data fit: the rules that a batch fit and a filter add to the test of their residuals."""

from collections.abc import Sequence

from jax import Array

from jaxfg._tracing import xp
from jaxfg.solvers import Estimate, Rows, are_too_large

MOST_REJECTIONS = 10  # In a row, for each orbit.
_OUTLIER = 5.0  # Sigmas. A robust loss keeps values beyond them, and they are judged as if rejected.


def are_too_many(rejected: Array, present: Array) -> Array:
    return 3 * xp.sum(rejected) > xp.sum(present)


def outliers_of(found: Estimate, rows: Rows, loss: str) -> Array:
    """For each row, whether the fit has disowned it."""
    is_far = (loss != "squares") & rows.measured & (abs(found.minimum.residuals) > _OUTLIER)
    return rows.present & (is_far | ~found.used)


def fits_poorly(found: Estimate, rows: Rows, outliers: Array) -> Array:
    """The prior's rows count too, since a prior that the data contradict pulls the estimate off."""
    counted = found.used & ~outliers
    squares = xp.sum(xp.where(counted, found.minimum.residuals, 0) ** 2)
    freedom = xp.sum(counted) - xp.sum(~found.is_held)
    return are_too_large(squares, freedom) | are_too_many(outliers, rows.present & rows.measured)


def ends_in_outliers(times: Sequence[Array], present: Sequence[Array], outliers: Sequence[Array]) -> Array:
    """Whether the latest data are a run of outliers, as after a manoeuvre. The rest then predict nothing.

    Each argument has an entry for each set: `(M,)` times, and `(M, K)` flags.
    """
    is_there = [xp.any(flags, axis=1) for flags in present]
    ends = [xp.max(own, where=there, initial=-xp.inf) for own, there in zip(times, is_there, strict=True)]
    verdicts = []
    for own, there, flags, end in zip(times, is_there, outliers, ends, strict=True):
        last_good = xp.max(own, where=there & ~xp.any(flags, axis=1), initial=-xp.inf)
        is_in_run = there & (own > last_good)
        # Another set may go on for long after this one's run, and so speak for the orbit.
        is_latest = xp.max(xp.array(ends)) - end <= end - xp.min(own, where=is_in_run, initial=xp.inf)
        verdicts.append(is_latest & (xp.sum(is_in_run) >= MOST_REJECTIONS))
    return xp.any(xp.array(verdicts))

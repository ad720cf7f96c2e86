"""The pairs that may come within a distance during one step. Each test is a bound, so none that does is lost.

Objects are sorted by radius into tiles, and tiles whose radii overlap are compared pair by pair, as straight
segments with a margin. That is the only work that grows as the square of the catalogue, and XLA vectorises it.
"""

from collections.abc import Iterator

import jax
import numpy as np
from numpy.polynomial import chebyshev

from jaxfg._tracing import standard_promotion
from jaxfg.series import dot

_TILE, _TILE_PAIRS = 64, 256
_ROUNDING = 4e-6  # Of the radius: what float32 can lose.
_WIDE = np.array([10.0, 40.0, 400.0])  # km. Objects that climb by more get tiles of their own.
_CUBIC = 4
# A cubic's squared radius is a polynomial of twice the degree, and these give its values and its coefficients.
_DOUBLE = chebyshev.chebpts1(2 * _CUBIC - 1)
_TO_VALUES = chebyshev.chebvander(_DOUBLE, _CUBIC - 1).astype(np.float32)
_TO_TERMS = np.linalg.inv(chebyshev.chebvander(_DOUBLE, len(_DOUBLE) - 1)).astype(np.float32)


@jax.jit
@standard_promotion
def _may_meet(first: jax.Array, second: jax.Array) -> jax.Array:
    """`(K, T, T)` flags for `(9, K, T)` tiles: a segment's middle and half, its margin, and its range of radii."""
    a, b = [row[:, :, None] for row in first], [row[:, None] for row in second]
    middle, half = ([a[k] - b[k] for k in range(start, start + 3)] for start in (0, 3))
    place = dot(middle, half) / (dot(half, half) + 1e-12)
    place = jax.numpy.clip(-place, -1, 1)
    nearest = [m + place * h for m, h in zip(middle, half, strict=True)]
    return (dot(nearest, nearest) <= (a[6] + b[6]) ** 2) & (a[7] <= b[8]) & (b[7] <= a[8])


def _radii(cubics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on the distance from the centre of `(4, 3, N)` cubics."""
    squares = _TO_TERMS @ np.sum(np.tensordot(_TO_VALUES, cubics, 1) ** 2, axis=1)
    swing = abs(squares[1:]).sum(axis=0)
    return np.sqrt(np.maximum(squares[0] - swing, 0)), np.sqrt(squares[0] + swing)


def _tiles(members: np.ndarray, low: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """`(tiles, T)` indices, padded with -1. A tile's members are of one kind, and of like radius."""
    groups = [members[kinds[members] == kind] for kind in np.unique(kinds[members])]
    rows = [np.pad(g[np.argsort(low[g])], (0, -len(g) % _TILE), constant_values=-1) for g in groups]
    return np.concatenate([np.zeros(0, int), *rows]).reshape(-1, _TILE)


def candidates(
    terms: np.ndarray, errors: np.ndarray, is_primary: np.ndarray, threshold: float
) -> Iterator[np.ndarray]:
    """`(2, K)` indices, a few at a time. Each pair comes once, and has a primary."""
    terms = terms.transpose(0, 2, 1).astype(np.float32, order="C")
    (low, high), lengths = _radii(terms[:_CUBIC]), np.sqrt(np.sum(terms**2, axis=1))
    # How far from its cubic an object may be, and its half of the threshold.
    slack = (
        lengths[_CUBIC:].sum(axis=0)
        + errors.astype(np.float32)
        + _ROUNDING * high
        + np.float32(threshold / 2)
    )
    table = np.vstack([terms[0], terms[1], lengths[2:_CUBIC].sum(axis=0) + slack, low - slack, high + slack])
    cubics = np.vstack([*terms[:_CUBIC], slack]).T.copy()
    kinds = 2 * np.searchsorted(_WIDE, high - low) + is_primary
    tiles = _tiles(np.flatnonzero(np.isfinite(slack)), low, kinds)
    # The last column serves the padding. Its range of radii is empty.
    values = np.column_stack([table, np.array([*[0] * 7, np.inf, -np.inf], np.float32)]).take(tiles, axis=1)
    lowest, highest, leads = values[7].min(axis=1), values[8].max(axis=1), is_primary[tiles[:, 0]]
    overlaps = (lowest[:, None] <= highest) & (lowest <= highest[:, None]) & (leads[:, None] | leads)
    rows, columns = np.nonzero(np.triu(overlaps))
    for start in range(0, len(rows), _TILE_PAIRS):
        row, column = rows[start : start + _TILE_PAIRS], columns[start : start + _TILE_PAIRS]
        flags = _may_meet(*(values.take(np.resize(some, _TILE_PAIRS), axis=1) for some in (row, column)))
        pair, i, j = np.unravel_index(np.flatnonzero(np.asarray(flags)[: len(row)]), flags.shape)
        pairs = np.stack([tiles[row[pair], i], tiles[column[pair], j]])[
            :, (row[pair] != column[pair]) | (i < j)
        ]
        yield np.sort(pairs[:, ~_are_separated(*cubics.take(pairs, axis=0))], axis=0)


def _are_separated(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whether the relative path stays clear along the direction in which its segment misses."""
    middle, half, *bends = (first - second)[:, :-1].T.copy().reshape(_CUBIC, 3, -1)
    miss = middle + np.clip(-dot(middle, half) / (dot(half, half) + 1e-12), -1, 1) * half
    clearance = dot(miss, middle) - sum(abs(dot(miss, term)) for term in (half, *bends))
    return clearance > np.sqrt(dot(miss, miss)) * (first[:, -1] + second[:, -1])

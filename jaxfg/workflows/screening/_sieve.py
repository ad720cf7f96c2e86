"""The pairs that may come within a distance during one step. Each test is a bound, so none that does is lost.

Objects are sorted by radius into tiles, and tiles whose radii overlap are compared pair by pair, as straight
segments with a margin. That is the only work that grows as the square of the catalogue, and XLA vectorises it.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from jaxfg._backend import lenient
from jaxfg.workflows.screening._sources import TERMS, error_of

_TILE, _TILE_PAIRS = 128, 128
_ROUNDING = 4e-6  # Of the radius: what float32 can lose.
_WIDE = np.array([10.0, 40.0, 400.0])  # km. Objects that climb by more get tiles of their own.
_CUBIC = 4
# The squared radius is a polynomial of twice the degree, and these give its values and its coefficients.
_DOUBLE = chebyshev.chebpts1(2 * TERMS - 1)
_TO_VALUES = chebyshev.chebvander(_DOUBLE, TERMS - 1)
_TO_TERMS = np.linalg.inv(chebyshev.chebvander(_DOUBLE, len(_DOUBLE) - 1))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@jax.jit
@lenient
def _may_meet(first: jax.Array, second: jax.Array) -> jax.Array:
    """`(K, T, T)` flags for `(K, 9, T)` tiles: a segment's middle and half, its margin, and its range of radii."""
    a, b = jnp.moveaxis(first, 1, 0)[..., None], jnp.moveaxis(second, 1, 0)[:, :, None]
    middle, half = ([a[k] - b[k] for k in range(start, start + 3)] for start in (0, 3))
    place = jnp.clip(-_dot(middle, half) / (_dot(half, half) + 1e-12), -1, 1)  # type: ignore[arg-type]
    nearest = [m + place * h for m, h in zip(middle, half, strict=True)]
    return (_dot(nearest, nearest) <= (a[6] + b[6]) ** 2) & (a[7] <= b[8]) & (b[7] <= a[8])  # type: ignore[arg-type]


def _radii(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on each object's distance from the centre."""
    values = np.moveaxis(np.tensordot(_TO_VALUES, terms, 1), -1, 0)
    squares = _TO_TERMS @ _dot(values, values)
    swing = abs(squares[1:]).sum(axis=0)
    return np.sqrt(np.maximum(squares[0] - swing, 0)), np.sqrt(squares[0] + swing)


def _tiles(members: np.ndarray, low: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """`(tiles, T)` indices, padded with -1. A tile's members are of one kind, and of like radius."""
    groups = [members[kinds[members] == kind] for kind in np.unique(kinds[members])]
    rows = [np.pad(g[np.argsort(low[g])], (0, -len(g) % _TILE), constant_values=-1) for g in groups]
    return np.concatenate([np.zeros(0, int), *rows]).reshape(-1, _TILE)


def candidates(terms: np.ndarray, is_primary: np.ndarray, threshold: float) -> Iterator[np.ndarray]:
    """`(2, K)` indices, a few at a time. Each pair comes once, and has a primary."""
    (low, high), lengths = _radii(terms), np.sqrt(np.einsum("knc,knc->kn", terms, terms))
    slack = threshold / 2 + error_of(terms) + _ROUNDING * high
    table = np.column_stack([terms[0], terms[1], lengths[2:].sum(axis=0) + slack, low - slack, high + slack])
    cubics = np.column_stack([*terms[:_CUBIC], lengths[_CUBIC:].sum(axis=0) + slack]).astype(np.float32)
    kinds = 2 * np.searchsorted(_WIDE, high - low) + is_primary
    tiles = _tiles(np.flatnonzero(np.isfinite(slack)), low, kinds)
    # The last row serves the padding. Its range of radii is empty.
    values = (
        np.vstack([table, [*[0] * 7, np.inf, -np.inf]]).astype(np.float32)[tiles].transpose(0, 2, 1).copy()
    )
    lowest, highest, leads = values[:, 7].min(axis=1), values[:, 8].max(axis=1), is_primary[tiles[:, 0]]
    overlaps = (lowest[:, None] <= highest) & (lowest <= highest[:, None]) & (leads[:, None] | leads)
    rows, columns = np.nonzero(np.triu(overlaps))
    for start in range(0, len(rows), _TILE_PAIRS):
        row, column = rows[start : start + _TILE_PAIRS], columns[start : start + _TILE_PAIRS]
        flags = _may_meet(values[np.resize(row, _TILE_PAIRS)], values[np.resize(column, _TILE_PAIRS)])
        pair, i, j = np.unravel_index(np.flatnonzero(np.asarray(flags)[: len(row)]), flags.shape)
        pairs = np.stack([tiles[row[pair], i], tiles[column[pair], j]])[
            :, (row[pair] != column[pair]) | (i < j)
        ]
        yield np.sort(pairs[:, ~_are_separated(*cubics[pairs])], axis=0)


def _are_separated(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whether the relative path stays clear along the direction in which its segment misses."""
    middle, half, *bends = (first - second)[:, :-1].T.copy().reshape(_CUBIC, 3, -1)
    miss = middle + np.clip(-_dot(middle, half) / (_dot(half, half) + 1e-12), -1, 1) * half
    clearance = _dot(miss, middle) - sum(abs(_dot(miss, term)) for term in (half, *bends))
    return clearance > np.sqrt(_dot(miss, miss)) * (first[:, -1] + second[:, -1])

"""A traced program, taken apart into the components of its short vectors.

An array becomes a grid of cells: its short axes are written out, and each cell keeps the long ones.
Slicing, stacking and broadcasting then cost nothing, and what is left is elementwise arithmetic that
can be compiled in large blocks.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxfg._backend import _versions
from jaxfg._backend._internals import Equation, Variable
from jaxfg._backend._lanes import ELEMENTWISE, SHARED

_SHORT = 4  # An axis of this length is always written out.
_JOINED = 9  # And one of this length, if it is joined from pieces.
_SUMMED = 16  # The most terms of a sum that is written out.
_SMALL_FACTOR = 256  # The numbers in the smaller factor of a matrix product that is.
# An array of more numbers than this, for each member or for all, is not taken apart.
LARGEST_OWN, LARGEST_SHARED = 2048, 1024
_REDUCERS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


@dataclasses.dataclass(eq=False, slots=True)
class Node:
    """One array for each member.

    Attributes:
        equation: The elementwise operation that makes it from its inputs, broadcast to its shape.
        function: Or else a function of the inputs' arrays as they are, with any members last.
        value: Or else the array itself.
    """

    shape: tuple[int, ...]
    dtype: Any
    batch_axis: int
    inputs: Sequence["Cell"] = ()
    equation: Equation | None = None
    function: Callable[..., Any] | None = None
    value: Any = None


class Cell(NamedTuple):
    """A node, and the axis of a larger array along which each of the node's axes runs."""

    node: Node
    axes: tuple[int, ...]

    def with_axes(self, new_axis: Callable[[int], int]) -> "Cell":
        return Cell(self.node, tuple(map(new_axis, self.axes)))


class Grid(NamedTuple):
    """An array as `cells`, which has length 1 along the axes that are not written out."""

    shape: tuple[int, ...]
    cells: np.ndarray

    @classmethod
    def of(cls, node: Node) -> "Grid":
        return cls(
            node.shape, filled((1,) * len(node.shape), lambda _: Cell(node, tuple(range(len(node.shape)))))
        )

    @property
    def batch_axis(self) -> int:
        return max(cell.node.batch_axis for cell in self.cells.flat)


def filled(shape: tuple[int, ...], cell_at: Callable[[tuple[int, ...]], Cell]) -> np.ndarray:
    cells = np.empty(shape, object)
    for index in np.ndindex(shape):
        cells[index] = cell_at(index)
    return cells


def _relabelled(cells: np.ndarray, new_axis: Callable[[int], int]) -> np.ndarray:
    return filled(cells.shape, lambda index: cells[index].with_axes(new_axis))


def _shares_divisors(dividend: Cell, divisor: Cell) -> bool:
    """Whether many rows are divided by one row, which is then better inverted once."""
    return _versions.SHARED_DIVISORS and set() < {*divisor.axes} < {*dividend.axes}


def is_written_sum(equation: Equation) -> bool:
    """Whether a reduction is short enough to be written out."""
    return math.prod(equation.inputs[0].shape[axis] for axis in equation.params["axes"]) <= _SUMMED


def is_written_product(equation: Equation) -> bool:
    """Whether a matrix product is too small for a library."""
    (left, right), (result,) = equation.inputs, equation.outputs
    terms = math.prod(left.shape[axis] for axis in equation.params["dimension_numbers"][0][0])
    is_plain = left.dtype == right.dtype == result.dtype and result.dtype.kind == "f"
    sizes = [math.prod(x.shape) for x in (left, right, result)]
    return is_plain and terms <= _SUMMED and min(sizes[:2]) <= _SMALL_FACTOR and max(sizes) <= LARGEST_SHARED


class Splitter:
    """Applies equations to grids.

    `broadcast_cell(array, batch_axis, axes, shape, to_batch_axis)` broadcasts a cell's array.
    """

    def __init__(self, broadcast_cell: Callable[..., Any]) -> None:
        self.broadcast_cell = broadcast_cell
        self.nodes: list[Node] = []
        self._known: dict[Any, Node] = {}

    def node(self, key: Any, *fields: Any, **more: Any) -> Node:
        """A new node, or the one already made for `key`."""
        if key is None or key not in self._known:
            self._known[key] = Node(*fields, **more)
            self.nodes.append(self._known[key])
        return self._known[key]

    def constant(self, value: Any) -> Node:
        key = (value.dtype, value.shape, value.tobytes()) if isinstance(value, np.ndarray) else None
        return self.node(key, value.shape, value.dtype, SHARED, value=value)

    def apply(self, equation: Equation, grids: list[Grid]) -> list[Grid] | None:
        """The results, or None for an operation that needs its operands whole."""
        name, shape = equation.name, equation.outputs[0].shape
        if name in ELEMENTWISE and (name != "bitcast_convert_type" or shape == grids[0].shape):
            return [self._elementwise(equation, grids)]
        if name in _REDUCERS:
            return self._reduce(equation, *grids)
        if name == "dot_general" and not is_written_product(equation):
            return None
        rule = getattr(self, f"_rule_{name}", None)
        return rule(equation.params, shape, *grids) if rule else None

    def _take(self, cell: Cell, axis: int, index: int) -> Cell:
        if axis not in cell.axes:
            return cell
        node, own = cell.node, cell.axes.index(axis)
        rest = tuple(a for a in cell.axes if a != axis)
        if isinstance(node.value, np.ndarray):
            return Cell(self.constant(np.asarray(np.take(node.value, index, own))), rest)
        take = functools.partial(lax.index_in_dim, index=index, axis=own, keepdims=False)
        shape = node.shape[:own] + node.shape[own + 1 :]
        return Cell(
            self.node((node, own, index), shape, node.dtype, node.batch_axis, [cell], function=take), rest
        )

    def _picked(self, grid: Grid, axis: int, indices: Sequence[int]) -> Grid:
        """The entries at `indices` along `axis`, written out."""
        shape = (*grid.shape[:axis], len(indices), *grid.shape[axis + 1 :])
        cells = grid.cells
        if cells.shape[axis] > 1:
            return Grid(shape, np.take(cells, list(indices), axis))

        def cell_at(index: tuple[int, ...]) -> Cell:
            return self._take(cells[(*index[:axis], 0, *index[axis + 1 :])], axis, indices[index[axis]])

        return Grid(shape, filled((*cells.shape[:axis], len(indices), *cells.shape[axis + 1 :]), cell_at))

    def _written_out(self, grid: Grid, axes: Sequence[int]) -> Grid:
        for axis in axes:
            grid = self._picked(grid, axis, range(grid.shape[axis]))
        return grid

    def _aligned(self, grids: Sequence[Grid], also: Sequence[int] = ()) -> list[Grid]:
        """The grids with the same axes written out."""
        rank = max(len(grid.shape) for grid in grids)
        grids = [grid if grid.shape else Grid((1,) * rank, grid.cells.reshape((1,) * rank)) for grid in grids]

        def is_written(axis: int) -> bool:
            short = max(grid.shape[axis] for grid in grids) <= _SHORT
            return short or axis in also or any(grid.cells.shape[axis] > 1 for grid in grids)

        written = [axis for axis in range(rank) if is_written(axis)]
        return [
            self._written_out(g, [a for a in range(rank) if a in written or g.shape[a] == 1]) for g in grids
        ]

    def _joint(
        self, cells: Sequence[Cell], shape: tuple[int, ...]
    ) -> tuple[tuple[int, ...], tuple[int, ...], list[Cell]]:
        """The axes that any of `cells` runs along, their lengths, and the cells in terms of those."""
        axes = tuple(sorted({axis for cell in cells for axis in cell.axes}))
        return axes, tuple(shape[axis] for axis in axes), [cell.with_axes(axes.index) for cell in cells]

    def _operated(self, name: Any, equation: Equation, cells: Sequence[Cell], result: Variable) -> Cell:
        """An elementwise operation on cells of arrays that have the shape of `result`."""
        axes, shape, inputs = self._joint(cells, result.shape)
        batch_axis = max(cell.node.batch_axis for cell in inputs)
        return Cell(self.node((name, *inputs), shape, result.dtype, batch_axis, inputs, equation), axes)

    def _elementwise(self, equation: Equation, grids: list[Grid]) -> Grid:
        (result,) = equation.outputs
        operands = np.broadcast_arrays(*(grid.cells for grid in self._aligned(grids)))
        name = equation.name, *(v for v in equation.params.values() if isinstance(v, int | np.dtype))

        def cell_at(index: tuple[int, ...]) -> Cell:
            cells = [cells[index] for cells in operands]
            if name == ("div",) and result.dtype.kind == "f" and _shares_divisors(*cells):
                one = Cell(self.constant(np.ones((), result.dtype)), ())
                inverse = self._operated(name, equation, [one, cells[1]], result)
                product = Equation.of(lax.mul, Variable(0, (), result.dtype))
                return self._operated((product.name,), product, [cells[0], inverse], result)
            return self._operated(name, equation, cells, result)

        if equation.name in ("stop_gradient", "copy"):
            return grids[0]
        return Grid(result.shape, filled(operands[0].shape, cell_at))

    def _combined(
        self, cells: Sequence[Cell], shape: tuple[int, ...], dtype: Any, combine: Callable[..., Any]
    ) -> Cell:
        """`combine(arrays)` of the cells. XLA fuses it with what uses it, so its many inputs enter no block."""
        axes, lengths, inputs = self._joint(cells, shape)
        batch_axis = max(cell.node.batch_axis for cell in inputs)

        def function(*arrays: Any) -> Any:
            pairs = zip(arrays, inputs, strict=True)
            return combine(
                [
                    self.broadcast_cell(x, cell.node.batch_axis, cell.axes, lengths, batch_axis)
                    for x, cell in pairs
                ]
            )

        return Cell(self.node(None, lengths, dtype, batch_axis, inputs, function=function), axes)

    def _reduce(self, equation: Equation, grid: Grid) -> list[Grid] | None:
        axes, (result,) = equation.params["axes"], equation.outputs
        if not is_written_sum(equation):
            return None
        kept = [axis for axis in range(len(grid.shape)) if axis not in axes]
        cells = self._aligned([grid], axes)[0].cells.transpose(*kept, *axes)
        cells, operator = _relabelled(cells, kept.index), _REDUCERS[equation.name]
        step = Equation.of(operator, Variable(0, (), result.dtype))

        def pair(left: Cell, right: Cell) -> Cell:
            return self._operated(step.name, step, [left, right], result)

        def cell_at(index: tuple[int, ...]) -> Cell:
            terms = list(cells[(*index, ...)].flat)  # type: ignore[arg-type]
            if all(term.node.equation for term in terms) or len(terms) <= _SHORT:
                return functools.reduce(pair, terms)
            return self._combined(
                terms, result.shape, result.dtype, functools.partial(functools.reduce, operator)
            )

        return [Grid(result.shape, filled(cells.shape[: len(kept)], cell_at))]

    def _rule_dot_general(self, params: Any, shape: Any, left: Grid, right: Grid) -> list[Grid] | None:
        summed, batch = params["dimension_numbers"]
        count, dtype = math.prod(left.shape[axis] for axis in summed[0]), left.cells.flat[0].node.dtype

        def terms(grid: Grid, side: int, first: int) -> list[Grid]:
            """The factor of each term, with the axes of the result. Its own axes start at `first`."""
            own = [axis for axis in range(len(grid.shape)) if axis not in (*summed[side], *batch[side])]
            cells = self._written_out(grid, summed[side]).cells.transpose(*summed[side], *batch[side], *own)
            cells = cells.reshape(count, *cells.shape[len(summed[side]) :])
            order, axes = [*batch[side], *own], [*range(len(batch[side])), *range(first, first + len(own))]
            lengths = tuple(grid.shape[axis] for axis in order)
            factors = (Grid(lengths, _relabelled(cells[k, ...], order.index)) for k in range(count))
            return [self._broadcast(factor, shape, axes) for factor in factors]

        factors = terms(left, 0, len(batch[0])) + terms(right, 1, len(left.shape) - len(summed[0]))
        operands = np.broadcast_arrays(*(grid.cells for grid in self._aligned(factors)))

        def product(arrays: list[Any]) -> Any:
            return functools.reduce(lax.add, map(lax.mul, arrays[:count], arrays[count:]))

        def cell_at(index: tuple[int, ...]) -> Cell:
            return self._combined([cells[index] for cells in operands], shape, dtype, product)

        return [Grid(shape, filled(operands[0].shape, cell_at))]

    def _broadcast(self, grid: Grid, shape: tuple[int, ...], axes: Sequence[int]) -> Grid:
        cells = self._written_out(grid, [axis for axis, length in enumerate(grid.shape) if length == 1]).cells
        lengths = dict(zip(axes, cells.shape, strict=True))
        cells = _relabelled(cells, axes.__getitem__).transpose(np.argsort(axes))
        return Grid(shape, cells.reshape([lengths.get(axis, 1) for axis in range(len(shape))]))

    def _rule_broadcast_in_dim(self, params: Any, shape: Any, grid: Grid) -> list[Grid]:
        return [self._broadcast(grid, shape, params["broadcast_dimensions"])]

    def _rule_transpose(self, params: Any, shape: Any, grid: Grid) -> list[Grid]:
        order = params["permutation"]
        return [Grid(shape, _relabelled(grid.cells, order.index).transpose(order))]

    def _rule_reshape(self, params: Any, shape: Any, grid: Grid) -> list[Grid] | None:
        """Only those that leave the long axes as they are."""
        if params.get("dimensions") is not None:
            return None
        old, new = ([axis for axis, n in enumerate(lengths) if n > 1] for lengths in (grid.shape, shape))
        if [grid.shape[axis] for axis in old] == [shape[axis] for axis in new]:
            cells = self._written_out(
                grid, [axis for axis in range(len(grid.shape)) if axis not in old]
            ).cells
            lengths = [cells.shape[old[new.index(axis)]] if axis in new else 1 for axis in range(len(shape))]
            return [Grid(shape, _relabelled(cells, lambda axis: new[old.index(axis)]).reshape(lengths))]
        if math.prod(shape) <= _JOINED:
            return [Grid(shape, self._written_out(grid, range(len(grid.shape))).cells.reshape(shape))]
        return None

    def _rule_squeeze(self, params: Any, shape: Any, grid: Grid) -> list[Grid] | None:
        return self._rule_reshape({}, shape, grid)

    def _rule_slice(self, params: Any, shape: Any, grid: Grid) -> list[Grid] | None:
        cut = [axis for axis in range(len(shape)) if shape[axis] != grid.shape[axis]]
        if any(shape[axis] > _SHORT and grid.cells.shape[axis] == 1 for axis in cut):
            return None
        for axis in cut:
            ends = params["start_indices"][axis], params["limit_indices"][axis]
            grid = self._picked(grid, axis, range(*ends, params["strides"][axis] if params["strides"] else 1))
        return [grid]

    def _rule_split(self, params: Any, shape: Any, grid: Grid) -> list[Grid] | None:
        axis, ends = params["axis"], np.cumsum(params["sizes"]).tolist()
        if ends[-1] > _JOINED:
            return None
        return [self._picked(grid, axis, range(*pair)) for pair in zip([0, *ends], ends, strict=False)]

    def _rule_unstack(self, params: Any, shape: Any, grid: Grid) -> list[Grid]:
        rows = (self._picked(grid, params["axis"], [i]) for i in range(grid.shape[params["axis"]]))
        return [whole for row in rows for whole in self._rule_reshape({}, shape, row) or ()]

    def _rule_concatenate(self, params: Any, shape: Any, *grids: Grid) -> list[Grid] | None:
        axis = params["dimension"]
        if shape[axis] > _JOINED:
            return None
        return [Grid(shape, np.concatenate([grid.cells for grid in self._aligned(grids, [axis])], axis))]

    def _rule_stack(self, params: Any, shape: Any, *grids: Grid) -> list[Grid] | None:
        axis = params["axis"]
        row, others = (*shape[:axis], 1, *shape[axis + 1 :]), [a for a in range(len(shape)) if a != axis]
        return self._rule_concatenate(
            {"dimension": axis}, shape, *(self._broadcast(g, row, others) for g in grids)
        )

    def _rule_pad(self, params: Any, shape: Any, grid: Grid, filler: Grid) -> list[Grid] | None:
        config = params["padding_config"]
        padded = [axis for axis, margins in enumerate(config) if any(margins)]
        if any(shape[axis] > 6 or min(config[axis]) < 0 or config[axis][2] for axis in padded):
            return None
        inner = self._written_out(grid, padded).cells
        lengths = tuple(shape[axis] if axis in padded else n for axis, n in enumerate(inner.shape))
        cells = filled(lengths, lambda _: filler.cells[()])  # type: ignore[arg-type, return-value]
        cells[tuple(slice(low, low + n) for (low, _, _), n in zip(config, inner.shape, strict=True))] = inner
        return [Grid(shape, cells)]

    def whole(self, grid: Grid) -> Node:
        """One node that holds all of `grid`."""
        cells, batch_axis, first = grid.cells, grid.batch_axis, grid.cells.flat[0]
        if cells.size == 1 and first.node.shape == grid.shape and first.axes == tuple(range(len(grid.shape))):
            return first.node
        each = tuple(length // count for length, count in zip(grid.shape, cells.shape, strict=True))

        def join(*arrays: Any) -> Any:
            parts = [
                self.broadcast_cell(x, c.node.batch_axis, c.axes, each, batch_axis)
                for x, c in zip(arrays, cells.flat, strict=True)
            ]
            for axis, count in reversed(list(enumerate(cells.shape))):
                parts = [lax.concatenate(parts[i : i + count], axis) for i in range(0, len(parts), count)]
            return parts[0]

        inputs = list(cells.flat)
        return self.node(
            (grid.shape, cells.shape, *inputs),
            grid.shape,
            first.node.dtype,
            batch_axis,
            inputs,
            function=join,
        )

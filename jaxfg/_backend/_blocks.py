"""The last walk of a member's program, which gathers its arithmetic into blocks.

Left to itself, XLA computes a value again in every fusion that uses it. A block is as much elementwise
work of one shape as can be done at once, and a layout emits it as one loop with many results.
"""

import itertools
import math
from collections.abc import Callable, Container, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfg._backend import _internals, _lanes
from jaxfg._backend._cells import LARGEST_OWN, LARGEST_SHARED, Cell, Grid, Node, Splitter
from jaxfg._backend._internals import Equation, Graph, Variable
from jaxfg._backend._lanes import FIRST, LAST, SHARED, Lanes


def block_of(equations: Sequence[Equation], needed: Container[int]) -> Graph:
    """The graph of scalar `equations`, which gives those of their results whose keys are `needed`."""
    made = {x.key: x for equation in equations for x in equation.outputs}
    used = {x.key: x for equation in equations for x in equation.inputs}
    inputs = [x for key, x in used.items() if key not in made and x.constant is None]
    return Graph(inputs, list(equations), [x for key, x in made.items() if key in needed])


def even_cuts(block: Graph, most: int) -> list[int]:
    """The ends of equal parts of at most `most` operations."""
    count = len(block.equations)
    return np.linspace(0, count, -(-count // most) + 1).astype(int).tolist()


def cuts_by_inputs(block: Graph, most: int) -> list[int]:
    """The ends of the longest parts that read at most `most` arrays each."""
    cuts = [0]
    read: set[int] = set()
    made: set[int] = set()
    for index, equation in enumerate(block.equations):
        used = {x.key for x in equation.inputs if x.constant is None}
        if len(read) + len(used - made - read) > most:
            cuts.append(index)
            read, made = set(), set()
        read |= used - made
        made.update(x.key for x in equation.outputs)
    return [*cuts, len(block.equations)]


def narrowest_cut(block: Graph) -> list[int]:
    """The ends of two parts, each a quarter of the block at least, between which the fewest values pass."""
    count = len(block.equations)
    made = {x.key: index for index, equation in enumerate(block.equations) for x in equation.outputs}
    last_use = {x.key: index for index, equation in enumerate(block.equations) for x in equation.inputs}
    changes = np.zeros(count + 1, int)
    for key in made.keys() & last_use.keys():
        changes[made[key] + 1] += 1
        changes[last_use[key] + 1] -= 1
    first = count // 4
    return [0, first + int(np.argmin(np.cumsum(changes)[first : count - first])), count]


def parts_of(block: Graph, cuts: list[int]) -> list[Graph]:
    needed, parts = {x.key for x in block.outputs}, []
    for start, stop in reversed(list(itertools.pairwise(cuts))):
        parts.append(block_of(block.equations[start:stop], needed))
        needed.update(x.key for x in parts[-1].inputs)
    return parts[::-1]


def in_parts(block: Graph, cuts: list[int], emit: Callable[..., list[Array]], *args: Array) -> list[Array]:
    """Evaluate by `emit(part, *inputs)`, on the parts between the `cuts`."""
    values = {x.key: arg for x, arg in zip(block.inputs, args, strict=True)}
    for part in parts_of(block, cuts):
        results = emit(part, *(values[x.key] for x in part.inputs))
        values.update(zip((x.key for x in part.outputs), results, strict=True))
    return [values[x.key] for x in block.outputs]


def as_written(block: Graph, *args: Array) -> list[Array]:
    """The block's operations one by one, for XLA to fuse as it likes."""

    def operate(equation: Equation, *operands: Array) -> list[Array]:
        if equation.name in _lanes.NEED_ONE_SHAPE:
            shape = max((x.shape for x in operands), key=len)
            operands = tuple(x if x.shape == shape else lax.broadcast(x, shape) for x in operands)
        return equation(*operands)

    return _internals.evaluate(block, args, operate)


class BlockWalker(_lanes.Walker):
    def emit(self, block: Graph, *args: Array) -> list[Array]:
        """The results of a block at every element of `args`, which all have one shape."""
        return as_written(block, *args)

    def any_member(self, flag: Array) -> Array:
        return flag

    def run(self, graph: Graph, args: Sequence[Lanes]) -> list[Lanes]:
        splitter = Splitter(self._broadcast_cell)

        def given(variable: Variable, value: Lanes) -> Grid:
            return Grid.of(
                splitter.node(None, variable.shape, variable.dtype, value.batch_axis, value=value.array)
            )

        grids = self._split(splitter, graph, [*map(given, graph.inputs, args)])
        outputs = [splitter.whole(grid) for grid in grids]
        self._schedule(_needed(splitter.nodes, outputs), outputs)
        return [Lanes(node.value, node.batch_axis) for node in outputs]

    def _split(self, splitter: Splitter, graph: Graph, inputs: list[Grid]) -> list[Grid]:
        def as_grid(value: Any) -> Grid:
            return value if isinstance(value, Grid) else Grid.of(splitter.constant(value))

        def apply(equation: Equation, *args: Any) -> list[Grid]:
            grids = [*map(as_grid, args)]
            if equation.name in _lanes.CALLS:
                return self._split(splitter, _lanes.body_of(equation), grids)
            results = splitter.apply(equation, grids) if _is_small(equation, grids) else None
            return results or self._whole_operation(splitter, equation, grids)

        return [*map(as_grid, _internals.evaluate(graph, inputs, apply))]

    def _whole_operation(self, splitter: Splitter, equation: Equation, grids: list[Grid]) -> list[Grid]:
        operands = [Cell(splitter.whole(grid), ()) for grid in grids]
        own = [cell.node.batch_axis for cell in operands]
        batch_axes = _lanes.result_axes(equation, own)

        def operate(*arrays: Array) -> list[Array]:
            return [*map(self.at, self.apply(equation, [*map(Lanes, arrays, own)]), batch_axes)]

        # With no type, a node is kept for its effect even if it has no result.
        results = splitter.node(
            None, (), None if not equation.outputs else (), SHARED, operands, function=operate
        )
        return [
            Grid.of(
                splitter.node(
                    None, x.shape, x.dtype, batch_axis, [Cell(results, ())], function=lambda r, i=i: r[i]
                )
            )
            for i, (x, batch_axis) in enumerate(zip(equation.outputs, batch_axes, strict=True))
        ]

    def _broadcast_cell(
        self, array: Any, batch_axis: int, axes: Sequence[int], shape: tuple[int, ...], to: int
    ) -> Array:
        """An array whose axes run along `axes`, broadcast to `shape` and to the batch axis `to`."""
        axes = (*axes, len(shape)) if batch_axis == LAST else tuple(axes)
        shape = (*shape, self.size) if to == LAST else shape
        if list(axes) != sorted(axes):
            array, axes = jnp.transpose(array, np.argsort(axes).tolist()), sorted(axes)
        return array if len(axes) == len(shape) else lax.broadcast_in_dim(array, shape, axes)

    def _schedule(self, nodes: list[Node], outputs: list[Node]) -> None:
        """Give the nodes their values, in as few blocks as their order allows."""
        waiting = [node for node in nodes if node.value is None]
        while waiting:
            ready = []
            for node in waiting:
                if all(cell.node.value is not None for cell in node.inputs):
                    if node.function:
                        node.value = node.function(*(cell.node.value for cell in node.inputs))
                    else:
                        ready.append(node)
            # Small work goes first, so that it does not cut a large block in two.
            kind = min(map(_kind, ready), default=None)
            block: dict[Node, None] = {}
            for node in waiting:
                if node.equation and _kind(node) == kind and _can_join(node, block):
                    block[node] = None
            waiting = [node for node in waiting if node.value is None and node not in block]
            if block:
                needed = {cell.node for node in waiting for cell in node.inputs}
                self._emit_block(list(block), needed | {*outputs})

    def _emit_block(self, nodes: list[Node], needed: set[Node]) -> None:
        shape, batch_axis, along = nodes[0].shape, nodes[0].batch_axis, tuple(range(len(nodes[0].shape)))
        variables: dict[Cell, Variable] = {}

        def variable(cell: Cell) -> Variable:
            if cell not in variables:
                value = cell.node.value
                literal = value if isinstance(value, np.ndarray) and not value.ndim else None
                variables[cell] = Variable(len(variables), (), cell.node.dtype, literal)
            return variables[cell]

        equations = [
            node.equation._replace(
                inputs=[*map(variable, node.inputs)], outputs=[variable(Cell(node, along))]
            )
            for node in nodes
            if node.equation
        ]
        cells = list(variables)
        block = block_of(equations, {variables[Cell(node, along)].key for node in nodes if node in needed})
        operands = (cells[x.key] for x in block.inputs)
        args = [
            self._broadcast_cell(c.node.value, c.node.batch_axis, c.axes, shape, batch_axis) for c in operands
        ]
        is_hoisted = batch_axis == SHARED and self.size is not None
        results = as_written(block, *args) if is_hoisted or not args else self.emit(block, *args)
        for x, result in zip(block.outputs, results, strict=True):
            cells[x.key].node.value = result


def _is_small(equation: Equation, grids: list[Grid]) -> bool:
    batch_axis = max((grid.batch_axis for grid in grids), default=FIRST)
    sizes = [math.prod(x.shape) for x in (*equation.inputs, *equation.outputs)]
    plain = all(isinstance(x.dtype, np.dtype) for x in (*equation.inputs, *equation.outputs))
    fits = all(0 < size <= (LARGEST_OWN if batch_axis == LAST else LARGEST_SHARED) for size in sizes)
    return batch_axis != FIRST and plain and fits and bool(equation.outputs)


def _kind(node: Node) -> tuple[Any, ...]:
    """What the nodes of a block have in common, in the order of its size."""
    return node.batch_axis, math.prod(node.shape), node.shape


def _can_join(node: Node, block: Container[Node]) -> bool:
    along = tuple(range(len(node.shape)))
    return all(c.node.value is not None or (c.node in block and c.axes == along) for c in node.inputs)


def _needed(nodes: list[Node], outputs: list[Node]) -> list[Node]:
    live = {*outputs, *(node for node in nodes if node.dtype is None)}
    for node in reversed(nodes):
        if node in live:
            live.update(cell.node for cell in node.inputs)
    return [node for node in nodes if node in live]

"""Cheaper forms of a formula. A force is often one factor times a vector, and as written multiplies each component."""

import functools
import operator
from collections import Counter
from collections.abc import Sequence
from typing import Any

from jaxfg.series._expressions import Expression, products_in, terms_needed


def _factors(node: Expression) -> Counter[Expression]:
    """A high power stays whole, since steps are limited by it."""
    if node.kind != "product" or node.power:
        return Counter([node])
    return _factors(node.operands[0]) + _factors(node.operands[1])


def _product(factors: Counter[Expression], like: Expression) -> Expression:
    ordered = sorted(factors.items(), key=lambda item: (item[0].degree, item[0].index))
    return functools.reduce(operator.mul, (node**count for node, count in ordered), like._node(1))


def _apart(nodes: Sequence[Expression]) -> tuple[Expression, list[Expression]]:
    """The factor that all have in common, and what is left of each."""
    each = [*map(_factors, nodes)]
    common = functools.reduce(operator.and_, each)
    return _product(common, nodes[0]), [_product(own - common, nodes[0]) for own in each]


def _with_sums_factored(results: list[Expression]) -> list[Expression]:
    """The squared length of `factor * vector` then comes from that of the vector."""
    new: dict[Expression, Expression] = {}
    for node in terms_needed((result, 1) for result in results):
        operands = [new[operand] for operand in node.operands]
        if node.kind == "sum" and (parts := _apart(operands))[0].degree:
            new[node] = parts[0] * sum(parts[1])
        elif node.kind == "function":
            new[node] = operands[0].apply(node.detail, *operands[1:])
        else:
            new[node] = Expression.of(node.nodes, node.kind, operands, node.detail, node.degree)
        if node.power:
            new[node].power = new[node.power[0]], node.power[1]
    return [new[result] for result in results]


def cheapest(results: list[Expression]) -> list[Expression]:
    """The same results in the form with the fewest products. The first three are a vector."""
    forms = []
    for form in results, _with_sums_factored(results):
        factor, rest = _apart(form[:3])
        forms += [form, [*(factor * node for node in rest), *form[3:]]]
    return min(forms, key=products_in)


def scalar_product(
    a: Sequence[Expression], b: Sequence[Expression], beside: Sequence[Expression]
) -> Expression:
    """In the form that adds the fewest products to those of the nodes `beside` it."""
    factor, rest = _apart(a)
    forms: Any = (sum(map(operator.mul, a, b)), factor * sum(map(operator.mul, rest, b)))
    return min(forms, key=lambda form: products_in([*beside, form]))

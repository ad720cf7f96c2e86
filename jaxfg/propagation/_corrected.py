"""Fixed steps of the paper's corrected series."""

import jax.numpy as jnp
from jax import Array

from jaxfg._compiler import UNROLL_LIMIT, Layout
from jaxfg.propagation._stepper import Node, Piece, Stepper, exact_step, finish
from jaxfg.series import _li
from jaxfg.series._arithmetic import Arithmetic, Looped, Unrolled
from jaxfg.series._body import Body


class CorrectedSteps(Stepper):
    """Each step restarts the series from the end of the last, as in the paper's section 3."""

    def __init__(self, body: Body, step: Array, orders: tuple[int, int], layout: Layout) -> None:
        self.body, self.j2, self.length, self.orders = body, _li.j2_of(body), step, orders
        self.degree = orders[0] if self.j2 is None else max(orders)
        self.valid = (step > 0) & jnp.isfinite(step)
        self.layout = layout
        self.scalar = layout is not Layout.PLAIN and _li.products(*orders) <= UNROLL_LIMIT

    def step(self, node: Node, direction: Array) -> Piece:
        ar: Arithmetic = Unrolled() if self.scalar else Looped(self.degree + 1, node.t.dtype)
        body = self.body
        rate, series = _li.expand(ar, body.mu, body.radius, self.j2, node.r, node.v, self.orders)
        return finish(node, series, rate, exact_step(node.t, direction * self.length))

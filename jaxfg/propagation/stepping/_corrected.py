"""Fixed steps of the paper's corrected series."""

import jax.numpy as jnp
from jax import Array

from jaxfg.bodies import Body
from jaxfg.propagation.stepping._stepper import (
    Leg,
    Node,
    Piece,
    Polynomial,
    SeriesStepper,
    exact_step,
    finish,
)
from jaxfg.series import arithmetic, li


class CorrectedSteps(SeriesStepper):
    """Each step restarts the series from the end of the last, as in the paper's section 3."""

    def __init__(self, body: Body, step: Array, orders: tuple[int, int]) -> None:
        self.body, self.j2, self.length, self.orders = body, li.j2_of(body), step, orders
        self.degree = orders[0] if self.j2 is None else max(orders)
        self.valid = (step > 0) & jnp.isfinite(step)
        self.arithmetic = arithmetic(self.degree, step.dtype, li.products(*orders))

    def step(self, node: Node, leg: Leg) -> Piece:
        mu, radius = self.body.mu, self.body.radius
        rate, series = li.expand(self.arithmetic, mu, radius, self.j2, node.r, node.v, self.orders)
        return finish(node, Polynomial(series, rate), exact_step(node.t, leg.direction * self.length))

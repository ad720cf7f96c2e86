"""Steps of the exact series about a `Body`."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfg._compiler import UNROLL_LIMIT, Layout, lesser, rough_exp2, rough_log2
from jaxfg.propagation._stepper import (
    Attempt,
    Node,
    Piece,
    Stepper,
    Test,
    choose,
    exact_step,
    finish,
)
from jaxfg.series import _zonal
from jaxfg.series._arithmetic import Arithmetic, Looped, Unrolled, dot
from jaxfg.series._body import Body

# The longest step, in units of 1 / rate: about a radian of a circular orbit. Longer ones lose
# digits to cancellation, and could hide a dip in the radius.
_LONGEST = 1.5
# Terms fall about tenfold, so the last is held to a tenth of the tolerance. It alone would do,
# but it can vanish by symmetry. This is the logarithm of that tenth.
_LAST_TERM = -3.32


def can_unroll(body: Body, order: int, limit: int = UNROLL_LIMIT) -> bool:
    """Whether the series is small enough for the unrolled form."""
    return _zonal.products(order, body.zonals.shape[-1]) <= limit


class ExactSteps(Stepper):
    """Each step is as long as the last two terms of its series allow."""

    def __init__(self, body: Body, tol: Array, order: int, layout: Layout) -> None:
        self.degree = order
        self.layout = layout
        self.scalar = layout is not Layout.PLAIN and can_unroll(body, order)
        self.cheap, plain = self.scalar, not self.scalar
        self.valid = (tol > 0) & (tol < 1)
        self.arithmetic: Arithmetic = Looped(order + 1, tol.dtype) if plain else Unrolled()
        zonals = body.zonals if plain else list(body.zonals)
        self.field = _zonal.Field(body.mu, body.radius, zonals)
        self.log_tol = jnp.log2(jnp.maximum(lax.stop_gradient(tol), jnp.finfo(tol.dtype).eps / 64))

    def expand(self, r: Any, v: Any) -> tuple[_zonal.Expansion, Any, Array]:
        """The expansion, its position series, and the longest step in seconds."""
        expansion = _zonal.expand(self.arithmetic, self.field, r, v, self.degree)
        series = self.arithmetic.vectors(*expansion.terms[:3])
        length, rate, *last = lax.stop_gradient((expansion.length, expansion.rate, series[-2], series[-1]))
        allowed = self.log_tol + rough_log2(length)
        log_tau: Any = math.log2(_LONGEST)
        for term, k, margin in zip(last, (self.degree - 1, self.degree), (0.0, _LAST_TERM), strict=True):
            log_tau = lesser(log_tau, (allowed + margin) * (1 / k) - rough_log2(dot(term, term)) * (0.5 / k))
        return expansion, series, rough_exp2(-lesser(-log_tau, 100.0)) * (1 / rate)

    def start(self, state: Array, direction: Array) -> Node:
        node = super().start(state, direction)
        return node._replace(memory=_zonal.energy(self.arithmetic, self.field, node.r, node.v)[0])

    def attempt(self, node: Node, direction: Array, test: Test | None) -> tuple[_zonal.Expansion, Attempt]:
        """`step_if`, not yet compiled, and the expansion behind it. With no `test` the step passes."""
        expansion, series, longest = self.expand(node.r, node.v)
        h = lax.stop_gradient(exact_step(node.t, direction * longest))
        # A step too short to move the clock means a singularity.
        piece = finish(node, series, expansion.rate, jnp.where(h == 0, jnp.nan, h))
        passed = test(node, piece.end) if test else jnp.array(True)  # It need not wait for the stretch.
        # An error in the energy changes the period, and so grows along the track for ever after.
        # Stretching the state back to the first energy moves it by less than the step's own error.
        t, r, v, _ = piece.end
        energy, sensitivity = _zonal.energy(self.arithmetic, self.field, r, v)
        stretch = (node.memory - energy) * (1 / sensitivity)
        end = Node(t, r + r * stretch, v + v * stretch, node.memory)
        return expansion, (choose(passed, end, node), piece._replace(end=end), passed)

    def step(self, node: Node, direction: Array) -> Piece:
        return self.attempt(node, direction, None)[1][1]

    def step_if(self, node: Node, direction: Array, test: Test) -> Attempt:
        return self.compiled(lambda node: self.attempt(node, direction, test)[1])(node)

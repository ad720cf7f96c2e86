"""Steps of the exact series about a `Body`."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfg._backend import rough_exp2, rough_log2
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
from jaxfg.series import arithmetic, dot, zonal

# The longest step, in units of 1 / rate: about a radian of a circular orbit. Longer ones lose
# digits to cancellation, and could hide a dip in the radius.
LONGEST = 1.5
# Terms fall about tenfold, so the last is held to a tenth of the tolerance. It alone would do,
# but it can vanish by symmetry. This is the logarithm of that tenth.
_LAST_TERM = -3.32
# Once the energy is held, errors grow far less on a tight orbit than on a wide or an open one. So the
# tolerance is multiplied by 2**_SLACK (radius / a)**_SLACK_POWER, where that is more than 1.
_SLACK, _SLACK_POWER = 5.0, 4.0
# An orbit with radius / a below this leaves for good or for days, and its error grows with its distance.
# The tolerance is then multiplied by 2**_OPEN_SLACK.
_OPEN, _OPEN_SLACK = 0.125, -2.5


def _slack_with(zonals: int) -> float:
    """Zonals beyond J2 make the series less regular, and the more so the more there are."""
    return _SLACK - (zonals > 1) - 1.25 * math.log2(max(zonals / 5, 1))


class ExactSteps(SeriesStepper):
    """Each step is as long as the last two terms of its series allow. The memory is the energy."""

    def __init__(self, body: Body, tol: Array, order: int, more_products: int = 0) -> None:
        self.degree, self.slack = order, _slack_with(len(body.zonals))
        self.valid = (tol > 0) & (tol < 1)
        self.arithmetic = arithmetic(
            order, tol.dtype, zonal.products(order, len(body.zonals)) + more_products
        )
        self.field = zonal.Field(body.mu, body.radius, self.arithmetic.vector(body.zonals))
        self.log_tol = jnp.log2(jnp.maximum(lax.stop_gradient(tol), jnp.finfo(tol.dtype).eps / 64))

    def start(self, state: Array, direction: Array) -> Node:
        node = super().start(state, direction)
        return node._replace(memory=zonal.energy(self.arithmetic, self.field, node.r, node.v)[0])

    def step(self, node: Node, leg: Leg) -> Piece:
        return self.along(self.expand(node), node, leg.direction)

    def expand(self, node: Node) -> zonal.Expansion:
        return zonal.expand(self.arithmetic, self.field, node.r, node.v, self.degree)

    def _force_limit(self, expansion: zonal.Expansion, slack: Array) -> Any:
        """The logarithm of the longest step that the forces allow, in units of 1 / rate."""
        return math.log2(LONGEST)

    def _energy_after(self, expansion: zonal.Expansion, energy: Array, h: Array) -> Array:
        return energy

    def along(self, expansion: zonal.Expansion, node: Node, direction: Array, limit: Any = None) -> Piece:
        """The step that follows the `expansion` about `node`. `limit` is a further one, like `_force_limit`."""
        series = self.arithmetic.vectors(*expansion.terms[:3])
        slack = self._slack(node.memory)
        of_forces = self._force_limit(expansion, slack)
        limit = of_forces if limit is None else jnp.minimum(of_forces, limit)
        longest = self._longest(
            limit, *lax.stop_gradient((slack, expansion.length, expansion.rate, *series[-2:]))
        )
        h = lax.stop_gradient(exact_step(node.t, direction * longest))
        # A step too short to move the clock means a singularity.
        piece = finish(node, Polynomial(series, expansion.rate), jnp.where(h == 0, jnp.nan, h))
        # An error in the energy changes the period, and so grows along the track for ever after.
        # Stretching the state back to the right energy moves it by less than the step's own error.
        t, r, v, _ = piece.end
        energy, sensitivity = zonal.energy(self.arithmetic, self.field, r, v)
        wanted = self._energy_after(expansion, node.memory, h)
        stretch = (wanted - energy) * (1 / sensitivity)
        return piece._replace(end=Node(t, r + r * stretch, v + v * stretch, wanted))

    def _slack(self, energy: Array) -> Array:
        """The logarithm of the factor on the tolerance."""
        tightness = lax.stop_gradient(energy * (-2 * self.field.radius / self.field.mu))
        bounded = jnp.clip(tightness, 2 ** (-self.slack / _SLACK_POWER), 1.0)
        return jnp.where(tightness < _OPEN, _OPEN_SLACK, self.slack + _SLACK_POWER * rough_log2(bounded))

    def _longest(self, log_tau: Any, slack: Array, length: Array, rate: Array, *last_terms: Any) -> Array:
        """The longest step in seconds."""
        allowed = self.log_tol + slack + rough_log2(length)
        for term, k, margin in zip(
            last_terms, (self.degree - 1, self.degree), (0.0, _LAST_TERM), strict=True
        ):
            log_size = rough_log2(dot(term, term)) * 0.5
            log_tau = jnp.minimum(log_tau, (allowed + margin - log_size) * (1 / k))
        return rough_exp2(jnp.maximum(log_tau, -100.0)) * (1 / rate)

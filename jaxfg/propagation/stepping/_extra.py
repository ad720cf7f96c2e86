"""Extra variables in a step of collocation. Along a given path they are swept until they settle.

Each has an error test of its own, relative to its greatest size in the step. So it may start at zero, or pass
through it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfg import _backend
from jaxfg._tracing import choose
from jaxfg.propagation.stepping import _control
from jaxfg.propagation.stepping._collocation import Collocation, apply
from jaxfg.propagation.stepping._linearised import STIFFEST, Interval, gradient_at_nodes
from jaxfg.propagation.stepping._model import Perturbed

_MOST_SWEEPS = 30  # Enough for the `STIFFEST` step.
_NOISE = 30.0  # Times the change of a rate when the last bits of its inputs change.


class Swept(NamedTuple):
    """The `(nodes, K)` values and rates, and the `(K,)` change in the last sweep."""

    values: Array
    rates: Array
    change: Array


class ExtraVariables(NamedTuple):
    """Those of a `model` with no derivative, in one `interval`."""

    model: Perturbed
    rule: Collocation
    tol: Array
    interval: Interval
    environment: Any

    def _rates(self, states: Array) -> Array:
        return self.model._rates(self.environment, states, self.interval.sides)

    def integrated(self, rates: Array) -> Array:
        return self.interval.v[3:] + self.interval.span * apply(self.rule.velocity, rates)

    def _allowed(self, values: Array) -> Array:
        """The error in each that the tolerance allows. The floor ends the chase of a pulse's far tail."""
        info = jnp.finfo(values.dtype)
        return jnp.maximum(self.tol, 4 * info.eps) * jnp.max(abs(values), axis=0) + info.tiny**0.25 * info.eps

    def along(self, path: Array, rates: Array) -> Swept:
        """Picard's iteration along the `(nodes, 6)` path, from a guess at the rates."""

        def is_going(now: Swept) -> Array:
            return jnp.any(now.change > self._allowed(now.values))

        def sweep(carry: tuple[Swept, Array]) -> tuple[Swept, Array]:
            now, count = carry
            rates = self._rates(jnp.hstack([path, now.values]))
            values = self.integrated(rates)
            later = Swept(values, rates, jnp.max(abs(values - now.values), axis=0))
            return choose(is_going(now), later, now), count + 1

        def goes_on(carry: tuple[Swept, Array]) -> Array:
            return _backend.current().any_member(is_going(carry[0])) & (carry[1] < _MOST_SWEEPS)

        start = Swept(self.integrated(rates), rates, jnp.full_like(rates[0], jnp.inf))
        return lax.while_loop(goes_on, sweep, (start, jnp.int32(0)))[0]

    def error(self, path: Array, swept: Swept) -> Array:
        """The greatest among the variables, in units of the tolerance."""
        states, h = jnp.hstack([path, swept.values]), abs(self.interval.span)
        # A rate whose terms cancel is all rounding, and no step is short enough to follow that.
        nudges = np.random.default_rng(0).choice([-4, 4], states.shape) * jnp.finfo(h.dtype).eps
        own, nudged = jax.vmap(self._rates)(jnp.stack([states, states + states * nudges.astype(h.dtype)]))
        noise = _NOISE * jnp.max(abs(nudged - own), axis=0)
        unresolved = _control.error_of_rates(swept.rates, noise, self.rule) * h
        unswept = jnp.maximum(swept.change - noise * h, 0)
        error = jnp.max(jnp.maximum(unresolved, unswept) / self._allowed(swept.values))
        return jnp.maximum(error, _control.error_beyond(self._stiffness(states) * h / STIFFEST, self.rule))

    def _stiffness(self, states: Array) -> Array:
        """How fast the variables drive each other, in 1/s. Their derivatives feel that even where they are zero."""

        def rates(values: Array) -> Array:
            return self._rates(jnp.hstack([states[:, :6], values]))

        columns = gradient_at_nodes(rates, states[:, 6:], self.model._has_forward_mode())
        matrix = jnp.nan_to_num(columns[:, len(states) // 2])
        # The growth from one high power to another tells the spectral radius, whatever the variables' units.
        square = apply(matrix, matrix)
        fourth = apply(square, square)
        growth = jnp.max(abs(apply(fourth, fourth))) / (jnp.max(abs(fourth)) + jnp.finfo(matrix.dtype).tiny)
        return jnp.sqrt(jnp.sqrt(growth))

"""Steps of the exact series about a `Body`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfg._compiler import UNROLL_LIMIT, Layout, Vector, contiguous, kernel, rough_exp2, rough_log2
from jaxfg.propagation._stepper import Node, Piece, Stepper, exact_step, finish, unrolled_states_at
from jaxfg.series import _variational, _zonal
from jaxfg.series._arithmetic import Arithmetic, Looped, Unrolled, dot, horner
from jaxfg.series._body import Body

# The longest step, in units of 1 / rate: about a radian of a circular orbit. Longer ones lose
# digits to cancellation, and could hide a dip in the radius.
_LONGEST = 1.5


def can_unroll(body: Body, order: int) -> bool:
    """Whether the series is small enough for the unrolled form."""
    return _zonal.products(order, body.zonals.shape[-1]) <= UNROLL_LIMIT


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
        longest = []
        for k in (self.degree - 1, self.degree):
            term = lax.stop_gradient(series[k] * (1 / expansion.length))
            longest.append((self.log_tol - 0.5 * rough_log2(dot(term, term))) * (1 / k))
        tau = jnp.minimum(rough_exp2(jnp.clip(jnp.minimum(*longest), -100, 1)), _LONGEST)
        return expansion, series, tau / expansion.rate

    def start(self, state: Array, direction: Array) -> Node:
        node = super().start(state, direction)
        return node._replace(memory=_zonal.energy(self.arithmetic, self.field, node.r, node.v)[0])

    def _step(self, node: Node, direction: Array) -> tuple[_zonal.Expansion, Piece]:
        expansion, series, longest = self.expand(node.r, node.v)
        h = lax.stop_gradient(exact_step(node.t, direction * longest))
        # A step too short to move the clock means a singularity.
        piece = finish(node, series, expansion.rate, jnp.where(h == 0, jnp.nan, h))
        # An error in the energy changes the period, and so grows along the track for ever after.
        # Stretching the state back to the first energy moves it by less than the step's own error.
        t, r, v, _ = piece.end
        energy, sensitivity = _zonal.energy(self.arithmetic, self.field, r, v)
        stretch = (node.memory - energy) / sensitivity
        return expansion, piece._replace(end=Node(t, r + r * stretch, v + v * stretch, node.memory))

    def step(self, node: Node, direction: Array) -> Piece:
        return self._step(node, direction)[1]


class VariationalSteps(Stepper):
    """`ExactSteps` with derivatives by the initial state, then by mu and the zonals if asked.

    A row of `states` is a state followed by its `(6, columns)` derivatives.
    """

    cheap = False

    def __init__(self, body: Body, tol: Array, order: int, mu: bool, zonals: bool) -> None:
        self.base = ExactSteps(body, tol, order, Layout.LANES)
        self.degree, self.valid = order, self.base.valid
        self.mu, self.degrees = mu, range(2, 2 + zonals * len(body.zonals))
        self.columns = 6 + mu + len(self.degrees)
        self.width = 6 + 6 * self.columns

    def start(self, state: Array, direction: Array) -> Node:
        node, rows = self.base.start(state, direction), jnp.eye(6, self.columns, dtype=state.dtype)
        return node._replace(memory=(node.memory, Vector(rows[:3]), Vector(rows[3:])))

    def step(self, node: Node, direction: Array) -> Piece:
        def shared(node: Node) -> tuple[Piece, Any, list[Any]]:
            expansion, piece = self.base._step(node, direction)
            field = self.base.field
            forcings = [_variational.mu_forcing(expansion, field.mu)] if self.mu else []
            forcings += [_variational.zonal_forcing(expansion, field.radius, n) for n in self.degrees]
            return piece, _variational.gradient(expansion), forcings

        energy, dr, dv = node.memory
        piece, G, forcings = kernel(shared)(node._replace(memory=energy))
        h, unit = piece.end.t - node.t, 1 / piece.rate

        def follow(dr: Vector, dv: Vector, forcing: Any) -> Any:
            series = _variational.column(G, dr, dv * unit, forcing)
            end, slope = horner(series, h * piece.rate)
            return series, end, slope * piece.rate

        forcing = None
        if forcings:
            forcing = jax.tree.map(lambda *terms: jnp.pad(jnp.stack(terms), (6, 0)), *forcings)
        series, dr, dv = jax.vmap(kernel(follow))(*jax.vmap(contiguous)((dr, dv)), forcing)
        return piece._replace(end=piece.end._replace(memory=(energy, dr, dv)), derivatives=series)

    def states(self, piece: Piece, elapsed: Array) -> Array:
        def evaluate(series: list[Vector]) -> Array:
            return unrolled_states_at(series, piece.rate, times)

        times = contiguous(list(elapsed))
        derivatives = jax.vmap(evaluate, out_axes=-1)(piece.derivatives)
        return jnp.hstack([evaluate(piece.coefficients), derivatives.reshape(len(times), -1)])

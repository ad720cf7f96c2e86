"""Steps of the exact series together with its variational series."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfg._compiler import Layout, Vector, contiguous, kernel
from jaxfg.propagation._exact import ExactSteps
from jaxfg.propagation._stepper import Attempt, Node, Piece, Stepper, Test, choose, unrolled_states_at
from jaxfg.series import _variational
from jaxfg.series._arithmetic import dot, horner
from jaxfg.series._body import Body


class _Variations(NamedTuple):
    """The energy, and by column the derivatives of the energy, the position and the velocity."""

    energy: Array
    energies: Array
    dr: Vector
    dv: Vector


class VariationalSteps(Stepper):
    """`ExactSteps` with derivatives by the initial state, then by mu and the zonals if asked.

    A row of `states` is a state followed by its `(6, columns)` derivatives.
    """

    layout = Layout.LANES

    def __init__(self, body: Body, tol: Array, order: int, mu: bool, zonals: bool) -> None:
        self.body, self.base = body, ExactSteps(body, tol, order, Layout.LANES)
        self.degree, self.valid = order, self.base.valid
        self.mu, self.degrees = mu, range(2, 2 + zonals * len(body.zonals))
        self.columns = 6 + mu + len(self.degrees)
        self.width = 6 + 6 * self.columns

    def start(self, state: Array, direction: Array) -> Node:
        node, rows = self.base.start(state, direction), jnp.eye(6, self.columns, dtype=state.dtype)
        by_state = jnp.concatenate([-self.body.acceleration(node.t, state), state[3:]])
        energies = jnp.pad(by_state, (0, self.columns - 6))
        return node._replace(memory=_Variations(node.memory, energies, Vector(rows[:3]), Vector(rows[3:])))

    def blank(self, node: Node) -> Piece:
        series = [node.memory.dr] * (self.degree + 1)
        return self.base.blank(node)._replace(derivatives=series)

    def step(self, node: Node, direction: Array) -> Piece:
        return self.step_if(node, direction, None)[1]

    def step_if(self, node: Node, direction: Array, test: Test | None) -> Attempt:
        def shared(node: Node) -> tuple[Any, ...]:
            expansion, (moved, piece, passed) = self.base.attempt(node, direction, test)
            field, rate = self.base.field, piece.rate
            forcings = [_variational.mu_forcing(expansion, field.mu)] if self.mu else []
            forcings += [_variational.zonal_forcing(expansion, field.radius, n) for n in self.degrees]
            acceleration = piece.coefficients[2] * (2 * rate * rate)
            scales = 1 / rate, (piece.end.t - node.t) * rate, 1 / (rate * expansion.length) ** 2
            return moved, piece, passed, _variational.gradient(expansion), forcings, acceleration, scales

        def follow(dr: Vector, dv: Vector, energy: Array, held: Array, forcing: Any) -> Any:
            # The derivative of the stretch that holds the energy.
            stretch = (energy + dot(acceleration, dr) - dot(node.v, dv)) * (per_energy * held)
            series = _variational.column(G, dr + node.r * stretch, (dv + node.v * stretch) * unit, forcing)
            end, slope = horner(series, tau)
            return series, (end, slope * piece.rate), choose(passed, (end, slope * piece.rate), (dr, dv))

        energy, energies, dr, dv = node.memory
        moved, piece, passed, G, forcings, acceleration, (unit, tau, per_energy) = kernel(shared)(
            node._replace(memory=energy)
        )
        forcing = None
        if forcings:
            forcing = jax.tree.map(lambda *terms: jnp.pad(jnp.stack(terms), (6, 0)), *forcings)
        held = (jnp.arange(self.columns) < 6).astype(tau.dtype)  # A parameter changes the energy's form.
        columns = (dr, dv) if test else jax.vmap(contiguous)((dr, dv))
        series, at_end, kept = jax.vmap(kernel(follow))(*columns, energies, held, forcing)
        end = piece.end._replace(memory=_Variations(energy, energies, *at_end))
        moved = moved._replace(memory=_Variations(energy, energies, *kept))
        return moved, piece._replace(end=end, derivatives=series), passed

    def states(self, piece: Piece, elapsed: Array) -> Array:
        def evaluate(series: list[Vector]) -> Array:
            return unrolled_states_at(series, piece.rate, times)

        times = contiguous(list(elapsed))
        derivatives = jax.vmap(evaluate, out_axes=-1)(piece.derivatives)
        return jnp.hstack([evaluate(piece.coefficients), derivatives.reshape(len(times), -1)])

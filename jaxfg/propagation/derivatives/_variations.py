"""Steps of the exact series together with its variational series."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfg._tracing import pytrees
from jaxfg.bodies import Body
from jaxfg.propagation.derivatives._force_partials import ForcePartials
from jaxfg.propagation.derivatives._jacobian import STATE, TIMES, packed
from jaxfg.propagation.stepping import (
    FG,
    ExactSteps,
    Leg,
    Model,
    Node,
    Outcome,
    Piece,
    Polynomial,
    Problem,
    Sides,
    Stepper,
    body_of,
    formula_for,
    perturbation,
    sample,
    states_at,
)
from jaxfg.series import Vector, dot, horner, total, variational

# The indices of a `Body`'s leaves among a `Problem`'s.
_MU, _RADIUS, _ZONALS = 2, 3, 4
# Derivatives are seldom wanted to the digits of a state, and cost far more. Their series stop at this
# share of the orbit's order, where the terms are about the tolerance to the same power.
_ORDER_SHARE = 0.85
_MOST_ZONALS = 5
# Beyond this order the variational series outgrow the processor's caches. So a run with derivatives meets
# the same tolerance at this order, and is allowed more of its shorter steps.
_HIGHEST_ORDER, _MORE_STEPS = 14, 8


def _force_partials(problem: Problem, indices: Sequence[int]) -> ForcePartials | None:
    formula = formula_for(problem.model)
    return formula and ForcePartials(formula, [i - _MU for i in indices if i > _ZONALS])


def serves(problem: Problem, indices: Sequence[int]) -> bool:
    """Whether the variational series can give these columns."""
    if not isinstance(problem.method, FG):
        return False
    if isinstance(problem.model, Body):
        return max(indices) <= _ZONALS
    if problem.model._layout or not (force := _force_partials(problem, indices)):
        return False
    is_of_model = max(indices) < _MU + len(pytrees.split(problem.model)[0])
    # The body's own columns have no term for a force that reads the body.
    read = {_MU + leaf for one in force.formula.parameters.values() for leaf in one.leaves}
    if read & {_MU, _RADIUS, _ZONALS} & {*indices}:
        return False
    return force.is_small and is_of_model and not is_too_long(problem.model.body, indices)


def is_too_long(model: Model, indices: Sequence[int]) -> bool:
    """Whether the columns need so many zonals' series that they would compile for minutes."""
    return (
        isinstance(model, Body) and len(model.zonals) > _MOST_ZONALS and bool({_RADIUS, _ZONALS} & {*indices})
    )


def with_columns(problem: Problem, indices: Sequence[int], max_steps: int) -> tuple[Array, Outcome]:
    """The states packed with their Jacobian by the leaves at `indices`, and the outcome."""
    model, body, method = problem.model, body_of(problem.model), problem.method
    assert isinstance(method, FG)
    if isinstance(model, Body) and method.order > _HIGHEST_ORDER:
        method = pytrees.replaced(method, _order=_HIGHEST_ORDER)
        max_steps = min(_MORE_STEPS * max_steps, np.iinfo(np.int32).max)
    has_zonals = _RADIUS in indices or _ZONALS in indices
    stepper = _VariationalSteps(model, method, _MU in indices, has_zonals, _force_partials(problem, indices))
    rows, outcome = sample(problem, stepper, max_steps)
    if STATE in indices and not {TIMES, _RADIUS, _ZONALS} & {*indices}:  # The columns are as wanted.
        return rows, outcome
    states, found = rows[:, :6], rows[:, 6:].reshape(len(rows), 6, -1)
    by_zonals, by_force = jnp.split(found[..., 6 + stepper.by_mu :], [len(stepper.degrees)], axis=-1)
    # The radius only enters through J_n radius^n.
    degrees = jnp.array(stepper.degrees, states.dtype)
    per_radius = degrees * body.zonals[: len(degrees)] / jnp.where(body.radius == 0, 1, body.radius)
    columns: dict[int, Array] = {
        STATE: found[..., :6],
        TIMES: jnp.hstack([states[:, 3:], _accelerations(model, problem.times, states)])[..., None],
        _MU: found[..., 6:7],
        _RADIUS: jnp.sum(by_zonals * per_radius, axis=-1, keepdims=True),
        _ZONALS: by_zonals,
    }
    jacobian = jnp.concatenate([*(columns[i] for i in indices if i <= _ZONALS), by_force], axis=-1)
    return packed(states, jacobian), outcome


def _accelerations(model: Model, times: Array, states: Array) -> Array:
    gravity = body_of(model).acceleration(times, states)
    if isinstance(model, Body):
        return gravity
    smooth = Sides(jnp.zeros(0), jnp.zeros(0))
    return gravity + jax.vmap(lambda t, state: perturbation(model, t, state, smooth))(times, states)


class _Variations(NamedTuple):
    """The energy, and by column the derivatives of the energy, the position and the velocity."""

    energy: Array
    energies: Array
    dr: Vector
    dv: Vector


class _VariationalStep(NamedTuple):
    """The orbit's polynomial, and by column the coefficients of its derivatives."""

    orbit: Polynomial
    columns: Any


class _VariationalSteps(Stepper):
    """`ExactSteps` with derivatives by the initial state, then by mu, the zonals and a force's leaves if asked.

    A row of `states` is a state followed by its `(6, columns)` derivatives.
    """

    cheap = True

    def __init__(
        self, model: Any, method: FG, by_mu: bool, by_zonals: bool, force: ForcePartials | None
    ) -> None:
        self.body = body = body_of(model)
        self.force = force
        self.base = force.stepper(model, method) if force else ExactSteps(body, method.tol, method._order)
        self.degree, self.valid = self.base.degree, self.base.valid
        self.order = math.ceil(_ORDER_SHARE * self.degree)
        self.by_mu, self.degrees = by_mu, range(2, 2 + by_zonals * len(body.zonals))
        # For each series that forces the variational equations, its weight in each column.
        own = np.eye(6 + by_mu + len(self.degrees), dtype=method.tol.dtype)[6:]
        self.weights = jax.scipy.linalg.block_diag(own, force.parameter_jacobian(model)) if force else own
        self.columns = self.weights.shape[1]
        self.width = 6 + 6 * self.columns

    def start(self, state: Array, direction: Array) -> Node:
        node, rows = self.base.start(state, direction), jnp.eye(6, self.columns, dtype=state.dtype)
        by_state = jnp.concatenate([-self.body.acceleration(node.t, state), state[3:]])
        energies = jnp.pad(by_state, (0, self.columns - 6))
        return node._replace(memory=_Variations(node.memory, energies, Vector(rows[:3]), Vector(rows[3:])))

    def placeholder(self, node: Node) -> _VariationalStep:
        columns = self.base.arithmetic.vectors(*([row] * (self.order + 1) for row in node.memory.dr))
        return _VariationalStep(self.base.placeholder(node), columns)

    def orbit_only(self, curve: _VariationalStep) -> _VariationalStep:
        return _VariationalStep(curve.orbit, ())

    def polynomial(self, curve: _VariationalStep) -> Polynomial:
        return curve.orbit

    def step(self, node: Node, leg: Leg) -> Piece:
        energy, energies, dr, dv = node.memory
        expansion, field = self.base.expand(node), self.base.field
        of_force = self.force.of_state(expansion) if self.force else None
        limit = ForcePartials.step_limit(of_force, self.base.log_tol) if of_force else None
        orbit, end = self.base.along(expansion, node._replace(memory=energy), leg.direction, limit)

        if not self.force:
            # The derivative of the stretch that holds the energy. A parameter changes the energy's form.
            acceleration = orbit.coefficients[2] * (2 * orbit.rate**2)
            held = (jnp.arange(self.columns) < 6).astype(energy.dtype) / (orbit.rate * expansion.length) ** 2
            stretch = (energies + dot(acceleration, dr) - dot(node.v, dv)) * held
            dr, dv = dr + Vector(node.r) * stretch, dv + Vector(node.v) * stretch

        ar, order = self.base.arithmetic, self.order
        forcings = [variational.mu_forcing(expansion, field.mu, order)] if self.by_mu else []
        forcings += [variational.zonal_forcing(ar, expansion, field.radius, n, order) for n in self.degrees]
        forcings += self.force.forcings(expansion, order) if self.force else []
        forcing = jax.tree.map(self._by_column, *forcings) if forcings else None
        gradient = variational.gradient(ar, expansion, order)
        columns = variational.columns(ar, gradient, dr, dv * (1 / orbit.rate), forcing, order, of_force)
        dr, derivative = map(Vector, horner(columns, (end.t - node.t) * orbit.rate))
        return Piece(
            _VariationalStep(orbit, columns),
            end._replace(memory=_Variations(end.memory, energies, dr, derivative * orbit.rate)),
        )

    def _by_column(self, *terms: Array) -> Array:
        """One term for each parameter, as a row of all the columns."""
        return total(row * term for row, term in zip(self.weights, terms, strict=True))

    def states(self, curve: _VariationalStep, elapsed: Array) -> Array:
        def column(series: Any) -> Array:
            return states_at(Polynomial(series, curve.orbit.rate), elapsed)

        return packed(states_at(curve.orbit, elapsed), jax.vmap(column, -1, -1)(curve.columns))

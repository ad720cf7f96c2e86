"""A body's gravity with any other forces."""

import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg._interface import EARTH_CENTRE, Centre, checked_centre, checks, hints, states_about
from jaxfg._tracing import frozen, pytrees, replaced, standard_promotion, with_tables_frozen
from jaxfg.bodies import Body, earth
from jaxfg.forces._bodies import PARTNERS, Earth, Moon
from jaxfg.forces._checks import check_centre, checked_forces, shared_span, tables_of
from jaxfg.forces._force import BuiltIn, Force, is_trusted
from jaxfg.forces._functions import (
    MOVING,
    Functions,
    Parts,
    UserForce,
    check_higher_derivative,
    check_readable,
    widened,
)
from jaxfg.forces._geopotential import Field, Geopotential
from jaxfg.forces._now import DATED, Now
from jaxfg.forces._piecewise import Piecewise, innermost, jump_times_of, traced
from jaxfg.forces._shadow import shadow_edges
from jaxfg.frames import (
    DEFAULT_SPAN,
    SPACING,
    Environment,
    EnvironmentTables,
    Epoch,
    Source,
    checked_epoch,
    checked_span,
    environment_tables,
)
from jaxfg.functions import Traced, own_numbers, shaped
from jaxfg.propagation import (
    Layout,
    Obstacle,
    Perturbed,
    Profile,
    Sides,
    Spectrum,
    perturbation,
    with_variables,
)
from jaxfg.series import Formula, NoSeriesError, formula_of, products_in

T = TypeVar("T")

# By the least degree of the field. A larger one is cheaper with more nodes in longer steps.
_NODES = (33, 16), (9, 12), (0, 8)
_SMOOTH_ZONALS = 3  # So few have no waves short enough to alias.
_GREATEST_TILT = 0.01  # Radians between the pole of date and GCRF's z axis, within a century of 2000.
# What a user's network or callback does is only felt at a node. In a step of this many
# seconds the nodes are at most 113 s apart. Far from the Earth, steps may be this share of 1 / rate.
_UNANNOUNCED_STEP, _UNANNOUNCED_SHARE = 540.0, 0.02


class ForceModel(Perturbed):
    """A central body's gravity and other forces. With an epoch, states are in GCRF, or in its axes about the Moon.

    Args:
        epoch: The instant of time zero. Another epoch causes no new compilation. The centre's zonals are then about
            its pole of date. With None the model has no date: its frame is a `Body`'s, whose z axis is the pole,
            and it takes only forces that need no date.
        forces: Instances of `forces.Force`, built in or your own, and functions or Equinox modules `f(t, state)` that
            return a `(3,)` acceleration in km/s^2. They are kept, in order, as `forces`.
        body: What the series follows exactly. By default the Earth with J2, or the central term
            and J2 of a `Geopotential`. A `Geopotential` replaces the body's zonals.
        span: The times to prepare tables for: an end time or `(t_min, t_max)`, 30 days either
            way by default. Other times are an error, or `INVALID` if they are traced.
        subdaily: Whether the Earth's orientation has its tidal terms, as in `transform`.
        ephemeris: Of the Sun and the Moon: "DE440", with the extra `de440`, or the path of an SPK
            file. By default they come from series, which place the Moon within 20 m from 1950 to 2100.
        centre: "Earth" or "Moon". A force that only makes sense about the other is an error.
    """

    body: Body
    forces: tuple[Any, ...]
    _tables: EnvironmentTables | None
    _span: Array
    _zero: Array
    _is_shifted: Array
    _mass: Array | None  # The initial one, to which the areas over mass belong, if the mass is a variable.
    _layout: Layout | None = eqx.field(static=True)
    _about: Centre = eqx.field(static=True)
    # Whether the body's zonals are turned to the pole of date. It is None until the model is traced.
    _tilts: bool | None = eqx.field(static=True)

    def __init__(
        self,
        epoch: Epoch | None,
        forces: Iterable[Force | Callable[[Array, Array], Array]] = (),
        *,
        body: Body | None = None,
        span: Any = DEFAULT_SPAN,
        subdaily: bool = False,
        ephemeris: Source = None,
        centre: str = "Earth",
    ) -> None:
        about = checked_centre(centre)
        if subdaily and about != EARTH_CENTRE:
            raise ValueError("subdaily is for the Earth's orientation, and this model is about the Moon.")
        self.forces = checked_forces(forces)
        fields = [force for force in self.forces if isinstance(force, Geopotential)]
        if not isinstance(body, Body | None):
            raise TypeError(f"body must be a Body, such as jaxfg.earth(), not {body!r}.")
        plain = earth() if about == EARTH_CENTRE else Body(about.mu, about.radius)
        self.body = body if body is not None else fields[0]._body(about) if fields else plain
        if epoch is None:
            if subdaily or ephemeris:
                raise ValueError(f"{'subdaily' if subdaily else 'An ephemeris'} needs a model with an epoch.")
            self._tables, ends = None, (-np.inf, np.inf)
        else:
            first, last = checked_span(span)
            ends, source = (min(first, 0.0), max(last, 0.0)), os.fspath(ephemeris) if ephemeris else None
            self._tables = environment_tables(checked_epoch(epoch), *ends, subdaily, source, about)
        self._about, self._tilts, self._layout, self._mass = about, None, None, None
        self._span, self._zero = checks.numbers_of("span", ends), checks.scalar("zero", 0.0)
        self._is_shifted = np.array(False)  # type: ignore[assignment]
        check_centre(self.forces, about, self.body, has_date=epoch is not None)
        self._span = shared_span(self._span, self._tables, self.forces)
        if self._tables and self._rotates_with_centre():
            self._tables.check_times(np.zeros(1))

    @pytrees.method
    @standard_promotion
    def acceleration(self, t: ArrayLike, state: ArrayLike, extra: Any = None) -> Array:
        """The whole acceleration `(..., 3)` in km/s^2, at times `(...)` and states `(..., 6)`.

        `extra` is as in `propagate`.
        """
        t = checks.numbers_of("t", t)
        self._check_times(t)
        state = checks.vectors("state", state, 6)
        whole, model = with_variables(state, extra, self)
        return model._traced(state.dtype)._total_acceleration(t, whole.astype(state.dtype))  # type: ignore[union-attr]

    @eqx.filter_jit
    def _total_acceleration(self, t: Array, state: Array) -> Array:
        model = self._with_fixed_tables()._prepared()

        def one(t: Array, state: Array) -> Array:
            sides = Sides((model._jump_times() <= t).astype(state.dtype), state[:0])
            total = (
                model.body.acceleration(t, state[:6])
                + perturbation(model._weighed(state), t, state, sides)[:3]
            )
            return jnp.where(model._usable(t), total, jnp.nan)

        return jnp.vectorize(one, signature="(),(n)->(3)")(t.astype(state.dtype), state)

    @standard_promotion
    def shifted(self, seconds: ArrayLike) -> Self:
        """The model for a state `seconds` later.

        Its forces still count time from the epoch: a `FiniteBurn` stays at the same instant, and a
        function of `(t, state)` is given the time since the epoch.
        """
        zero = self._own_zero() + checks.numbers_of("seconds", seconds)
        return self._with(_zero=zero, _is_shifted=np.array(True))

    def plus(self, *forces: Force | Callable[[Array, Array], Array]) -> Self:
        """The model with more forces after its own."""
        check_centre(forces, self._about, self.body, has_date=self._tables is not None)
        return self._with(
            forces=checked_forces(self.forces + forces), _span=shared_span(self._span, self._tables, forces)
        )

    def __getitem__(self, kind: type[T]) -> T:
        """The one force of a class, such as `model[forces.Drag]`."""
        if not isinstance(kind, type):
            raise TypeError(
                f"A model is indexed by the class of a force, such as forces.Drag, not by {kind!r}."
            )
        found = [force for force in self.forces if isinstance(force, kind)]
        if len(found) != 1:
            names = ", ".join(type(force).__name__ for force in self.forces) or "none"
            raise KeyError(
                f"This model has {len(found) or 'no'} forces of the class {kind.__name__}. It has {names}."
            )
        return found[0]

    def _rotates_with_centre(self) -> bool:
        return self._has_tilted_zonals() or any(force._rotates_with_centre() for force in self._trusted())

    def _has_tilted_zonals(self) -> bool:
        """A field has the true pole of its own accord, and another planet's is the frame's z axis."""
        if self._tilts is not None:
            return self._tilts
        is_zonal = self._tables is not None and self._field() is None and np.shape(self.body.zonals)[-1] > 0
        return is_zonal and hints.is_mu_of(self._about, self.body.mu)

    def _tilt(self, environment: Environment, position: Array) -> Array:
        """The acceleration of the body's zonals about the pole of date, less that about the z axis."""
        tilted = self.body._gravity(position, central=0.0, pole=environment.to_fixed[2])
        is_centre = abs(self.body.mu / self._about.mu - 1) < 0.01  # If mu is traced, that is only known now.
        return jnp.where(is_centre, tilted - self.body._gravity(position, central=0.0), 0)

    @property
    def centre(self) -> str:
        """The name of the body that the states are about."""
        return self._about.name

    def _centre(self) -> Centre:
        return self._about

    def explain(self, extra: Any = None) -> str:
        """Whether `jaxfg.FG()` follows these forces by "series" or by "collocation", after a colon why.

        The series are several times faster, and take small, smooth functions in float64, in a model with no date. The
        accuracy is the same. `extra` has the variables of one member, as in `propagate`.
        """
        try:
            state, model = with_variables(np.zeros(6), extra, self)  # type: ignore[arg-type]
            formula = model._traced(float)._weighed(state)._formula()  # type: ignore[union-attr]
            products = products_in([*formula.acceleration, *formula.rates])
        except NoSeriesError as error:
            return f"collocation: a force {error}."
        return f"series: the forces are smooth, and take {products:g} products of series."

    def _formula(self) -> Formula:
        for force in self.forces:
            if not isinstance(force, UserForce):
                raise NoSeriesError(f"is built in ({type(force).__name__})")
            if force.function.reads(*DATED):
                raise NoSeriesError("reads the Sun, the Moon or the rotation, which come from tables")

        def acceleration(model: ForceModel, t: Array, state: Array) -> Array:
            rotation, position = (
                (None, None) if model._tables is None else (jnp.eye(3), jnp.ones(3))
            )  # Unread.
            now = model._now(Environment(t + model._zero, rotation, position, position, model._about), state)  # type: ignore[arg-type]
            total = sum((force(now) for force in model.forces), jnp.zeros(len(state) - 3, state.dtype))
            limits = model._limits(now, ((force, None) for force in model.forces))
            return jnp.concatenate([total, jnp.stack(limits)]) if limits else total

        formula = formula_of(acceleration, self, self._layout.size if self._layout else 0)
        for function in self._functions():
            if reason := function.program.plan.no_series:
                raise NoSeriesError(reason)
        if self._has_tilted_zonals():
            raise NoSeriesError("is in a model with an epoch, whose zonals follow the pole of date")
        return formula

    def _functions(self) -> list[Traced]:
        """Those of a traced model, whose switches are held."""
        return [function for force in self._trusted() for function in force._functions()]

    def _trusted(self) -> list[BuiltIn]:
        """In a traced model that is all of them."""
        return [force for force in map(innermost, self.forces) if is_trusted(force)]

    def _with_extra(self, layout: Layout | None) -> Self:
        if layout == self._layout:
            return self
        if self._tilts is not None and self._functions():
            raise ValueError(
                "This model comes from a traced fit, and needs the same `extra` as that fit had."
            )
        return self._with(_layout=layout, _mass=None)

    def _weighed(self, state: Array) -> Self:
        index = None if self._layout is None else self._layout.mass
        return self if index is None or self._mass is not None else self._with(_mass=state[6 + index])

    def _now(self, environment: Environment, states: Array) -> Now:
        t, to_fixed, sun, partner = environment.t, environment.to_fixed, environment.sun, environment.partner
        return Now(
            t, states, None, to_fixed, sun, partner, self.body, self._mass, None, self._layout, self._about
        )

    def _example(self, dtype: Any) -> Now:
        """A `Now` of shapes, to trace users' forces with."""
        size, has_mass = (self._layout.size, self._layout.mass is not None) if self._layout else (0, False)
        t, state, matrix, vector = shaped((), (6 + size,), (3, 3), (3,), dtype=dtype)
        rotation, position = (None, None) if self._tables is None else (matrix, vector)
        body = jax.tree.map(lambda leaf: shaped(np.shape(leaf), dtype=dtype)[0], self.body)
        model = self._with(body=body, _mass=t if has_mass else None)
        return model._now(Environment(t, rotation, position, position, self._about), state)  # type: ignore[arg-type]

    def _own_zero(self) -> Array:
        """Time zero in seconds from the epoch. It has a derivative only if `shifted` gave it one."""
        if not checks.is_traced(self._zero):
            return self._zero
        return jnp.where(self._is_shifted, self._zero, lax.stop_gradient(self._zero))

    def _with_fixed_tables(self) -> Self:
        return with_tables_frozen(self._with(_span=lax.stop_gradient(self._span), _zero=self._own_zero()))

    def _environment(self, times: Array) -> Environment:
        if self._tables is None:
            return Environment(times + self._zero, None, None, None, self._about)  # type: ignore[arg-type]
        return self._tables(times + self._zero)

    def _accelerations(self, environment: Environment, states: Array, sides: Sides) -> tuple[Array, Array]:
        field, others = (jnp.zeros((len(states), width), states.dtype) for width in (3, states.shape[1] - 3))
        now = self._now(environment, states)
        if self._has_tilted_zonals():
            field += jax.vmap(self._tilt)(environment, states[:, :3])
        for force, own in self._with_own_sides(sides):
            accelerations = force._at_nodes(replaced(now, _sides=own)).astype(states.dtype)
            if force._is_a_field() and self._field() is not None:
                field += accelerations
            else:
                others += widened(accelerations, others.shape[1])
        return field, others

    def _rates(self, environment: Environment, states: Array, sides: Sides) -> Array:
        now, rates = self._now(environment, states), jnp.zeros_like(states[:, 6:])
        for force, own in self._with_own_sides(sides):
            if isinstance(force, UserForce) and force.drives:
                rates += force._at_nodes(replaced(now, _sides=own))[:, 3:]
        return rates

    def _limits(self, now: Now, forces: Iterable[tuple[Force, Array | None]]) -> list[Array]:
        own = [limit for force, sides in forces for limit in force._limits(replaced(now, _sides=sides))]
        return own if now._mass is None else [now._mass, *own]

    def _is_within_limits(self, t: Array, state: Array, sides: Sides) -> Array:
        now = frozen(self)._now(self._environment(t[None]), state[None])
        limits = now._each(lambda now: jnp.array(self._limits(now, self._with_own_sides(sides))))
        return jnp.all(limits > 0) & jnp.all(jnp.isfinite(state))

    def _with_own_sides(self, sides: Sides) -> Iterator[tuple[BuiltIn, Array]]:
        """Each force as it is on these sides, with its own flags, or else its functions' modes."""
        passed, modes = sides
        for force in self.forces:
            count = sum(map(np.size, jump_times_of(force)))
            own, passed = passed[:count], passed[count:]
            while isinstance(force, Piecewise):
                force, own = force._in_effect(own)
            if functions := force._functions():
                count = sum(function.program.plan.modes for function in functions)
                own, modes = modes[:count], modes[count:]
            yield force, own

    def _switching(self) -> Functions | None:
        for force in self.forces:
            check_readable(innermost(force))
        functions = self._functions()
        if not any(function.program.plan.sites or function.program.plan.watches for function in functions):
            return None
        parts = Parts(lambda times, states: self._now(self._environment(times), states), self._with_own_sides)
        return Functions(functions, self._zero, parts)

    def _check_higher_derivative(self, order: int) -> None:
        # Where a built-in force's jump moves, so do the ends of all later steps.
        moves_clock = self._zero or any(np.any(t) for force in self.forces for t in jump_times_of(force))
        for force in self.forces:
            while isinstance(force, Piecewise):
                own = own_numbers(force.force)[force._index] + force.values + (force._offset or 0.0)
                force = force._with_leaf(np.array(own))
            for function in force._functions():
                flags = [moves_clock or i in MOVING for i in range(function.program.arguments)]
                flags += [*function.arrays, *function.captured]
                check_higher_derivative(function, order, {i for i, flag in enumerate(flags) if flag})

    def _field(self) -> Any:
        return next((force for force in self.forces if isinstance(force, Geopotential | Field)), None)

    def _spectrum(self) -> Spectrum | None:
        body, field = frozen((self.body, self._field()))
        if field is not None:
            return field._spectrum(body, self._centre())
        degrees = np.arange(len(body.zonals) + 2, dtype=body.zonals.dtype)
        shares = np.where(degrees > _SMOOTH_ZONALS + 1, 1, 0).astype(degrees.dtype)
        if self._has_tilted_zonals():  # A tilt turns this share of a zonal's square into terms of order 1.
            shares = np.maximum(shares, degrees * (degrees + 1) / 2 * _GREATEST_TILT**2)
        if not shares.any():
            return None
        squares = jnp.pad(body.zonals, (2, 0)) ** 2 * (shares / (2 * degrees + 1))
        return Spectrum.of(body.mu, body.radius, squares, (0.0, 0.0, 0.0))

    def _rough_field(self, environment: Environment, position: Array) -> Array:
        if self._has_tilted_zonals():
            return self._tilt(environment, position)
        field = frozen(self._field())
        return field._of(field.rough, environment, self.body, position)

    def _profile(self) -> Profile:
        field = self._field()
        degree = 0 if field is None else field._degree
        has_edges = any(force._feels_shadow() or force._has_kinks() for force in self._trusted())
        return Profile(
            nodes=next(nodes for least, nodes in _NODES if degree >= least),
            longest_step=self._longest_step,
            spectrum=self._spectrum,
            rough_field=self._rough_field if field is not None or self._has_tilted_zonals() else None,
            edges=self._edges if has_edges else None,
            obstacle=self._obstacle(),
            has_field=field is not None,
            has_functions=bool(self._functions()),
            switching=self._switching(),
        )

    def _longest_step(self, rate: Array) -> Array | float:
        longest: Array | float = np.inf if self._tables is None else SPACING
        if any(isinstance(force, UserForce) for force in self._trusted()):
            longest = jnp.minimum(longest, jnp.maximum(_UNANNOUNCED_STEP, _UNANNOUNCED_SHARE / rate))
        return longest

    def _jump_times(self) -> Array:
        times = [
            jnp.ravel(jnp.asarray(t, self._zero.dtype)) for force in self.forces for t in jump_times_of(force)
        ]
        return jnp.concatenate([jnp.zeros(0, self._zero.dtype), *times]) - self._zero

    def _edges(self, environment: Environment, state: Array, sides: Sides) -> Array:
        now = self._now(environment, state)
        forces = self._with_own_sides(sides) if any(force._has_kinks() for force in self._trusted()) else ()
        edges = [force._kinks(replaced(now, _sides=own)) for force, own in forces if force._has_kinks()]
        if any(force._feels_shadow() for force in self._trusted()):
            edges.append(jnp.stack(shadow_edges(now.sun, self.body.radius, state[:3])))
        return jnp.concatenate(edges)

    def _obstacle(self) -> Obstacle | None:
        if not any(isinstance(force, Moon | Earth) for force in self._trusted()):
            return None

        def centre(times: Array) -> Array:
            return frozen(self._with(forces=()))._environment(times).partner.T

        return Obstacle(centre, *PARTNERS[self._centre()])

    def _usable(self, times: Array) -> Array:
        reached = jnp.append(times, 0) + self._zero
        slack = 4 * jnp.finfo(reached.dtype).eps * jnp.max(abs(self._span))
        covered = jnp.all((self._span[0] - slack <= reached) & (reached <= self._span[1] + slack))
        return covered & jnp.all(
            jnp.array([force._usable() for force in self.forces if is_trusted(force)], bool)
        )

    def _check_times(self, times: Any) -> None:
        if not checks.is_traced((times, self._span, self._zero)):
            first, last = np.asarray(self._span) - np.asarray(self._zero)
            if np.any((np.asarray(times) < first - 1e-6) | (np.asarray(times) > last + 1e-6)):
                raise ValueError(
                    f"The force model's tables run from {first:.0f} to {last:.0f} s, and the times from "
                    f"{np.nanmin(times):.0f} to {np.nanmax(times):.0f} s. Build it with a wider `span`."
                )
        self._check_guesses(times)

    def _check_guesses(self, times: Any) -> None:
        """Warn if it is known now that the tables hold only predictions at `times`."""
        if not checks.is_traced((times, self._zero)):
            own = [self._tables] if self._tables and self._rotates_with_centre() else []
            for table in own + tables_of(self.forces):
                table.check_times(np.asarray(times) + np.asarray(self._zero))

    def _prepared(self) -> Self:
        return self._with(forces=tuple(f._prepared() if is_trusted(f) else f for f in self.forces))

    def _traced(self, dtype: Any) -> Self:
        with states_about(self._centre()):
            example = self._example(dtype)
            forces = tuple(traced(force, example) for force in self.forces)
        return self._with(forces=forces, _tilts=self._has_tilted_zonals())

    def _bookkeeping(self) -> Any:
        """The leaves that are neither parameters nor in a table."""
        return (
            self._span,
            self._zero,
            self._mass,
            [force.edges for force in self.forces if isinstance(force, Piecewise)],
        )

    def _has_forward_mode(self) -> bool:
        nodes = jax.tree.leaves(self.forces, is_leaf=lambda node: type(node) is Traced)
        return all(node.program.has_forward_mode for node in nodes if type(node) is Traced)

    def _with(self, **changes: Any) -> Self:
        return replaced(self, **changes)

"""A body's gravity with any other forces."""

import os
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg import _checks, _hints, _pytrees
from jaxfg._centres import EARTH_CENTRE, Centre, checked_centre, states_about
from jaxfg._closures import Inspection
from jaxfg._promotion import standard_promotion
from jaxfg._pytrees import as_pytree, frozen, is_fixed, replaced, with_tables_frozen
from jaxfg.bodies import Body, earth
from jaxfg.forces._bodies import PARTNERS, Earth, Moon, SolidTides
from jaxfg.forces._force import Force
from jaxfg.forces._functions import (
    converted_force,
    sampled,
    shifts_of_jumps,
    switch_times_of,
    switches_of,
    warn_of_jumps,
)
from jaxfg.forces._geopotential import Field, Geopotential
from jaxfg.forces._piecewise import Piecewise, innermost, jump_times_of
from jaxfg.forces._radiation import shadow_edges
from jaxfg.forces._tides import Tides
from jaxfg.frames import (
    DAY,
    DEFAULT_SPAN,
    SPACING,
    Dated,
    Environment,
    EnvironmentTables,
    Epoch,
    Source,
    checked_epoch,
    checked_span,
    environment_tables,
)
from jaxfg.propagation import Obstacle, Perturbed, Profile, Spectrum, perturbation
from jaxfg.series import Formula, NoSeriesError, formula_of, products_in

# By the least degree of the field. A larger one is cheaper with more nodes in longer steps.
_NODES = (33, 16), (9, 12), (0, 8)
_SMOOTH_ZONALS = 3  # So few have no waves short enough to alias.
# A user's function may switch on without notice, and is only felt at a node. In a step of this many
# seconds the nodes are at most 113 s apart. Far from the Earth, steps may be this share of 1 / rate.
_UNANNOUNCED_STEP, _UNANNOUNCED_SHARE = 540.0, 0.02


def _checked(given: Iterable[Any]) -> tuple[Any, ...]:
    forces = tuple(given)
    for force in forces:
        if isinstance(force, type) or not (isinstance(force, Force) or callable(force)):
            raise TypeError(f"A force is an instance, such as forces.Sun(), or a function, not {force!r}.")
    if sum(isinstance(force, Geopotential) for force in forces) > 1:
        raise ValueError("A model can have only one Geopotential: two would count the field twice.")
    if sum(isinstance(f, SolidTides) or (isinstance(f, Tides) and f._is_solid) for f in forces) > 1:
        _hints.warn("This model counts the solid tides twice. Keep one of Tides and SolidTides.")
    return tuple(map(as_pytree, forces))


class ForceModel(Perturbed):
    """A central body's gravity and other forces, for states in GCRF, or in its axes about the Moon.

    Args:
        epoch: The instant of time zero. Another epoch causes no new compilation.
        forces: Forces from `jaxfg.forces`, and functions or Equinox modules `f(t, state)` that
            return a `(3,)` acceleration in km/s^2. They are kept, in order, as `forces`.
        body: What the series follows exactly. By default the Earth with J2, or the central term
            and J2 of a `Geopotential`. A `Geopotential` replaces the body's zonals.
        span: The times to prepare tables for: an end time or `(t_min, t_max)`, 30 days either
            way by default. Other times are an error, or `INVALID` if they are traced.
        subdaily: Whether the Earth's orientation has its tidal terms, as in `transform`.
        ephemeris: Of the Sun and the Moon: "DE440", with the extra `de440`, or the path of an SPK
            file. By default they come from series, which place the Moon within about 10 km.
        centre: "Earth" or "Moon". A force that only makes sense about the other is an error.
    """

    body: Body
    forces: tuple[Any, ...]
    _tables: EnvironmentTables
    _span: Array
    _zero: Array
    _is_shifted: Array
    # The classes of forces that get no partials by the state. That suits a fit's iteration, and no other derivative.
    _without_partials: tuple[type, ...] = eqx.field(static=True)

    def __init__(
        self,
        epoch: Epoch,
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
        self.forces = _checked(forces)
        fields = [force for force in self.forces if isinstance(force, Geopotential)]
        if not isinstance(body, Body | None):
            raise TypeError(f"body must be a Body, such as jaxfg.earth(), not {body!r}.")
        plain = earth() if about == EARTH_CENTRE else Body(about.mu, about.radius)
        self.body = body if body is not None else fields[0]._body(about) if fields else plain
        first, last = checked_span(span)
        ends = min(first, 0.0), max(last, 0.0)
        self._tables = environment_tables(
            checked_epoch(epoch),
            ends[0],
            ends[1],
            subdaily,
            os.fspath(ephemeris) if ephemeris else None,
            about,
        )
        self._span, self._zero = _checks.numbers_of("span", ends), _checks.scalar("zero", 0.0)
        self._is_shifted = np.array(False)  # type: ignore[assignment]
        self._without_partials = ()
        self._check_centre(self.forces)
        self._span = self._shared_span(self.forces)
        if self._rotates_with_centre():
            self._tables.check_times(np.zeros(1))

    @_pytrees.method
    @standard_promotion
    def acceleration(self, t: ArrayLike, state: ArrayLike) -> Array:
        """The whole acceleration `(..., 3)` in km/s^2, at times `(...)` and states `(..., 6)`."""
        t = _checks.numbers_of("t", t)
        self._check_times(t)
        model, fingerprint = self._closure_converted()
        return model._total_acceleration(t, _checks.vectors("state", state, 6), fingerprint)

    @eqx.filter_jit
    def _total_acceleration(self, t: Array, state: Array, fingerprint: Hashable) -> Array:
        model = self._with_fixed_tables()._prepared()

        def one(t: Array, state: Array) -> Array:
            sides = (model._jump_times() <= t).astype(state.dtype)
            total = model.body.acceleration(t, state) + perturbation(model, t, state, sides)
            return jnp.where(model._usable(t), total, jnp.nan)

        return jnp.vectorize(one, signature="(),(6)->(3)")(t.astype(state.dtype), state)

    @standard_promotion
    def shifted(self, seconds: ArrayLike) -> Self:
        """The model for a state `seconds` later.

        Its forces still count time from the epoch: a `FiniteBurn` stays at the same instant, and a
        function of `(t, state)` is given the time since the epoch.
        """
        zero = self._own_zero() + _checks.numbers_of("seconds", seconds)
        return self._with(_zero=zero, _is_shifted=np.array(True))

    def plus(self, *forces: Force | Callable[[Array, Array], Array]) -> Self:
        """The model with more forces after its own."""
        self._check_centre(forces)
        return self._with(forces=_checked(self.forces + forces), _span=self._shared_span(forces))

    def _shared_span(self, forces: Any) -> Any:
        """The times that the model's tables and these forces' all cover."""
        span = self._span
        for table in _tables_of(forces):
            origins = _hints.known(table.origin), _hints.known(self._tables.origin)
            if (
                origins[0] is not None
                and origins[1] is not None
                and abs(origins[0] - origins[1]) * DAY > 1e-3
            ):
                raise ValueError(
                    f"A force or a density was made for an epoch {(origins[0] - origins[1]) * DAY:+g} s from the "
                    "model's. Give them one epoch, and use ForceModel.shifted to start at another time."
                )
            xp: Any = jnp if _checks.is_traced((span, table.span)) else np
            span = xp.clip(span, table.span[0], table.span[1])
        return span

    def _rotates_with_centre(self) -> bool:
        return any(force._rotates_with_centre() for force in self._built_in())

    @property
    def centre(self) -> str:
        """The name of the body that the states are about."""
        return self._tables.centre.name

    def _centre(self) -> Centre:
        return self._tables.centre

    def _check_centre(self, forces: Iterable[Any]) -> None:
        centre = self._centre()
        built_in = [force for force in map(innermost, forces) if isinstance(force, Force)]
        tied = [force for force in built_in if force._centres() is not None]
        misplaced = [force for force in tied if centre not in (force._centres() or ())]
        is_other_body = not _hints.is_mu_of(centre, self.body.mu)
        if centre == EARTH_CENTRE and not any(isinstance(force, Earth) for force in misplaced):
            if misplaced or (tied and is_other_body):
                _hints.warn(
                    "The body or the gravity field is not the Earth's, but these forces use the Earth's rotation, "
                    f"atmosphere, Sun or Moon: {', '.join(type(force).__name__ for force in tied)}. For the Moon, give "
                    "centre='Moon'. For another body, give the Geopotential a rotation, and use ThirdBody."
                )
        elif misplaced:
            names = ", ".join(type(force).__name__ for force in misplaced)
            raise ValueError(
                f"This model is about the {centre.name}, and as they are given these forces are for orbits about "
                f"the {centre.partner} or another body: {names}."
            )
        elif is_other_body:
            raise ValueError(
                f"This model is about the {centre.name}, and the mu of its body is not the {centre.name}'s."
            )

    def explain(self) -> str:
        """Whether `jaxfg.FG()` follows these forces by "series" or by "collocation", after a colon why.

        The series are several times faster, and take small, smooth functions in float64. The accuracy is the same.
        """
        try:
            products = products_in(self._closure_converted()[0]._formula().acceleration)
        except NoSeriesError as error:
            return f"collocation: a force {error}."
        return f"series: the forces are smooth, and take {products:g} products of series."

    def _formula(self) -> Formula:
        for force in self.forces:
            if isinstance(force, Force):
                raise NoSeriesError(f"is built in ({type(force).__name__})")
            if switch_times_of(force) or callable(switches_of(force)):
                raise NoSeriesError("declares jumps")

        def acceleration(model: ForceModel, t: Array, state: Array) -> Array:
            own = (jnp.asarray(force(t + model._zero, state), state.dtype) for force in model.forces)
            return sum(own, jnp.zeros(3, state.dtype))

        return formula_of(acceleration, self)

    def _built_in(self) -> list[Force]:
        return [force for force in map(innermost, self.forces) if isinstance(force, Force)]

    def _own_zero(self) -> Array:
        """Time zero in seconds from the epoch. It has a derivative only if `shifted` gave it one."""
        if not _checks.is_traced(self._zero):
            return self._zero
        return jnp.where(self._is_shifted, self._zero, lax.stop_gradient(self._zero))

    def _with_fixed_tables(self) -> Self:
        return with_tables_frozen(self._with(_span=lax.stop_gradient(self._span), _zero=self._own_zero()))

    def _environment(self, times: Array) -> Environment:
        return self._tables(times + self._zero)

    def _accelerations(self, environment: Environment, states: Array, sides: Array) -> tuple[Array, Array]:
        field = others = jnp.zeros((len(states), 3), states.dtype)
        for force, own in self._with_own_sides(sides):
            if not isinstance(force, Force):
                others += sampled(force, environment.t, states, own)
                continue
            seen = lax.stop_gradient(states) if isinstance(force, self._without_partials) else states
            accelerations = force._accelerations(environment, self.body, seen, own).astype(states.dtype)
            if force._is_a_field() and self._field() is not None:
                field += accelerations
            else:
                others += accelerations
        return field, others

    def _with_own_sides(self, sides: Array) -> Iterator[tuple[Any, Array]]:
        for force in self.forces:
            count = sum(map(np.size, jump_times_of(force)))
            own, sides = sides[:count], sides[count:]
            while isinstance(force, Piecewise):
                force, own = force._in_effect(own)
            yield force, own

    def _shifts_of_jumps(
        self, times: Array, states: Array, accelerations: Array, sides: Array
    ) -> list[Array]:
        return [
            shifts_of_jumps(force, times + self._zero, states, accelerations, own)
            for force, own in self._with_own_sides(sides)
            if callable(switches_of(force))
        ]

    def _warn_of_jumps(self, has_tangent: Self, follows_switches: bool) -> None:
        for force, flags in zip(self.forces, has_tangent.forces, strict=True):
            force, flags = innermost(force), innermost(flags)
            if not isinstance(force, Force):
                own = [bool(flag) for flag in _pytrees.split(flags)[0]]
                warn_of_jumps(force, own, bool(has_tangent._zero), follows_switches)

    def _field(self) -> Any:
        return next((force for force in self.forces if isinstance(force, Geopotential | Field)), None)

    def _spectrum(self) -> Spectrum | None:
        body, field = frozen((self.body, self._field()))
        if field is not None:
            return field._spectrum(body, self._centre())
        if len(body.zonals) <= _SMOOTH_ZONALS:
            return None
        zonals = jnp.pad(body.zonals[_SMOOTH_ZONALS:], (2 + _SMOOTH_ZONALS, 0))
        squares = zonals**2 / (2 * np.arange(len(zonals), dtype=zonals.dtype) + 1)
        return Spectrum.of(body.mu, body.radius, squares, (0.0, 0.0, 0.0))

    def _rough_field(self, environment: Environment, position: Array) -> Array:
        field = frozen(self._field())
        return field._of(field.rough, environment, self.body, position)

    def _profile(self) -> Profile:
        field = self._field()
        degree = 0 if field is None else field._degree
        feels_shadow = any(force._feels_shadow() for force in self._built_in())
        return Profile(
            nodes=next(nodes for least, nodes in _NODES if degree >= least),
            longest_step=self._longest_step,
            spectrum=self._spectrum,
            rough_field=None if field is None else self._rough_field,
            switches=self._shadow_edges if feels_shadow else None,
            obstacle=self._obstacle(),
        )

    def _longest_step(self, rate: Array) -> Array | float:
        longest: Array | float = SPACING if self._built_in() else np.inf
        if len(self._built_in()) < len(self.forces):
            longest = jnp.minimum(longest, jnp.maximum(_UNANNOUNCED_STEP, _UNANNOUNCED_SHARE / rate))
        return longest

    def _jump_times(self) -> Array:
        times = [
            jnp.ravel(jnp.asarray(t, self._zero.dtype)) for force in self.forces for t in jump_times_of(force)
        ]
        return jnp.concatenate([jnp.zeros(0, self._zero.dtype), *times]) - self._zero

    def _shadow_edges(self, environment: Environment, position: Array) -> Array:
        return jnp.stack(shadow_edges(environment.sun, self.body.radius, position))

    def _obstacle(self) -> Obstacle | None:
        if not any(isinstance(force, Moon | Earth) for force in self._built_in()):
            return None

        def centre(times: Array) -> Array:
            return frozen(self._with(forces=()))._environment(times).partner.T

        return Obstacle(centre, *PARTNERS[self._centre()])

    def _usable(self, times: Array) -> Array:
        reached = jnp.append(times, 0) + self._zero
        slack = 4 * jnp.finfo(reached.dtype).eps * jnp.max(abs(self._span))
        covered = jnp.all((self._span[0] - slack <= reached) & (reached <= self._span[1] + slack))
        return covered & jnp.all(
            jnp.array([force._usable() for force in self.forces if isinstance(force, Force)], bool)
        )

    def _check_times(self, times: Any) -> None:
        if not _checks.is_traced((times, self._span, self._zero)):
            first, last = np.asarray(self._span) - np.asarray(self._zero)
            if np.any((np.asarray(times) < first - 1e-6) | (np.asarray(times) > last + 1e-6)):
                raise ValueError(
                    f"The force model's tables run from {first:.0f} to {last:.0f} s, and the times from "
                    f"{np.nanmin(times):.0f} to {np.nanmax(times):.0f} s. Build it with a wider `span`."
                )
        self._check_guesses(times)

    def _check_guesses(self, times: Any) -> None:
        """Warn if it is known now that the tables hold only predictions at `times`."""
        if not _checks.is_traced((times, self._zero)):
            for table in [self._tables] * self._rotates_with_centre() + _tables_of(self.forces):
                table.check_times(np.asarray(times) + np.asarray(self._zero))

    def _prepared(self) -> Self:
        return self._with(forces=tuple(f._prepared() if isinstance(f, Force) else f for f in self.forces))

    def _inspected(self) -> list[tuple[Any, Inspection | None]]:
        with states_about(self._centre()):
            return [
                force._closure_converted() if isinstance(force, Force) else converted_force(force)
                for force in self.forces
            ]

    def _closure_converted(self) -> tuple[Self, Hashable]:
        inspected = self._inspected()
        fingerprint = tuple(found.fingerprint for _, found in inspected if found)
        return self._with(forces=tuple(force for force, _ in inspected)), fingerprint

    def _bookkeeping(self) -> Any:
        """The leaves that are neither parameters nor in a table."""
        return self._span, self._zero, [force.edges for force in self.forces if isinstance(force, Piecewise)]

    def _has_forward_mode(self) -> bool:
        return all(found.forward for _, found in self._inspected() if found)

    def _with(self, **changes: Any) -> Self:
        return replaced(self, **changes)


def _tables_of(forces: Any) -> list[Dated]:
    return [node for node in jax.tree.leaves(forces, is_leaf=is_fixed) if Dated in type(node).__mro__]

"""A body's gravity with any other forces."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg import _checks
from jaxfg.forces._force import Force, closed
from jaxfg.forces._geopotential import Geopotential
from jaxfg.frames._epoch import Epoch, checked_epoch
from jaxfg.frames._sky import Sky, Surroundings, sky
from jaxfg.frames._transform import DEFAULT_SPAN, checked_span
from jaxfg.propagation._model import Perturbed
from jaxfg.propagation._pytrees import as_pytree
from jaxfg.series._body import Body, earth


def _checked(given: Iterable[Any]) -> tuple[Any, ...]:
    forces = tuple(given)
    for force in forces:
        if isinstance(force, type) or not (isinstance(force, Force) or callable(force)):
            raise TypeError(f"A force is an instance, such as forces.Sun(), or a function, not {force!r}.")
    if sum(isinstance(force, Geopotential) for force in forces) > 1:
        raise ValueError("A model can have only one Geopotential: two would count the field twice.")
    return tuple(map(as_pytree, forces))


class ForceModel(Perturbed):
    """The Earth's gravity and other forces, for states in GCRF.

    Args:
        epoch: The instant of time zero. Another epoch causes no new compilation.
        forces: Forces from `jaxfg.forces`, and functions or Equinox modules `f(t, state)` that
            return a `(3,)` acceleration in km/s^2. They are kept, in order, as `forces`.
        body: What the series follows exactly. By default the Earth with J2, or the central term
            and J2 of a `Geopotential`. A `Geopotential` replaces the body's zonals.
        span: The times to prepare tables for: an end time or `(t_min, t_max)`, 30 days either
            way by default. Other times are an error, or `INVALID` if they are traced.
    """

    body: Body
    forces: tuple[Any, ...]
    _sky: Sky
    _span: Array
    _zero: Array

    def __init__(
        self,
        epoch: Epoch,
        forces: Iterable[Force | Callable[[Array, Array], Array]] = (),
        *,
        body: Body | None = None,
        span: Any = DEFAULT_SPAN,
    ) -> None:
        self.forces = _checked(forces)
        fields = [force for force in self.forces if isinstance(force, Geopotential)]
        if not isinstance(body, Body | None):
            raise TypeError(f"body must be a Body, such as jaxfg.earth(), not {body!r}.")
        self.body = body if body is not None else fields[0]._body() if fields else earth()
        first, last = checked_span(span)
        ends = min(first, 0.0), max(last, 0.0)
        self._sky = sky(checked_epoch(epoch), *ends)
        self._span, self._zero = _checks.numbers_of("span", ends), _checks.scalar("zero", 0.0)

    def acceleration(self, t: ArrayLike, state: ArrayLike) -> Array:
        """The whole acceleration `(..., 3)` in km/s^2, at times `(...)` and states `(..., 6)`."""
        t = _checks.numbers_of("t", t)
        self._check_times(t)
        return self._closed()._acceleration(t, _checks.vectors("state", state, 6))

    @eqx.filter_jit
    def _acceleration(self, t: Array, state: Array) -> Array:
        def one(t: Array, state: Array) -> Array:
            after = (self._breaks() <= t).astype(state.dtype)
            total = self.body.acceleration(t, state) + self._perturbation(self._surroundings(t), state, after)
            return jnp.where(self._usable(t), total, jnp.nan)

        return jnp.vectorize(one, signature="(),(6)->(3)")(t.astype(state.dtype), state)

    def shifted(self, seconds: ArrayLike) -> Self:
        """The model for a state `seconds` later. Its forces still count time from the epoch."""
        return eqx.tree_at(lambda model: model._zero, self, self._zero + seconds)

    def plus(self, *forces: Force | Callable[[Array, Array], Array]) -> Self:
        """The model with more forces after its own."""
        return self._with_forces(_checked(self.forces + forces))

    def _built_in(self) -> list[Force]:
        return [force for force in self.forces if isinstance(force, Force)]

    def _surroundings(self, t: Array) -> Surroundings:
        return self._sky(t + self._zero)

    def _perturbation(self, surroundings: Surroundings, state: Array, after: Array) -> Array:
        total = jnp.zeros(3, state.dtype)
        for force in self.forces:
            if isinstance(force, Force):
                count = len(force._breaks())
                pull, after = force._pull(surroundings, self.body, state, after[:count]), after[count:]
            else:
                pull = force(surroundings.t, state)
            total += jnp.asarray(pull, state.dtype)
        return total

    def _breaks(self) -> Array:
        times = [t for force in self._built_in() for t in force._breaks()]
        return jnp.array(times, self._zero.dtype) - self._zero

    def _switches(self, t: Array, state: Array) -> Array:
        around = self._surroundings(t)
        return jnp.array(
            [g for force in self._built_in() for g in force._switches(around, self.body, state)], t.dtype
        )

    def _usable(self, times: Array) -> Array:
        reached = jnp.append(times, 0) + self._zero
        slack = 4 * jnp.finfo(reached.dtype).eps * jnp.max(abs(self._span))
        covered = jnp.all((self._span[0] - slack <= reached) & (reached <= self._span[1] + slack))
        return covered & jnp.all(jnp.array([force._usable() for force in self._built_in()], bool))

    def _check_times(self, times: Any) -> None:
        if not _checks.is_traced((times, self._span, self._zero)):
            first, last = np.asarray(self._span) - np.asarray(self._zero)
            if np.any((np.asarray(times) < first - 1e-6) | (np.asarray(times) > last + 1e-6)):
                raise ValueError(
                    f"The force model's tables run from {first:.0f} to {last:.0f} s, and the times from "
                    f"{np.nanmin(times):.0f} to {np.nanmax(times):.0f} s. Build it with a wider `span`."
                )

    def _prepared(self) -> Self:
        return self._with_forces(tuple(f._prepared() if isinstance(f, Force) else f for f in self.forces))

    def _closed(self) -> Self:
        forces = tuple(
            force._closed()
            if isinstance(force, Force)
            else closed(force, [(), (6,)], (3,), "A force f(t, state)")
            for force in self.forces
        )
        return self._with_forces(forces)

    def _with_forces(self, forces: tuple[Any, ...]) -> Self:
        model = object.__new__(type(self))
        for field in dataclasses.fields(self):
            object.__setattr__(
                model, field.name, forces if field.name == "forces" else getattr(self, field.name)
            )
        return model

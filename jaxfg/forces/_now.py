"""What a force may read at one instant."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxfg._interface import EARTH_CENTRE, Centre
from jaxfg._tracing import replaced
from jaxfg.bodies import Body
from jaxfg.forces._shadow import shadow_by_zones, sunlight, sunlight_by_zones
from jaxfg.frames import Environment
from jaxfg.functions import Traced, prepared, shaped
from jaxfg.propagation import Layout

# The places of some of its leaves, in a model with a date.
STATE, SHADOW, TO_FIXED, DATED = 1, 2, 3, frozenset([2, 3, 4, 5])


class Now(eqx.Module):
    """The argument of a `Force`. Vectors are in the model's inertial frame, and positions in km from its centre.

    Attributes:
        t: Seconds from the model's epoch, even in a model that was `shifted`.
        body: The model's `Body`.
    """

    t: Array
    _variables: Array  # The state, and any extra variables.
    _shadow: Array | None  # For a traced function, which would otherwise find the switches within `sunlight`.
    _to_fixed: Array | None
    _sun: Array | None
    _partner: Array | None
    body: Body
    _initial_mass: Any
    _sides: Array | None  # A flag for each of a built-in force's jump times, or the modes of its functions.
    _layout: Layout | None = eqx.field(static=True)
    _centre: Centre = eqx.field(static=True)
    _has_zones: bool = eqx.field(static=True, default=False)

    @property
    def state(self) -> Array:
        """`(6,)`, km and km/s."""
        return self._variables[..., :6]

    @property
    def extra(self) -> Any:
        """The extra variables, in the form that they were given."""
        if self._layout is None:
            raise ValueError("A force reads now.extra, and no extra= was given.")
        return self._layout.split(self._variables[..., 6:])

    @property
    def sun(self) -> Array:
        """The Sun's position. Like all that follows, it needs a model with an epoch."""
        return self._dated("sun", self._sun)

    @property
    def moon(self) -> Array:
        """The Moon's position."""
        partner = self._dated("moon", self._partner)
        return partner if self._centre == EARTH_CENTRE else jnp.zeros_like(partner)

    @property
    def earth(self) -> Array:
        """The Earth's position."""
        partner = self._dated("earth", self._partner)
        return jnp.zeros_like(partner) if self._centre == EARTH_CENTRE else partner

    @property
    def to_fixed(self) -> Array:
        """The `(3, 3)` rotation to ITRF, or to the Moon's principal axes."""
        return self._dated("to_fixed", self._to_fixed)

    @property
    def sunlight(self) -> Array:
        """The share of the Sun's disc that the central body leaves in view. Steps end at the shadow's edges."""
        sun = self._dated("sunlight", self._sun)
        if self._shadow is None:
            return sunlight(sun, self.body.radius, self.state[:3])
        return sunlight_by_zones(self._shadow) if self._has_zones else self._shadow[0]

    def _dated(self, name: str, value: Array | None) -> Array:
        if value is None:
            raise ValueError(f"A force reads now.{name}, which needs a date. Give the model an epoch.")
        return value

    @property
    def _environment(self) -> Environment:
        return Environment(self.t, self._to_fixed, self._sun, self._partner, self._centre)  # type: ignore[arg-type]

    @property
    def _mass(self) -> Any:
        """None unless it is among the extra variables."""
        index = self._layout and self._layout.mass
        return None if index is None else self._variables[..., 6 + index]  # type: ignore[operator]

    def _by_mass(self, area_to_mass: Array) -> Array:
        """An area over the initial mass, as one over the present mass."""
        return area_to_mass if self._mass is None else area_to_mass * (self._initial_mass / self._mass)

    def _passed(self, times: list[Array]) -> Array:
        """A flag for each of a force's jump times. Within a user's force they are comparisons like its own."""
        if self._sides is not None:
            return self._sides
        return (self.t >= jnp.hstack(times)).astype(self.t.dtype)

    def _called(self, function: Any, *args: Any) -> Array:
        """`function(*args)`, with the switches of a traced one held in the modes of `_sides`."""
        if type(function) is not Traced or self._sides is None:
            return function(*args)
        return function.read(args, self._sides if len(self._sides) else None).results[0]

    def _nodes(self) -> dict[str, Any]:
        """What differs between the nodes of a step. A `Now` for all of them has a leading axis there."""
        return {name: getattr(self, name) for name in ("t", "_variables", "_to_fixed", "_sun", "_partner")}

    def _each(self, function: Callable[[Self], Any]) -> Any:
        return jax.vmap(lambda node: function(replaced(self, **node)))(self._nodes())

    def _as_only_node(self) -> Self:
        return replaced(self, **jax.tree.map(lambda x: x[None], self._nodes()))


class FunctionOfNow(eqx.Module):
    """A user's function of `now`, once it is traced."""

    traced: Traced
    is_dated: bool = eqx.field(static=True)
    has_zones: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, function: Any, example: Now, result: Any, what: str, call: Callable[[Any, Now], Array]
    ) -> "FunctionOfNow":
        """`example` has the shapes of a `now`. The other arguments are those of `prepared`."""
        is_dated, steady = (
            example._sun is not None,
            len(jax.tree.leaves((example.body, example._initial_mass))),
        )
        example = replaced(example, _shadow=shaped((4,), dtype=example.t.dtype)[0] if is_dated else None)
        plain = cls(prepared(function, [example], result, what, call, steady), is_dated, False)
        if not is_dated or not any(SHADOW in site.sources for site in plain.traced.program.plan.sites):
            return plain
        # `sunlight > 0` changes where the sunlight comes to rest, which only the zones' own edges can show.
        example = replaced(example, _has_zones=True)
        return cls(prepared(function, [example], result, what, call, steady), is_dated, True)

    def reads(self, *places: int) -> bool:
        """Whether it depends on any of these leaves of a dated `now`."""
        return self.is_dated and not self.traced.program.plan.results[0].sources.isdisjoint(places)

    def argument(self, now: Now) -> Now:
        shadow = jnp.zeros(4, now.t.dtype) if self.is_dated else None
        if self.reads(SHADOW):
            shadow = shadow_by_zones(now.sun, now.body.radius, now.state[:3])
        undated = {} if self.is_dated else dict.fromkeys(["_to_fixed", "_sun", "_partner"])
        return replaced(now, _shadow=shadow, _sides=None, _has_zones=self.has_zones, **undated)

    def __call__(self, now: Now) -> Array:
        return now._called(self.traced, self.argument(now))

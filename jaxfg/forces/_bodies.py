"""The gravity of third bodies, directly and through the tides that they raise."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg._interface import CENTRES, EARTH_CENTRE, MOON_CENTRE, Centre, checks, hints
from jaxfg._tracing import as_pytree, replaced
from jaxfg.forces._force import BuiltIn
from jaxfg.forces._now import Now
from jaxfg.frames import (
    DEFAULT_SPAN,
    MOON_MU,
    SUN_MU,
    Dated,
    Environment,
    Epoch,
    Source,
    Table,
    body_positions,
    checked_epoch,
    checked_span,
)
from jaxfg.functions import Traced, prepared, shaped

# km^3/s^2, with their moons, from JPL's DE440.
_PLANET_MU = {
    "Mercury": 22031.868551, "Venus": 324858.592, "Mars": 42828.375816, "Jupiter": 126712764.1,
    "Saturn": 37940584.8418, "Uranus": 5794556.4, "Neptune": 6836527.10058,
}  # fmt: skip
# By the centre, in km: the mean radius of its partner, and the least and the greatest distance of any point of that.
PARTNERS = {EARTH_CENTRE: (1737.4, (354000.0, 409000.0)), MOON_CENTRE: (6378.137, (349000.0, 414000.0))}
_SOFTEST_MOON = 0.1  # A larger Love number is the Earth's, given by mistake.


def _tidal(mu: Array, source: Array, r: Array) -> Array:
    """The acceleration of the satellite less that of the central body, in Battin's form, which does not cancel."""
    q = jnp.sum(r * (r - 2 * source)) / jnp.sum(source**2)
    growth = q * (3 + 3 * q + q * q) / (1 + (1 + q) * jnp.sqrt(1 + q))
    return -mu / jnp.linalg.norm(r - source) ** 3 * (r + growth * source)


class Sun(BuiltIn):
    """The Sun's third-body gravity, with `mu` in km^3/s^2."""

    mu: Array

    def __init__(self, mu: ArrayLike = SUN_MU) -> None:
        self.mu = checks.scalar("mu", mu)

    def __call__(self, now: Now) -> Array:
        return _tidal(self.mu, now.sun, now.state[:3])

    def _centres(self) -> tuple[Centre, ...]:
        return EARTH_CENTRE, MOON_CENTRE


class Moon(BuiltIn):
    """The Moon's third-body gravity, with `mu` in km^3/s^2."""

    mu: Array

    def __init__(self, mu: ArrayLike = MOON_MU) -> None:
        self.mu = checks.scalar("mu", mu)

    def __call__(self, now: Now) -> Array:
        return _tidal(self.mu, now.moon, now.state[:3])


class Earth(BuiltIn):
    """The Earth's third-body gravity in a model about the Moon, with `mu` in km^3/s^2. It is a point mass."""

    mu: Array

    def __init__(self, mu: ArrayLike = EARTH_CENTRE.mu) -> None:
        self.mu = checks.scalar("mu", mu)

    def __call__(self, now: Now) -> Array:
        return _tidal(self.mu, now.earth, now.state[:3])

    def _centres(self) -> tuple[Centre, ...]:
        return (MOON_CENTRE,)


class ThirdBody(BuiltIn):
    """The third-body gravity of any point mass.

    Args:
        mu: km^3/s^2.
        position: A JAX function of the seconds from the epoch, that gives its `(3,)` km from the central body.
    """

    mu: Array
    position: Any

    def __init__(self, mu: ArrayLike, position: Callable[[Array], ArrayLike]) -> None:
        if not callable(position):
            raise TypeError(f"position must be a function of the time, not {position!r}.")
        self.mu, self.position = checks.scalar("mu", mu), as_pytree(position)

    def __call__(self, now: Now) -> Array:
        return _tidal(self.mu, jnp.asarray(now._called(self.position, now.t), now.state.dtype), now.state[:3])

    def _centres(self) -> None:
        return None

    def _traced(self, example: Now) -> Self:
        return replaced(
            self,
            position=prepared(
                self.position, shaped((), dtype=example.t.dtype), (3,), "A third body's position"
            ),
        )

    def _functions(self) -> list[Traced]:
        return [self.position] if type(self.position) is Traced else []

    def _arguments(self, now: Now) -> list[tuple[Any, ...]]:
        return [(now.t,)]


class _Positions(Dated):
    table: Table

    def __init__(
        self, names: tuple[str, ...], epoch: Epoch, span: tuple[float, float], ephemeris: Source
    ) -> None:
        super().__init__(epoch, span)
        self.table = Table.of(lambda times: body_positions(names, epoch, times, ephemeris), *span)


class Planets(BuiltIn):
    """The third-body gravity of planets, whose `mu` is `(N,)` in km^3/s^2.

    Args:
        epoch: That of the `ForceModel`; so are `span` and `ephemeris`.
        names: Of any from Mercury to Neptune. The others have a hundredth of the effect of these two.
    """

    mu: Array
    _positions: _Positions

    def __init__(
        self,
        epoch: Epoch,
        names: Sequence[str] = ("Venus", "Jupiter"),
        *,
        span: Any = DEFAULT_SPAN,
        ephemeris: Source = None,
    ) -> None:
        names = tuple(str(name).title() for name in ([names] if isinstance(names, str) else names))
        if not names or len(set(names) & set(_PLANET_MU)) < len(names):
            raise ValueError(f"names must be some of {', '.join(_PLANET_MU)}, each once, not {names}.")
        self.mu = checks.numbers_of("mu", [_PLANET_MU[name] for name in names])
        self._positions = _Positions(names, checked_epoch(epoch), checked_span(span), ephemeris)

    def __call__(self, now: Now) -> Array:
        return self._at_nodes(now._as_only_node())[0]

    def _at_nodes(self, now: Now) -> Array:
        environment, states = now._environment, now.state
        sources = self._positions.table.at(environment.t).reshape(len(states), -1, 3)
        if environment.centre == MOON_CENTRE:  # The table is geocentric.
            sources += environment.partner[:, None]
        tidal = jax.vmap(_tidal, (None, 0, 0))
        return sum(
            (tidal(mu, sources[:, i], states[:, :3]) for i, mu in enumerate(self.mu)),
            jnp.zeros((), states.dtype),
        )

    def _centres(self) -> tuple[Centre, ...]:
        return EARTH_CENTRE, MOON_CENTRE


class SolidTides(BuiltIn):
    """The degree-2 tides of an elastic central body with Love number `k2`. Use it with a tide-free field.

    The default is the Earth's, and the Moon's is 0.02427.
    """

    k2: Array

    def __init__(self, k2: ArrayLike = 0.3) -> None:
        self.k2 = checks.scalar("k2", k2)

    def __call__(self, now: Now) -> Array:
        return self.k2 * elastic_tides(now._environment, now.body.radius, now.state[:3])

    def _centres(self) -> tuple[Centre, ...]:
        is_too_soft = (k2 := hints.known(self.k2)) is not None and np.any(k2 > _SOFTEST_MOON)
        return (EARTH_CENTRE,) if is_too_soft else (EARTH_CENTRE, MOON_CENTRE)


def elastic_tides(environment: Environment, radius: ArrayLike, position: Array) -> Array:
    """The acceleration from the bulges of degree 2, for a Love number of 1."""
    r = jnp.linalg.norm(position)
    up, total = position / r, jnp.zeros(3, position.dtype)
    for mu, source in (
        (SUN_MU, environment.sun),
        (CENTRES[environment.centre.partner].mu, environment.partner),
    ):
        distance = jnp.linalg.norm(source)
        cosine = jnp.sum(up * source) / distance
        total += mu / distance**3 * ((3 - 15 * cosine**2) * up + 6 * cosine * source / distance)
    return radius / 2 * (radius / r) ** 4 * total

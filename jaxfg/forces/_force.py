"""The interface of every force, and what jaxfg's own forces say about themselves beside it."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxfg._interface import EARTH_CENTRE, Centre
from jaxfg._tracing import Module
from jaxfg.forces._now import Now
from jaxfg.functions import Traced


class Force(Module):
    """The base class of forces. It is an Equinox module, whose array fields can be differentiated and fitted.

    A subclass defines `__call__`, or `rates`, or both. It is traced at each call, so a changed setting is seen, and its
    jumps are found as those of a plain function are.
    """

    def __call__(self, now: Now) -> Array:
        """The `(3,)` acceleration in km/s^2, in the model's inertial frame."""
        return jnp.zeros(3, now.t.dtype)

    def rates(self, now: Now) -> Any:
        """The derivatives by time of the extra variables: an array like them, or a dict of those that it drives.

        The rates of all forces add.
        """
        return None

    def _limits(self, now: Now) -> list[Array]:
        """Values that must stay above zero, or else the member fails."""
        return []


class BuiltIn(Force):
    """A force that is trusted to name its own jumps and kinks, and so need not be traced and searched.

    A user's subclass of one is not trusted. See `is_trusted`.
    """

    def _at_nodes(self, now: Now) -> Array:
        """The `(M, 3)` accelerations at all the nodes of one step."""
        return now._each(self)

    def _is_a_field(self) -> bool:
        """Whether it is gravity in spherical harmonics, which is rough but has no jumps."""
        return False

    def _rotates_with_centre(self) -> bool:
        return self._is_a_field()

    def _jump_times(self) -> list[Array]:
        return []

    def _feels_shadow(self) -> bool:
        return False

    def _has_kinks(self) -> bool:
        """Whether it has `_kinks` of its own, beside the shadow's."""
        return False

    def _kinks(self, now: Now) -> Array:
        """Smooth values that change sign where it has a kink."""
        raise NotImplementedError("A force that has kinks says where.")

    def _centres(self) -> tuple[Centre, ...] | None:
        """The bodies about which it makes sense, or None for any."""
        return (EARTH_CENTRE,)

    def _needs_date(self) -> bool:
        """One that is tied to a centre uses its rotation, or the Sun or the Moon."""
        return self._centres() is not None

    def _usable(self) -> Array | bool:
        return True

    def _prepared(self) -> "BuiltIn":
        return self

    def _traced(self, example: Now) -> Self:
        """The force with any function of the user's in it traced. `example` has the shapes of a `now`."""
        return self

    def _functions(self) -> list[Traced]:
        """The traced functions whose switches are held."""
        return []

    def _arguments(self, now: Now) -> list[tuple[Any, ...]]:
        """Those of each of these functions."""
        raise NotImplementedError("A force with functions defines their arguments.")


def is_trusted(force: Any) -> bool:
    return isinstance(force, BuiltIn) and type(force).__module__.startswith(f"{__package__}.")

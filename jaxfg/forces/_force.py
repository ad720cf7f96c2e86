"""What a `ForceModel` asks of a built-in force."""

from typing import Any, Self

import jax
from jax import Array

from jaxfg._interface import EARTH_CENTRE, Centre
from jaxfg._tracing import Module
from jaxfg.bodies import Body
from jaxfg.frames import Environment
from jaxfg.functions import Traced


class Force(Module):
    """A built-in force."""

    def _acceleration(self, environment: Environment, body: Body, state: Array, sides: Array) -> Array:
        """The `(3,)` acceleration in GCRF. `sides` has a flag for each of its jump times, or its function's modes."""
        raise NotImplementedError("A force defines either _acceleration or _accelerations.")

    def _accelerations(self, environment: Environment, body: Body, states: Array, sides: Array) -> Array:
        """The `(M, 3)` accelerations at the nodes of one step."""
        return jax.vmap(lambda environment, state: self._acceleration(environment, body, state, sides))(
            environment, states
        )

    def _is_a_field(self) -> bool:
        """Whether it is gravity in spherical harmonics, which is rough but has no jumps."""
        return False

    def _rotates_with_centre(self) -> bool:
        return self._is_a_field()

    def _jump_times(self) -> list[Array]:
        return []

    def _feels_shadow(self) -> bool:
        return False

    def _centres(self) -> tuple[Centre, ...] | None:
        """The bodies about which it makes sense, or None for any."""
        return (EARTH_CENTRE,)

    def _needs_date(self) -> bool:
        """One that is tied to a centre uses its rotation, or the Sun or the Moon."""
        return self._centres() is not None

    def _usable(self) -> Array | bool:
        return True

    def _prepared(self) -> "Force":
        return self

    def _traced(self, dtype: Any) -> Self:
        """The force with any function of the user's in it traced."""
        return self

    def _function(self) -> Traced | None:
        """The traced function whose switches are held, if it has one."""
        return None

    def _arguments(self, environment: Environment, state: Array) -> tuple[Array, ...]:
        """Those of that function."""
        raise NotImplementedError("A force with a function defines its arguments.")

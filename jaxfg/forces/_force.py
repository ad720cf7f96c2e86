"""What a `ForceModel` asks of a built-in force."""

from typing import Self

import equinox as eqx
import jax
from jax import Array

from jaxfg._backend import Inspection
from jaxfg.bodies import Body
from jaxfg.frames import Surroundings


class Force(eqx.Module):
    """A built-in force."""

    def _pull(self, around: Surroundings, body: Body, state: Array, after: Array) -> Array:
        """The `(3,)` acceleration in GCRF. `after` has a flag for each of this force's breaks."""
        raise NotImplementedError("A force defines either _pull or _pulls.")

    def _pulls(self, around: Surroundings, body: Body, states: Array, after: Array) -> Array:
        """The `(M, 3)` accelerations at the nodes of one step."""
        return jax.vmap(lambda around, state: self._pull(around, body, state, after))(around, states)

    def _is_a_field(self) -> bool:
        """Whether it is gravity in spherical harmonics, which is rough but has no jumps."""
        return False

    def _turns_with_earth(self) -> bool:
        return self._is_a_field()

    def _breaks(self) -> list[Array]:
        return []

    def _feels_shadow(self) -> bool:
        return False

    def _is_the_earths(self) -> bool:
        """Whether it only makes sense in orbit about the Earth."""
        return True

    def _usable(self) -> Array | bool:
        return True

    def _prepared(self) -> "Force":
        return self

    def _closed(self) -> tuple[Self, Inspection | None]:
        """The force with any function of the user's in it `closed`, and what that showed."""
        return self, None

"""How a user's extra variables lie in the vector that is propagated, after the six numbers of the state."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfg._interface import checks, hints

MASS = "mass"


class Layout(NamedTuple):
    """The sorted `keys` of a dict, or None for a plain array, and each one's shape for one member."""

    keys: tuple[str, ...] | None
    shapes: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def slices(self) -> list[slice]:
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return [*map(slice, ends, ends[1:])]

    @property
    def mass(self) -> int | None:
        """The index of the mass among the extra variables."""
        return self.slices[self.keys.index(MASS)].start if self.keys and MASS in self.keys else None

    def split(self, flat: Array) -> Any:
        """From `(..., size)` to the form that the user gave."""
        pairs = zip(self.slices, self.shapes, strict=True)
        arrays = [flat[..., own].reshape(flat.shape[:-1] + shape) for own, shape in pairs]
        return arrays[0] if self.keys is None else dict(zip(self.keys, arrays, strict=True))

    def joined(self, extra: Any, batch: tuple[int, ...]) -> Array:
        """The inverse of `split`."""
        arrays = [extra] if self.keys is None else [extra[key] for key in self.keys]
        return jnp.concatenate(
            [x.reshape(*batch, math.prod(own)) for x, own in zip(arrays, self.shapes, strict=True)], -1
        )

    def rates(self, given: Any, owner: str, dtype: Any) -> Array:
        """`(size,)`, from what the `rates` of the force `owner` returned."""
        if isinstance(given, Mapping) != (self.keys is not None):
            form = "an array" if self.keys is None else f"a dict with the keys {list(self.keys)}"
            raise ValueError(f"extra is {form}, and {owner}.rates returns a {type(given).__name__}.")
        if unknown := [key for key in given if key not in self.keys] if self.keys else []:
            raise ValueError(
                f"{owner}.rates drives {unknown[0]!r}, which was not given. extra has {list(self.keys or ())}."
            )
        parts = []
        for key, shape in zip(self.keys or [None], self.shapes, strict=True):
            rate = jnp.asarray(given if key is None else given.get(key, np.zeros(shape)), dtype)
            if rate.shape != shape and not rate.size == math.prod(shape) == 1:
                name = "extra" if key is None else repr(key)
                raise ValueError(
                    f"{owner}.rates gives shape {rate.shape} for {name}, which has shape {shape}."
                )
            parts.append(rate.ravel())
        return jnp.concatenate(parts)


def with_extra(state: Array, extra: Any) -> tuple[Array, Layout | None]:
    """The `(..., 6 + K)` states and extra variables, from a user's arguments."""
    if extra is None:
        return state, None
    batch, keys = state.shape[:-1], None
    if isinstance(extra, Mapping):
        if not extra or not all(isinstance(key, str) for key in extra):
            raise ValueError(f"extra needs names as its keys, and one at least, not {list(extra)}.")
        keys = tuple(sorted(extra))
        arrays = [checks.numbers_of(f"extra[{key!r}]", extra[key]) for key in keys]
        # An entry that starts with the states' own axes has a value for each member. Any other is shared.
        shapes = [x.shape[len(batch) :] if x.shape[: len(batch)] == batch else x.shape for x in arrays]
    else:
        arrays = [checks.numbers_of("extra", extra)]
        shapes = [arrays[0].shape[-1:]]
        if arrays[0].shape[:-1] not in ((), batch):
            raise ValueError(f"extra needs shape (K,) or {batch} + (K,), not {arrays[0].shape}.")
    layout = Layout(keys, tuple(shapes))
    if not all(map(math.prod, shapes)):
        raise ValueError("extra has an array with no numbers in it.")
    if keys and MASS in keys:
        _check_mass(arrays[keys.index(MASS)], shapes[keys.index(MASS)], batch)
    xp: Any = np if all(isinstance(x, np.ndarray) for x in (state, *arrays)) else jnp
    pairs = zip(arrays, shapes, strict=True)
    columns = [xp.broadcast_to(x, batch + own).reshape(*batch, math.prod(own)) for x, own in pairs]
    return xp.concatenate([state, *columns], axis=-1), layout


def _check_mass(mass: Array, own: tuple[int, ...], batch: tuple[int, ...]) -> None:
    if math.prod(own) != 1:
        raise ValueError(
            f"The mass must be one number, or one for each of {batch} states, not shape {mass.shape}."
        )
    if (known := hints.known(mass)) is not None and np.any(known <= 0):
        raise ValueError(f"The mass must be above zero, in kg, not {np.min(known):g}.")

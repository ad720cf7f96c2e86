"""Whether some forces belong together in one model."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfg._interface import EARTH_CENTRE, Centre, checks, hints
from jaxfg._tracing import as_pytree, is_fixed
from jaxfg.bodies import Body
from jaxfg.forces._bodies import Earth, SolidTides
from jaxfg.forces._force import BuiltIn, Force
from jaxfg.forces._geopotential import Geopotential
from jaxfg.forces._piecewise import innermost
from jaxfg.forces._tides import Tides
from jaxfg.frames import DAY, Dated


def checked_forces(given: Iterable[Any]) -> tuple[Any, ...]:
    forces = tuple(given)
    for force in forces:
        if isinstance(force, type) or not callable(force):
            raise TypeError(f"A force is an instance, such as forces.Sun(), or a function, not {force!r}.")
        if isinstance(force, Force) and (type(force).__call__, type(force).rates) == (
            Force.__call__,
            Force.rates,
        ):
            raise TypeError(
                f"{type(force).__name__} defines neither __call__(self, now) nor rates(self, now)."
            )
    if sum(isinstance(force, Geopotential) for force in forces) > 1:
        raise ValueError("A model can have only one Geopotential: two would count the field twice.")
    if sum(isinstance(f, SolidTides) or (isinstance(f, Tides) and f._is_solid) for f in forces) > 1:
        raise ValueError("This model counts the solid tides twice. Keep one of Tides and SolidTides.")
    return tuple(map(as_pytree, forces))


def check_centre(forces: Iterable[Any], centre: Centre, body: Body, has_date: bool) -> None:
    built_in = [force for force in map(innermost, forces) if isinstance(force, BuiltIn)]
    if not has_date and (dated := [type(force).__name__ for force in built_in if force._needs_date()]):
        raise ValueError(f"These forces need a date, so give the model an epoch: {', '.join(dated)}.")
    tied = [force for force in built_in if force._centres() is not None]
    misplaced = [force for force in tied if centre not in (force._centres() or ())]
    is_other_body = not hints.is_mu_of(centre, body.mu)
    if centre == EARTH_CENTRE and not any(isinstance(force, Earth) for force in misplaced):
        if misplaced or (tied and is_other_body):
            raise ValueError(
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


def shared_span(span: Any, own: Dated | None, forces: Any) -> Any:
    """The times that the `span` of a model's `own` tables and these forces' all cover."""
    for table in tables_of(forces):
        origins = hints.known(table.origin), own and hints.known(own.origin)
        if origins[0] is not None and origins[1] is not None and abs(origins[0] - origins[1]) * DAY > 1e-3:
            raise ValueError(
                f"A force or a density was made for an epoch {(origins[0] - origins[1]) * DAY:+g} s from the "
                "model's. Give them one epoch, and use ForceModel.shifted to start at another time."
            )
        xp: Any = jnp if checks.is_traced((span, table.span)) else np
        span = xp.clip(span, table.span[0], table.span[1])
    return span


def tables_of(forces: Any) -> list[Dated]:
    return [node for node in jax.tree.leaves(forces, is_leaf=is_fixed) if Dated in type(node).__mro__]

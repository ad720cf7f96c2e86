"""The bodies that a model can be centred on, and the guard on whatever only makes sense about one of them."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import NamedTuple


class Centre(NamedTuple):
    """A central body.

    Attributes:
        mu: km^3/s^2, from JPL's DE430.
        radius: km, of its gravity field and of its shadow.
        partner: The name of the other of the Earth and the Moon.
        inertial_frame: That of the states about it.
    """

    name: str
    mu: float
    radius: float
    partner: str
    inertial_frame: str


EARTH_CENTRE = Centre("Earth", 398600.435436, 6378.137, "Moon", "GCRF")
MOON_CENTRE = Centre("Moon", 4902.800066, 1738.0, "Earth", "MOON_ICRF")
CENTRES = {centre.name: centre for centre in (EARTH_CENTRE, MOON_CENTRE)}
_of_states = contextvars.ContextVar[Centre | None]("centre", default=None)


def checked_centre(name: object) -> Centre:
    if not isinstance(name, str) or name.title() not in CENTRES:
        raise ValueError(
            f"centre must be 'Earth' or 'Moon', not {name!r}. For another body, leave it out, and use a "
            "Geopotential with a rotation of its own and ThirdBody."
        )
    return CENTRES[name.title()]


def centre_of_frame(frame: str | None) -> Centre:
    return MOON_CENTRE if frame and frame.startswith("MOON") else EARTH_CENTRE


@contextlib.contextmanager
def states_about(centre: Centre | None) -> Iterator[None]:
    """Within this, a user's function is traced with states about `centre`, if that is known."""
    token = _of_states.set(centre)
    try:
        yield
    finally:
        _of_states.reset(token)


def is_about(centre: Centre) -> bool:
    return _of_states.get() == centre


def require(centre: Centre, what: str) -> None:
    """Raise if the function that is being traced is to be given states about another centre."""
    given = _of_states.get()
    if given is not None and given != centre:
        raise ValueError(
            f"{what} is for states about the {centre.name}, and this model is about the {given.name}."
        )

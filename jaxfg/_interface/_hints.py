"""Checks for likely mistakes in units. They read only values on the host, so compiled code pays nothing."""

import sys
import warnings
from typing import Any

import jax
import numpy as np

from jaxfg._interface import _checks as checks
from jaxfg._interface._centres import EARTH_CENTRE, Centre

# No orbit is this many times faster than escape from the surface, or this many radii from a planet.
_TOO_FAST, _TOO_FAR = 30.0, 950.0


def warn(message: str) -> None:
    """Warn at the line of the user's program that called jaxfg."""
    frame: Any = sys._getframe(1)
    level = 2
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ("jaxfg", "jax", "equinox"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def known(value: Any) -> np.ndarray | None:
    """`value`, if it can be read now at no cost."""
    if checks.is_traced(value):
        return None
    if isinstance(value, jax.Array) and [device.platform for device in value.devices()] != ["cpu"]:
        return None
    return np.asarray(value)


def is_mu_of(centre: Centre, mu: Any) -> bool:
    """False only if `mu` is known, and is another body's."""
    return (value := known(mu)) is None or bool(np.all(abs(value / centre.mu - 1) < 0.01))


def is_earth(mu: Any) -> bool:
    return is_mu_of(EARTH_CENTRE, mu)


def check_precision(state: Any, dtype: Any) -> None:
    if state.dtype.itemsize < np.dtype(dtype).itemsize:
        warn(
            f"The state is {state.dtype}, so it has been rounded: in low orbit that is about 100 m after a "
            "day. Make it in float64, after jaxfg.configure(), or pass dtype=jnp.float32 if that is meant."
        )


def check_state(state: Any, mu: Any, radius: Any) -> None:
    """Warn if `(..., 6)` states about a body look like metres."""
    state, mu, radius = known(state), known(mu), known(radius)
    if state is None or mu is None or radius is None or not (state.size and radius > 0 and mu > 0):
        return
    rows = np.nan_to_num(abs(state.reshape(-1, 6)), posinf=0)
    is_fast = (rows[:, 3:] > _TOO_FAST * (2 * float(mu) / float(radius)) ** 0.5).any()
    is_far = (rows[:, :3] > _TOO_FAR * 0.58 * float(radius)).any() and is_earth(mu)
    if is_fast or is_far:
        part = "state" if is_fast and is_far else "velocity" if is_fast else "position"
        warn(f"The {part} looks like metres. jaxfg works in km and km/s: divide it by 1000.")


def _like_degrees(name: str, angle: np.ndarray) -> str:
    return f"{name} is {np.nanmax(abs(angle)):g}, which looks like degrees. Convert it with numpy.radians."


def check_angle(name: str, value: Any, most: float) -> None:
    """Raise if an angle is beyond `most` radians."""
    if (angle := known(value)) is not None and np.any(abs(angle) > most * (1 + 1e-6)):
        raise ValueError(_like_degrees(name, angle))


def check_round_angle(name: str, value: Any) -> None:
    """Warn if angles that may have any size are beyond a turn, within 360, and given to a few decimals."""
    angle = known(value)
    if angle is None or not 2 * np.pi * (1 + 1e-6) < np.max(abs(angle), initial=0) <= 360:
        return
    if np.allclose(angle, np.round(angle, 4), rtol=0, atol=1e-11):
        warn(_like_degrees(name, angle))


def check_length(name: str, value: Any, mu: Any) -> None:
    """Warn if the size of an orbit about the Earth looks like metres."""
    if (
        (length := known(value)) is not None
        and known(mu) is not None
        and is_earth(mu)
        and np.any(length > 6e6)
    ):
        warn(
            f"{name} is {np.nanmax(length):g}, which looks like metres. jaxfg works in km: divide it by 1000."
        )


def check_area(name: str, value: Any, coefficient: str, usual: tuple[float, float]) -> None:
    """Warn if an area for each kg is in the `usual` range of its bare coefficient."""
    if (area := known(value)) is not None and usual[0] <= area <= usual[1]:
        warn(
            f"{name}({float(area):g}) looks like {coefficient} alone. It takes {coefficient} A / m in m^2/kg, "
            "which is about 0.02 for a usual satellite: multiply by the area over the mass."
        )

"""How the solid tides move the ground, by section 7.1.1 of the IERS Conventions (2010).

The terms that are out of phase, or come from the ellipticity, are left out: together about a millimetre.
"""

from typing import Any

import numpy as np

from jaxfg.bodies import MU
from jaxfg.frames._environment import MOON_MU, SUN_MU
from jaxfg.frames._orientation import EQUATORIAL_RADIUS

_LOVE_3, _SHIDA_3 = 0.292, 0.015


def displacement(position: Any, bodies: np.ndarray, waves: np.ndarray, xp: Any = np) -> Any:
    """`(T, 3)` km in ITRF, given the Sun and the Moon `(2, T, 3)`, and the sums of the station's waves `(T, 4)`."""
    up = position / xp.linalg.norm(position)
    legendre = 1.5 * up[2] ** 2 - 0.5
    love, shida = 0.6078 - 0.0006 * legendre, 0.0847 + 0.0002 * legendre
    total = _by_frequency(up, waves, xp)
    for mu, body in zip((SUN_MU, MOON_MU), bodies, strict=True):
        parallax = EQUATORIAL_RADIUS / np.linalg.norm(body, axis=1, keepdims=True)
        toward = body * parallax / EQUATORIAL_RADIUS
        cosine = (toward @ up)[:, None]
        rise = love * (1.5 * cosine**2 - 0.5) + parallax * _LOVE_3 * (2.5 * cosine**3 - 1.5 * cosine)
        slide = 3 * shida * cosine + parallax * _SHIDA_3 * (7.5 * cosine**2 - 1.5)
        total += mu / MU * EQUATORIAL_RADIUS * parallax**3 * (rise * up + slide * (toward - cosine * up))
    return total


def _by_frequency(up: Any, waves: np.ndarray, xp: Any) -> Any:
    """Equations 7.12 and 7.13."""
    sine, cosine = up[2], xp.hypot(up[0], up[1])
    meridian = (up[0] + 1j * up[1]) / cosine
    east = xp.stack([-meridian.imag, meridian.real, 0 * sine])
    daily_rise, daily_slide = (waves[:, :2] * meridian).T
    slow_rise, slow_slide = waves[:, 2:].real.T
    upward = 2 * sine * cosine * daily_rise.imag + (1.5 * sine**2 - 0.5) * slow_rise
    northward = (cosine**2 - sine**2) * daily_slide.imag + 2 * sine * cosine * slow_slide
    return (
        xp.outer(upward, up)
        + xp.outer(sine * daily_slide.real, east)
        + xp.outer(northward, xp.cross(up, east))
    )

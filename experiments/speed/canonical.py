"""The canonical units that the peers compute in, and zonal gravity in them."""

import numpy as np

import jaxfg

LENGTH = float(jaxfg.earth().radius)
TIME = (LENGTH**3 / float(jaxfg.earth().mu)) ** 0.5
UNITS = np.array([LENGTH] * 3 + [LENGTH / TIME] * 3)


def zonal_acceleration(x, y, z, zonals):
    """Written to need few products of series, which is what heyoka's time depends on."""
    z2 = z**2
    s = x**2 + y**2 + z2
    u = s**-1.5
    if len(zonals) == 1:
        j = -1.5 * zonals[0] * u / s
        plane = j * (1 - 5 * (z2 / s)) - u
        return plane * x, plane * y, (plane + 2 * j) * z
    before, last, radial, polar = u, 3 * (z * u) / s, -u, 0.0
    for n, zonal in enumerate(zonals, 2):
        before, last = last, ((2 * n + 1) / n * (z * last) - (n + 1) / n * before) / s
        radial, polar = radial + zonal * last, polar - zonal * before
    return radial * x, radial * y, radial * z + polar

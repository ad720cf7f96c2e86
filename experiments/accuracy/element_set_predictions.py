"""How well fitted element sets predict: the default beside B* = 0 and B* fitted, on real and simulated orbits.

python -m experiments.accuracy.element_set_predictions
"""

from unittest import mock

import numpy as np

import jaxfg
from experiments.accuracy.element_sets import REAL
from experiments.orbits import DAY, data
from jaxfg import io, workflows
from jaxfg.frames import to_teme
from jaxfg.workflows.element_sets import _fit

ARCS, AHEAD = (0.5, 1, 3), (1, 3, 7)
EPOCH = jaxfg.Epoch.parse("2024-03-20")
# The height of perigee in km, the eccentricity, the inclination in degrees, and Cd A / m.
SIMULATED = {
    "300 km": (300, 0.001, 51.6, 0.004),
    "400 km": (400, 0.001, 51.6, 0.01),
    "550 km": (550, 0.001, 97.6, 0.02),
    "700 km": (700, 0.002, 65.0, 0.02),
    "GTO": (250, 0.73, 27.0, 0.01),
    "Molniya": (600, 0.74, 63.4, 0.01),
    "GEO": (35786, 2e-4, 0.05, 0.01),
}


def simulated(name, seed=0, days=10):
    """Under `precise_earth`, with the real space weather of its dates."""
    height, e, inclination, area = SIMULATED[name]
    angles, times = np.random.default_rng(seed).uniform(0, 2 * np.pi, 3), np.arange(0, days * DAY + 1, 120.0)
    state = jaxfg.from_elements(
        jaxfg.Elements((6378.137 + height) * (1 + e), e, np.radians(inclination), *angles)
    )
    model = jaxfg.precise_earth(EPOCH, 30, drag=area, span=(0.0, 10 * DAY))
    return io.Ephemeris(
        EPOCH, times, np.asarray(jaxfg.propagate(state, times, model).states)[:, :3], None, "GCRF"
    )


def real_orbits():
    for name, (path, satellite, _) in REAL.items():
        orbits = io.read_ephemeris(data(path))
        yield name, orbits[satellite] if satellite else next(iter(orbits.values()))
    (iss,) = io.read_ephemeris(data("oem/ISS.OEM_J2K_EPH.txt.gz")).values()
    coasting = iss.times < jaxfg.Epoch.parse("2024-02-23T23:00") - iss.epoch  # A reboost follows.
    yield "ISS", io.Ephemeris(iss.epoch, iss.times[coasting], iss.positions[coasting], None, iss.frame)


def errors(found, orbit, end):
    """The largest error in km in each day that ends `AHEAD` days after the arc, and NaN past the orbit's end."""
    elements = found.elements
    satellite = io.satellite_of(elements.epoch, elements._for_sgp4(), elements.bstar)
    catalogue = io.Catalogue([io.ElementSet("", "", elements.epoch, satellite)], orbit.epoch)
    truth = np.einsum("tij,tj->ti", to_teme(orbit.frame, orbit.epoch, orbit.times), orbit.positions)
    misses = np.nan_to_num(
        np.linalg.norm(catalogue.states(orbit.times)[0, :, :3] - truth, axis=1), nan=np.inf
    )
    stops = end + DAY * np.array(AHEAD)
    last = orbit.times[orbit.segments[0]][-1]
    return np.array(
        [
            misses[abs(orbit.times - t + DAY / 2) <= DAY / 2].max() if t <= last + 600 else np.nan
            for t in stops
        ]
    )


def compared(orbit, days, start=0.0):
    """The default fit, and the errors of it, of B* = 0 and of B* fitted."""
    options = {"arc": days * DAY, "start": orbit.epoch + start}
    default = workflows.fit_element_set(orbit, **options)
    plain = workflows.fit_element_set(orbit, bstar=0.0, **options)
    always = mock.patch.object(_fit, "with_best_bstar", lambda samples, plain, dragged, twin: (dragged, []))
    with always:
        fitted = workflows.fit_element_set(orbit, **options)
    return default, *(errors(found, orbit, start + days * DAY) for found in (default, plain, fitted))


def summary(orbit, days, start=0.0):
    """A cell of the table, the worst ratio to the better choice, and whether the fit has a note on B*."""
    found, default, plain, fitted = compared(orbit, days, start)
    is_unsure = any("cannot tell" in note for note in found.notes)
    cell = " / ".join(f"{km:.0f}" if km >= 10 else f"{km:.2g}" for km in default if not np.isnan(km))
    return (
        cell + f" ({'fitted' if found.has_drag else 'zero'}{', with a note' if is_unsure else ''})",
        np.nanmax(default / np.fmin(plain, fitted)),
        is_unsure,
    )


if __name__ == "__main__":
    jaxfg.configure(cache=True)
    ratios = {True: [], False: []}
    cases = [(name, orbit, 0) for name, orbit in real_orbits()]
    cases += [(name, simulated(name, seed), seed) for seed in range(5) for name in SIMULATED]
    for name, orbit, seed in cases:
        length, cells = np.ptp(orbit.times[orbit.segments[0]]) / DAY + 0.01, []
        for days in (days for days in ARCS if days + 1 <= length):
            starts = np.arange(0, length - days - 1, 0.7)[:5] if name not in SIMULATED else [0.0]
            for start in starts:
                try:
                    cell, ratio, is_unsure = summary(orbit, days, start * DAY)
                except ValueError as error:
                    cell, ratio, is_unsure = str(error), np.inf, False
                ratios[is_unsure].append(
                    (round(float(ratio), 2), name, seed, days, round(float(start), 1), cell)
                )
                cells += [cell] * int(start == 0)
        if cells and not seed:
            print(f"| {name} | {' | '.join(cells)} |", flush=True)
    for is_unsure, rows in ratios.items():
        within = sum(row[0] <= 1.5 for row in rows)
        print(
            f"{'With' if is_unsure else 'Without'} a note: {within} of {len(rows)} are within 1.5 times. The worst:"
        )
        print(*sorted(rows)[::-1][:10], sep="\n")

"""Orbits about the Moon: the integration error over seeded orbits, and Artemis II's flyby about either centre.

python -m experiments.accuracy.lunar [--orbits N] [DEGREE ...]
"""

import argparse

import numpy as np

import jaxfg
from experiments.accuracy.integration import TIGHT, TIMES, distances_mm
from experiments.orbits import DAY, data
from jaxfg import forces

EPOCH, MU, RADIUS = jaxfg.Epoch.parse("2024-03-01"), 4902.8, 1738.0
KINDS = "low", "frozen", "halo"


def seeded_orbits(count, seed=0):
    """Half are low, from 30 km up. A quarter each are elliptical frozen orbits, and near-rectilinear halos."""
    rng, kinds = np.random.default_rng(seed), np.array([0, 0, 1, 2])[np.arange(count) % 4]
    tilts = np.radians(rng.uniform(50, 65, count))
    e = np.choose(
        kinds,
        [
            rng.uniform(0, 0.05, count),
            np.sqrt(1 - 5 / 3 * np.cos(tilts) ** 2),
            rng.uniform(0.88, 0.92, count),
        ],
    )
    heights = np.choose(
        kinds, [30 * 10 ** rng.random(count), rng.uniform(100, 1500, count), rng.uniform(1000, 4000, count)]
    )
    i = np.choose(kinds, [np.arccos(rng.uniform(-1, 1, count)), tilts, np.pi / 2])
    node, argp, anomaly = rng.uniform(0, 2 * np.pi, (3, count))
    elements = jaxfg.Elements(
        (RADIUS + heights) * (1 + e),
        e,
        i,
        np.where(kinds == 2, np.pi / 2, node),
        np.where(kinds, np.pi / 2, argp),
        anomaly,
    )
    to_icrf = np.asarray(jaxfg.transform(np.eye(3, 6), EPOCH, 0.0, "MOON_PA", "MOON_ICRF"))[:, :3]
    return (np.asarray(jaxfg.from_elements(elements, MU)).reshape(-1, 3) @ to_icrf).reshape(-1, 6), kinds


def sweep(degree, count):
    (states, kinds), model = seeded_orbits(count), jaxfg.full_moon(EPOCH, degree)
    ours, truth = (jaxfg.propagate(states, TIMES, model, method=method) for method in (jaxfg.FG(), TIGHT))
    errors = distances_mm(ours.states, truth.states)
    worst = int(np.nanargmax(errors))
    other = jaxfg.propagate(states[worst], TIMES, model, method=jaxfg.RK4(1.0)).states
    by_kind = ", ".join(f"{name} {np.nanmax(errors[kinds == i]):.2f}" for i, name in enumerate(KINDS))
    print(
        f"Degree {degree}: {np.isfinite(errors).sum()} orbits, median {np.nanmedian(errors):.2f} mm; worst: {by_kind}. "
        f"Number {worst} against RK4: {distances_mm(ours.states[worst], other):.2f}",
        flush=True,
    )


def flyby():
    """The largest distances in m, over the day around the closest approach, with each body's figure and without."""
    (orbit,) = jaxfg.io.read_ephemeris(data("oem/artemis2-oem.asc")).values()

    def about_moon(states, epoch, times):
        return np.asarray(jaxfg.transform(states, epoch, times, "GCRF", "MOON_ICRF", ephemeris="DE440"))

    lunar = about_moon(orbit.states(), orbit.epoch, orbit.times)
    closest = orbit.times[np.argmin(np.linalg.norm(lunar[:, :3], axis=1))]
    rows = abs(orbit.times - closest) <= DAY / 2
    epoch, times = orbit.epoch + orbit.times[rows][0], orbit.times[rows] - orbit.times[rows][0]

    def by_earth(*more, body=None):
        model = jaxfg.ForceModel(epoch, [forces.Sun(), forces.Moon(), *more], body=body, ephemeris="DE440")
        return about_moon(jaxfg.propagate(orbit.states()[rows][0], times, model).states, epoch, times)

    def by_moon(model):
        return np.asarray(jaxfg.propagate(lunar[rows][0], times, model).states)

    def apart(one, other):
        return 1000 * np.linalg.norm((one - other)[:, :3], axis=1).max()

    earth, moon = (
        by_earth(forces.Geopotential(8)),
        by_moon(jaxfg.full_moon(epoch, 8, radiation=0.0, ephemeris="DE440")),
    )
    points = jaxfg.ForceModel(epoch, [forces.Sun(), forces.Earth()], ephemeris="DE440", centre="Moon")
    round_earth, round_moon = by_earth(body=jaxfg.earth(0)), by_moon(points)
    return {
        "The two full models": apart(earth, moon),
        "The Moon's field alone": apart(moon, round_moon),
        "The Earth's field alone": apart(earth, round_earth),
        "Point masses about either centre": apart(round_earth, round_moon),
        "The lunar model from NASA's file": apart(moon, lunar[rows]),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("degrees", nargs="*", type=int, default=[8, 20, 50, 100])
    parser.add_argument("--orbits", type=int, default=400)
    args = parser.parse_args()
    jaxfg.configure()
    for degree in args.degrees:
        sweep(degree, args.orbits)
    for name, metres in flyby().items():
        print(f"{name}: {metres:.2f} m")

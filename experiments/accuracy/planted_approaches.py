"""Screening on seeded pairs whose approach lies just before one of the two orbits ends, or bends.

python -m experiments.accuracy.planted_approaches [SEEDS]
"""

import pathlib
import sys
import tempfile

import numpy as np

import jaxfg
from jaxfg import io, workflows

ENDINGS = "impact", "decay", "burn", "end of file", "end of span"
EPOCH, MISS = jaxfg.Epoch.parse("2024-03-20T06:00:00"), 0.4


def passer(state, time, rng):
    """An object that passes `MISS` km from the GCRF `state` at `time`, at its own perigee."""
    level = np.cross(state[:3], rng.normal(size=3))
    velocity = 8.6 * level / np.linalg.norm(level)
    across = np.cross(velocity - state[3:], state[:3])
    there = np.append(state[:3] + MISS * across / np.linalg.norm(across), velocity)
    return io.States(["passer"], [""], there[None], EPOCH + time, "GCRF")


def decaying(rng, folder):
    """A file with an element set that decays within hours, when that is, and its GCRF state at a time."""
    angles = np.round(rng.uniform(0, [180, 360, 360, 360]), 4)
    path = pathlib.Path(folder) / "decaying.tle"
    path.write_text(
        io.MeanElements("", 1, EPOCH, 16.2, round(rng.uniform(0.01, 0.02), 7), *angles, 0.01).tle()
    )
    catalogue = io.Catalogue(io.read_orbits(path), EPOCH)
    catalogue.states(np.arange(0, 86400.0, 5))

    def state_at(time):
        return np.asarray(
            jaxfg.transform(catalogue.states(np.array([time]))[0, 0], EPOCH, time, "TEME", "GCRF")
        )

    return path, catalogue.ends[0], state_at


def miss_of_screening(ending, seed):
    """The larger of the errors in the approach's seconds and km, which is infinite if it is lost."""
    rng = np.random.default_rng(seed)
    lead, end = 10 ** rng.uniform(-1, 2.5), rng.uniform(2000, 9000)
    perigee = rng.uniform(5500, 6300) if ending == "impact" else 6900
    e, angles = (7400 - perigee) / (7400 + perigee), rng.uniform(0, 3, 3)
    start = np.asarray(jaxfg.from_elements(jaxfg.Elements(perigee * (1 + e), e, *angles, np.pi)))
    burns = {0: [io.Manoeuvre(end, 0.0, rng.normal(0, 0.02, 3), "RTN")]} if ending == "burn" else {}
    first = io.States(["first"], [""], start[None], EPOCH, "GCRF", manoeuvres=burns)

    def state_at(time):
        return np.asarray(jaxfg.propagate(start, time).states)

    with tempfile.TemporaryDirectory() as folder:
        if ending == "impact":
            end = float(jaxfg.propagate(start, 9000.0).t_stop)
        elif ending == "decay":
            first, end, state_at = decaying(rng, folder)
        elif ending == "end of file":
            times = np.linspace(0, end, 200)
            first = {"first": io.Ephemeris(EPOCH, times, *np.hsplit(state_at(times), 2), "GCRF")}
        time, duration = end - lead, end + 3000 * (ending != "end of span")
        second = passer(state_at(time), time, rng)
        found = workflows.screen(
            [first, second], workflows.ModelChoice("j2"), start=EPOCH, duration=duration, threshold=1.0
        )
    return np.maximum(abs(found.tca - time), abs(found.distance - MISS)).min(initial=np.inf)


if __name__ == "__main__":
    jaxfg.configure(cache=True)
    for ending in ENDINGS:
        misses = np.array([miss_of_screening(ending, seed) for seed in range(int([*sys.argv, 200][1]))])
        lost = np.flatnonzero(np.isinf(misses))
        print(
            f"{ending}: {len(lost)} of {len(misses)} lost. The worst is {misses.max():.2g}, seed {misses.argmax()}"
        )

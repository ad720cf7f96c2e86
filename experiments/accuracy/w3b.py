"""Fit the real tracking of W3B (Telespazio, by way of Orekit): python -m experiments.accuracy.w3b

The settings are Orekit's: 20x20 gravity, Sun, Moon, sunlight, fitted drag, a fitted leak that is
linear in time, and a bias for each station and kind.
"""

import collections
import json

import equinox as eqx
import jax
import numpy as np

import jaxfg
from experiments.orbits import data
from jaxfg import estimation

AREA_TO_MASS = 2 * 13.12 / 1000  # Orekit's coefficient and area, and its default mass.


class Leak(eqx.Module):
    acceleration: jax.Array
    rate: jax.Array

    def __call__(self, t, state):
        return self.acceleration + self.rate * t


def tracking(epoch, known):
    rows = collections.defaultdict(list)
    for line in data("tracking/w3b/W3B.aer").read_text().splitlines():
        if line.strip() and not line.startswith("#"):
            when, kind, name, *values = line.split()
            rows[kind, name].append([jaxfg.Epoch.parse(when) - epoch, *map(float, values)])
    for (kind, name), table in sorted(rows.items()):
        place, (times, *values) = known["stations"][name], np.transpose(table)
        station = estimation.Station(*np.radians([place["lat_deg"], place["lon_deg"]]), place["alt_m"] / 1000)
        if kind == "RANGE":
            given = estimation.Range(), times, values[0], 0.02
        else:
            given = estimation.AzEl(radio=True), times, np.radians(values).T, np.radians(0.02)
        yield estimation.Measurements(*given, station.at(epoch, times), fit_bias=True)


def main():
    jaxfg.configure()
    known = json.loads(data("tracking/known_answers.json").read_text())["w3b"]
    epoch, first = jaxfg.Epoch.parse(known["epoch"]), known["initial_guess"]
    guess, orekit = (
        jaxfg.transform(np.array(y["r_m"] + y["v_m_s"]) / 1000, epoch, 0.0, "EME2000", "GCRF")
        for y in (first, known)
    )
    model = jaxfg.full_earth(epoch, 20, drag=AREA_TO_MASS, radiation=AREA_TO_MASS)
    result = estimation.fit(
        guess,
        list(tracking(epoch, known)),
        model.plus(Leak(np.zeros(3), np.zeros(3))),
        parameters=lambda m: (m.forces[4].area_to_mass, m.forces[6]),
        reject=6.0,
        max_iterations=60,
    )
    print(f"{estimation.Verdict(result.status).name} after {result.iterations} iterations")
    ranges, angles = (np.concatenate([r for r in result.residuals if r.shape[1] == k]) for k in (1, 2))
    rejected = sum(np.sum(~used) for used in result.used)
    print(f"{len(ranges)} ranges, {len(angles)} pairs of angles, {rejected} values rejected")
    ours = 1000 * np.sqrt(np.mean(ranges**2)), *np.degrees(np.sqrt(np.mean(angles**2, axis=0)))
    for (name, theirs), value in zip(known["residual_std"].items(), ours, strict=True):
        print(f"{name}: RMS of all residuals {value:.4f}, Orekit {theirs:.4f}")
    print(f"distance from Orekit's position: {np.linalg.norm((result.state - orekit)[:3]):.3f} km")


if __name__ == "__main__":
    main()

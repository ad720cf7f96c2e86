"""The GPS satellites of block IIR, fitted for a day as spheres and as a box with wings, and a wing's steps.

python -m experiments.accuracy.box_wing
"""

import csv
import json

import numpy as np

import jaxfg
from experiments.orbits import DAY, data, low_orbits
from jaxfg import estimation, forces

MASS = 1080.0
# The satellites of block IIR and IIR-M in June 2020.
BLOCK_IIR = [f"G{prn:02}" for prn in (2, 5, 7, 11, 12, 13, 15, 16, 17, 19, 20, 21, 22, 28, 29, 31)]


def surfaces(block):
    """The table has a row for each side of the wings, and only the first faces the Sun."""
    found = []
    for row in csv.DictReader(data("attitude/gnss_boxwing.csv").read_text().splitlines()):
        optics = [
            float(row[key]) for key in ("reflection_visible", "diffusion_visible", "thermal_reemission")
        ]
        if row["block"] == block and not row["rotation_axis"]:
            found.append(forces.Plate(float(row["area"]), json.loads(row["normal"]), *optics))
        elif row["block"] == block and json.loads(row["normal"])[2] > 0:
            found.append(forces.Wing(float(row["area"]), json.loads(row["rotation_axis"]), *optics))
    return found


def rms_cm(orbit, sunlight):
    """With five empirical terms in the Sun's axes: three constants, and one pair once a revolution."""
    states, kinds = orbit.states("GCRF", subdaily=True), (forces.RadiationPressure, forces.Drag)
    precise = jaxfg.precise_earth(orbit.epoch, 12, drag=None, span=DAY)
    others = [force for force in precise.forces if not isinstance(force, kinds)]
    model = jaxfg.ForceModel(
        orbit.epoch, [forces.Empirical(axes="DYB"), *others, sunlight], span=DAY, subdaily=True
    )
    seen = estimation.Measurements(estimation.position, orbit.times, states[:, :3], 1e-4)
    result = estimation.fit(
        states[0],
        seen,
        model,
        parameters=lambda m: (m.forces[0].constant, m.forces[0].cosine[2], m.forces[0].sine[2]),
    )
    return 1e5 * np.sqrt(np.mean(np.sum(np.asarray(result.residuals[0]) ** 2, axis=1)))


def steps(*surface_forces):
    epoch = jaxfg.Epoch.parse("2024-01-01")
    model = jaxfg.ForceModel(epoch, surface_forces, span=DAY)
    return np.array([jaxfg.propagate(state, DAY, model).steps for state in low_orbits(16)])


if __name__ == "__main__":
    jaxfg.configure(cache=True)
    sphere = steps(forces.Drag(0.02), forces.RadiationPressure(0.02))
    for name, shape in ("A wing", forces.Wing(10.0, [0, 1, 0])), ("A box and wings", surfaces("GPS-IIR-A")):
        ratios = steps(forces.Plates(shape, MASS)) / sphere
        print(
            f"{name}: {ratios.mean():.2f} times a sphere's {sphere.mean():.0f} steps, and at most {ratios.max():.2f}"
        )
    orbits = jaxfg.io.read_ephemeris(data("sp3-gnss/GRG0MGXFIN_20201760000_01D_15M_ORB.SP3.gz"))
    box = forces.Plates(surfaces("GPS-IIR-A"), MASS, "yaw", drag=None)
    for name, sunlight in ("Sphere", forces.RadiationPressure(0.02)), ("Box and wings", box):
        fits = [rms_cm(orbits[prn], sunlight) for prn in BLOCK_IIR if prn in orbits]
        print(f"{name}: a median of {np.median(fits):.2f} cm over {len(fits)} satellites", flush=True)

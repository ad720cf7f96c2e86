"""A day's error at the defaults against DOP853, on seeded random models and orbits.

    python experiments/force_errors.py [CASES_OF_EACH_KIND]

Run it after any change to the weights of error control.
"""

import sys

import numpy as np
from truth import by_dop853

import jaxfg

DAY = 86400.0
# The ranges of perigee height, eccentricity and inclination in degrees.
KINDS = {
    "low": ((300, 900), (0, 0.02), (0, 110)),
    "transfer, with drag at perigee": ((180, 300), (0.7, 0.74), (0, 30)),
    "Molniya": ((500, 900), (0.72, 0.74), (63, 64)),
    "navigation": ((19000, 23000), (0, 0.02), (50, 65)),
    "geostationary": ((35780, 35790), (0, 0.001), (0, 1)),
    "hyperbolic": ((400, 2000), (1.05, 1.5), (0, 90)),
}


def random_case(kind, degree, seed):
    """A model and a state. The epoch is near an equinox, when high orbits pass through eclipse too."""
    rng = np.random.default_rng([seed, len(kind)])
    height, e, degrees = (rng.uniform(*ends) for ends in KINDS[kind])
    angles = rng.uniform(0, 6.28, 2)
    elements = jaxfg.Elements(
        (6378 + height) * (1 + e), e, np.radians(degrees), *angles, rng.uniform(-1.5, 1.5)
    )
    epoch = jaxfg.Epoch.parse("2024-03-10") + rng.uniform(0, 20) * DAY
    drag, radiation = 10 ** rng.uniform(-2.5, -1.3, 2)
    return jaxfg.full_earth(epoch, degree, drag=drag, radiation=radiation), np.asarray(
        jaxfg.from_elements(elements)
    )


def error_mm(model, state):
    return 1e6 * np.linalg.norm(
        (jaxfg.propagate(state, DAY, model).states - by_dop853(model, state, DAY))[:3]
    )


if __name__ == "__main__":
    jaxfg.configure()
    for degree in 4, 20, 70:
        for kind in KINDS:
            errors = [error_mm(*random_case(kind, degree, seed)) for seed in range(int([*sys.argv, 5][1]))]
            print(
                f"degree {degree}, {kind}: median {np.median(errors):.2f}, most {max(errors):.2f} mm",
                flush=True,
            )

"""The commands' fits, which steer by approximate partials, beside the same fits with exact ones.

python -m experiments.accuracy.steering [CASE ...]
"""

import sys

import numpy as np

import jaxfg
from experiments.orbits import data
from jaxfg import estimation, io, workflows
from jaxfg._interface import centre_of_frame
from jaxfg.workflows.fitting import setup

HOUR = 3600.0
PRECISE = workflows.ModelChoice()


def real(path, hours):
    (orbit,) = io.read_ephemeris(data(path)).values()
    part = orbit.between(0.0, hours * HOUR)
    states = part.states(subdaily=True)
    return setup(PRECISE, states[0], part.epoch, (0.0, hours * HOUR)), part.times, states


def simulated(elements, frame, truth, choice, hours):
    """The truth has forces that the fit lacks, so that there are residuals for wrong partials to act on."""
    epoch, centre, times = (
        jaxfg.Epoch.parse("2024-03-20"),
        centre_of_frame(frame),
        np.arange(0, hours * HOUR, 60),
    )
    state = np.asarray(jaxfg.from_elements(jaxfg.Elements(*elements), centre.mu))
    chosen = setup(choice, state, epoch, (0.0, times[-1]), centre)
    rng, edges = np.random.default_rng(0), np.linspace(0, times[-1], 25)
    pieces = jaxfg.forces.Piecewise(
        jaxfg.forces.Empirical(), edges, lambda force: force.constant, rng.normal(0, truth, (24, 3))
    )
    states = np.array(jaxfg.forces.propagate_alone(state, times, chosen.model.plus(pieces)).states)
    states[:, :3] += rng.normal(0, 5e-5, (len(times), 3))
    return chosen, times, states


def cases():
    sentinel, low = "sp3-leo/ssas3a20.b18358.e19003.DG_.sp3.gz", (6650.0, 0.002, 0.9, 1.0, 2.0, 0.0)
    return {
        "Sentinel-3A, a day": lambda: real(sentinel, 24),
        "Sentinel-3A, two hours": lambda: real(sentinel, 2),
        "Sentinel-3A, twenty minutes": lambda: real(sentinel, 1 / 3),
        "Strong drag, at 270 km": lambda: simulated(low, "GCRF", 2e-12, workflows.ModelChoice("full"), 24),
        "Strong drag, a small field": lambda: simulated(
            low, "GCRF", 2e-12, workflows.ModelChoice("full", 4), 12
        ),
        "The Moon, at 50 km": lambda: simulated(
            (1788.0, 0.005, 1.5, 1.0, 2.0, 0.0), "MOON_ICRF", 2e-12, PRECISE, 24
        ),
    }


def differences(chosen, times, states):
    """The largest difference of an estimate in sigmas, and of a sigma as a share."""
    seen = [estimation.Measurements(estimation.position, times, states[:, :3], 1e-4)]
    steered, exact = (
        chosen.fit(states[0], seen, max_rms=np.inf, **options) for options in ({}, {"method": jaxfg.FG()})
    )
    assert steered.converged and exact.converged
    return float(np.max(abs(steered.estimate - exact.estimate) / exact.sigma)), float(
        np.max(abs(steered.sigma / exact.sigma - 1))
    )


if __name__ == "__main__":
    jaxfg.configure(cache=True)
    for name, case in cases().items():
        if not sys.argv[1:] or any(word in name for word in sys.argv[1:]):
            print(
                "{}: estimates within {:.3f} sigma, sigmas within {:.2%}".format(name, *differences(*case())),
                flush=True,
            )

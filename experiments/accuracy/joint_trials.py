"""Whether the covariances of a joint fit and of the joint filter are true, over seeded trials.

python -m experiments.accuracy.joint_trials [TRIALS]

The mean squared Mahalanobis length of the errors should be the number of unknowns.
"""

import sys

import jax
import numpy as np

import jaxfg
from experiments.constellation import Scenario, squared_sigmas
from jaxfg import estimation


def report(name, statuses, errors, covariances):
    squares, size = squared_sigmas(errors, covariances), errors.shape[1]
    print(
        f"{name}: {np.sum(statuses == 0)} of {len(squares)} are OK. The mean square over {size} is "
        f"{squares.mean() / size:.3f} +- {np.sqrt(2 / size / len(squares)):.3f}",
        flush=True,
    )


def main(trials=200):
    scenario = Scenario.of(12, 3, np.arange(0, 86401.0, 900))
    ranges, positions = map(np.array, zip(*map(scenario.observed, range(trials)), strict=True))
    guesses = np.array([scenario.guesses(trials + seed, 1.0) for seed in range(trials)])
    fits = jax.jit(jax.vmap(lambda guess, *seen: estimation.fit(guess, scenario.measurements(*seen))))(
        guesses, ranges, positions
    )
    report("Fit", fits.status, (np.asarray(fits.state) - scenario.truth).reshape(trials, -1), fits.covariance)

    scenario, sigmas = Scenario.of(6, 2, np.arange(0, 43201.0, 900)), np.tile(np.repeat([0.02, 2e-5], 3), 6)
    ranges, positions = map(np.array, zip(*map(scenario.observed, range(trials)), strict=True))
    guesses = scenario.truth + np.random.default_rng(0).normal(0, sigmas, (trials, 36)).reshape(trials, 6, 6)

    def filtered(row):
        run = estimation.kalman_filter(row[0], np.diag(sigmas**2), scenario.measurements(*row[1:]))
        return run.status, run.states[-1], run.covariances[-1]

    statuses, ends, covariances = jax.jit(lambda rows: jax.lax.map(filtered, rows))(
        (guesses, ranges, positions)
    )
    report("Filter", statuses, (np.asarray(ends) - scenario.paths[:, -1]).reshape(trials, -1), covariances)


if __name__ == "__main__":
    jaxfg.configure(cache=True)
    main(*map(int, sys.argv[1:]))

"""Whether `OK` means that the data fit: right models should pass, and wrong ones that matter should fail.

python -m experiments.accuracy.poor_fits [estimators] [element_sets] [--trials N]

The estimators get a day of 200 positions of a low orbit with 10 m of noise, and fit J2 alone. In the wrong cases the
truth has a burn at any time and in any direction, or a thrust along the track, each over three decades of size. An
answer's error is that of the last state, as a Mahalanobis length. Element sets are fitted to a day of positions with
3 m of noise under the precise model, with no burn or with one along the track.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxfg
from experiments.constellation import squared_sigmas
from experiments.orbits import DAY, TIMES, low_orbits
from jaxfg import estimation, io, workflows

SIGMA, SPREAD = 0.01, np.repeat([0.1, 1e-4], 3)
EPOCH = jaxfg.Epoch.parse("2024-03-20")


@jax.jit
@jax.vmap
def flown(state, when, delta_v, thrust):
    model = jaxfg.ForceModel(None, [lambda t, y: thrust * y[3:] / jnp.linalg.norm(y[3:])])
    return jaxfg.propagate(state, TIMES, model, burns=jaxfg.Burns(when, delta_v)).states


@jax.jit
@jax.vmap
def fitted(guess, seen):
    result = estimation.fit(
        guess, estimation.Measurements(estimation.position, TIMES, seen, SIGMA), predict=DAY
    )
    return result.status, *result.prediction


@jax.jit
@jax.vmap
def filtered(guess, seen):
    data = estimation.Measurements(estimation.position, TIMES, seen, SIGMA)
    run = estimation.kalman_filter(guess, np.diag(SPREAD**2), data)
    return run.status, run.states[-1], run.covariances[-1]


def estimators(trials):
    rng, states = np.random.default_rng(0), low_orbits(trials)
    directions = rng.normal(size=(trials, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    burns = directions * 10 ** rng.uniform(-5, -2, (trials, 1))  # From 1 cm/s to 10 m/s.
    thrusts = rng.choice([-1, 1], trials) * 10 ** rng.uniform(-10, -7, trials)  # From 0.1 to 100 um/s^2.
    cases = {
        "Right": (0 * burns, 0 * thrusts),
        "A burn": (burns, 0 * thrusts),
        "A thrust": (0 * burns, thrusts),
    }
    for case, forces in cases.items():
        truth = np.asarray(flown(states, rng.uniform(0, DAY, trials), *forces))
        seen, guesses = rng.normal(truth[..., :3], SIGMA), rng.normal(states, SPREAD)
        for name, estimator in ("fit", fitted), ("kalman_filter", filtered):
            status, ends, covariances = jax.device_get(estimator(guesses, seen))
            errors = np.nan_to_num(ends - truth[:, -1], nan=1e9)
            is_far = squared_sigmas(errors, np.where(np.isnan(covariances), np.eye(6), covariances)) > 10**2
            print(
                f"{case}, {name}: {np.sum(status == 0)} of {trials} are OK. "
                f"Of the {is_far.sum()} that are over 10 sigmas off, {np.sum(is_far & (status != 0))} fail",
                flush=True,
            )


def element_sets(trials):
    rng, times = np.random.default_rng(0), np.arange(0, DAY, 60.0)
    model = jaxfg.precise_earth(EPOCH, 50, span=DAY)
    for case, speeds in {"Right": (0, 0), "A burn": (1e-4, 1e-3)}.items():
        refused = noted = 0
        for state in low_orbits(trials):
            when, speed = rng.uniform(0, DAY), rng.choice([-1, 1]) * rng.uniform(*speeds)
            before = jaxfg.propagate(state, when + 0 * times, model, burns=jaxfg.Burns(DAY, np.zeros(3)))
            velocity = np.asarray(before.states)[0, 3:]
            burn = jaxfg.Burns(when, speed * velocity / np.linalg.norm(velocity))
            positions = np.asarray(jaxfg.propagate(state, times, model, burns=burn).states)[:, :3]
            try:
                found = workflows.fit_element_set(
                    io.Ephemeris(EPOCH, times, rng.normal(positions, 3e-3), None, "GCRF")
                )
                noted += bool(found.notes)
            except ValueError:
                refused += 1
        print(f"{case}, element sets: {refused} of {trials} are refused, and {noted} have a note", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["estimators", "element_sets"])
    parser.add_argument("--trials", type=int)
    args = parser.parse_args()
    jaxfg.configure(cache=True)
    if "estimators" in args.parts:
        estimators(args.trials or 1000)
    if "element_sets" in args.parts:
        element_sets(args.trials or 100)

"""1,000 vmapped trials of orbit determination, against their own covariances.

    python -m experiments.accuracy.fit_trials [TRIALS]

Each trial has a random orbit, three random stations, and range, azimuth and elevation at 150 random times
of two days at which a station sees it. The guess is up to 10 km and 10 m/s off. Up to a fifth of the rows
are outliers, of 30 to a million sigma. The filter takes over from a fit to the first half of the rows.
"""

import sys
import time

import jax
import numpy as np
from scipy import stats

import jaxfg
from jaxfg import estimation
from jaxfg.estimation import Measurements

ROWS, SPAN = 150, 2 * 86400.0
SIGMA = np.array([0.01, np.radians(0.01), np.radians(0.01)])
GRID = np.arange(0, SPAN, 60.0)


def observe(state, site):
    return jax.numpy.concatenate([estimation.Range()(state, site), estimation.AzEl()(state, site)])


def random_orbits(rng, count):
    """Three fifths are low, and the rest reach up to the geostationary height, with any eccentricity."""
    perigee = 6378 + np.where(
        rng.random(count) < 0.6, rng.uniform(400, 1500, count), rng.uniform(400, 36000, count)
    )
    highest = np.where((perigee < 7878) & (rng.random(count) < 0.85), perigee + 300, 45000)
    apogee = rng.uniform(perigee, highest)
    e, angles = (apogee - perigee) / (apogee + perigee), rng.uniform(0, 2 * np.pi, (3, count))
    return np.asarray(
        jaxfg.from_elements((perigee * (1 + e), e, np.arccos(rng.uniform(-1, 1, count)), *angles))
    )


def trials(count, rng):
    epoch, truths = jaxfg.Epoch.parse("2024-03-20"), random_orbits(rng, count)
    places = zip(np.arcsin(rng.uniform(-0.95, 0.95, 60)), rng.uniform(-np.pi, np.pi, 60), strict=True)
    network = jax.tree.map(
        lambda *x: np.stack(x), *(estimation.Station(*place).at(epoch, GRID) for place in places)
    )
    paths, chosen = np.asarray(jaxfg.propagate(truths, GRID).states), []
    for path in paths:
        seen = []
        while len(seen) < ROWS:  # Until three stations see enough of it.
            three = rng.choice(60, 3, replace=False)
            lines = path[:, :3] - network.state[three, :, :3]
            seen = np.argwhere(
                np.sum(lines * network.axes[three, :, 2], -1) > 0.09 * np.linalg.norm(lines, axis=-1)
            )
            seen = seen if len(seen) >= ROWS or len(seen) < 40 else np.tile(seen, (4, 1))
        picked = rng.choice(seen, ROWS, replace=False)
        station, sample = picked[np.argsort(picked[:, 1])].T
        chosen.append((three[station], sample))
    station, sample = np.swapaxes(chosen, 0, 1)
    sites, states = (
        jax.tree.map(lambda x: x[station, sample], network),
        paths[np.arange(count)[:, None], sample],
    )
    values = np.asarray(jax.jit(jax.vmap(jax.vmap(observe)))(states, sites)) + SIGMA * rng.normal(
        size=(count, ROWS, 3)
    )

    is_outlier = rng.random((count, ROWS)) < rng.uniform(0, 0.2, (count, 1))
    sizes = np.minimum(10 ** rng.uniform(1.5, 6, values.shape) * SIGMA, [np.inf, 3, 1]) * rng.choice(
        [-1, 1], values.shape
    )
    offsets = rng.normal(size=(count, 2, 3))
    offsets *= rng.uniform(0, [[10], [0.01]], (count, 2, 1)) / np.linalg.norm(offsets, axis=-1, keepdims=True)
    data = GRID[sample], values + is_outlier[..., None] * sizes, sites
    return truths, states, is_outlier, truths + offsets.reshape(count, 6), data


def measurements(times, values, sites):
    return Measurements(observe, times, values, SIGMA, sites, periodic=[1])


@jax.jit
@jax.vmap
def fits(guess, data):
    return estimation.fit(guess, measurements(*data), reject=6.0, predict=SPAN + 86400)


@jax.jit
@jax.vmap
def filters(guess, data):
    early, (times, values, sites) = (
        jax.tree.map(lambda x, s=s: x[s], data) for s in (slice(ROWS // 2), slice(ROWS // 2, None))
    )
    first = estimation.fit(guess, measurements(*early), reject=6.0, predict=early[0][-1])
    return estimation.kalman_filter(
        *first.prediction, measurements(times - early[0][-1], values, sites), reject=6.0
    )


def report(name, errors, covariances, ok):
    squares = np.einsum(
        "ni,ni->n", errors[ok], np.linalg.solve(covariances[ok], errors[ok][..., None])[..., 0]
    )
    chance = stats.kstest(squares, stats.chi2(6).cdf).pvalue
    print(
        f"{name:11} {ok.sum()} of {len(ok)} OK, {np.sum(squares > stats.chi2(6).isf(1e-9))} of them wrong; "
        f"mean chi-square {squares.mean():.2f} (6 +- {(12 / ok.sum()) ** 0.5:.2f}), Kolmogorov-Smirnov p = {chance:.2f}"
    )


if __name__ == "__main__":
    jaxfg.configure()
    truths, states, is_outlier, guesses, data = trials(
        int(sys.argv[1]) if sys.argv[1:] else 1000, np.random.default_rng(0)
    )
    start = time.perf_counter()
    found = jax.device_get(fits(guesses, data))
    seconds, turns = time.perf_counter() - start, found.iterations
    print(f"{seconds:.0f} s with compiling; iterations: median {np.median(turns)}, most {turns.max()}")
    ok = found.status == 0
    print(
        "Rows judged wrongly:",
        np.sum((found.rejected[0].any(axis=-1) != is_outlier)[ok]),
        "of",
        ok.sum() * ROWS,
    )
    report("Fit", found.state - truths, found.covariance, ok)
    later = np.asarray(jaxfg.propagate(truths, SPAN + 86400).states)
    report("Prediction", found.prediction.states - later, found.prediction.covariances, ok)
    run = jax.device_get(filters(guesses, data))
    report("Filter", run.states[:, -1] - states[:, -1], run.covariances[:, -1], run.status == 0)

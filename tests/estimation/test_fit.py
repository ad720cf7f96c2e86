import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxfg
from experiments.orbits import TIMES as DAY_OF_TIMES
from experiments.orbits import noisy_positions
from jaxfg import estimation
from jaxfg.estimation import Measurements, Verdict
from jaxfg.solvers import are_too_large
from tests.support import assert_close, orbits

QUICK = jaxfg.FG(order=6, tol=1e-11)  # A low order compiles sooner.
TRUTH = orbits()["sun-synchronous"]
TIMES = np.array([3000, 0, 600, 600, 1200, 1800, 2400, 300, 3600, 4200.0])  # Unsorted, repeated, and zero.
SPREAD = np.array([0.1] * 3 + [1e-4] * 3)
SIGMA = 0.01


@pytest.fixture(scope="module")
def cases():
    """1,000 first guesses and noisy positions, and the true states."""
    rng, states = np.random.default_rng(0), np.asarray(jaxfg.propagate(TRUTH, TIMES, method=QUICK).states)
    return (
        TRUTH + SPREAD * rng.normal(size=(1000, 6)),
        states[:, :3] + SIGMA * rng.normal(size=(1000, 10, 3)),
        states,
    )


@jax.jit
@jax.vmap
def fits(guess, values, sigma, prior):
    data = Measurements(estimation.position, TIMES, values, sigma)
    return estimation.fit(guess, data, prior=prior, reject=6.0, max_iterations=12, method=QUICK)


def mean_squared_error(errors, covariances):
    return np.mean(np.einsum("ni,nij,nj->n", errors, np.linalg.inv(covariances), errors))


SAMPLING_ERROR = 3 * (12 / 1000) ** 0.5


def test_a_thousand_fits_are_consistent(cases):
    guesses, values, _ = cases
    result = fits(guesses, values, np.full((1000, 10, 3), SIGMA), np.full((1000, 6), np.inf))
    assert result.converged.all()
    assert mean_squared_error(np.asarray(result.state) - TRUTH, result.covariance) == pytest.approx(
        6, abs=SAMPLING_ERROR
    )


@pytest.mark.slow
def test_converged_fits_are_at_their_minimum():
    guesses, seen = noisy_positions(256, 0.01)

    @jax.jit
    @jax.vmap
    def fitted(guess, values):
        return estimation.fit(guess, Measurements(estimation.position, DAY_OF_TIMES, values, 0.01))

    first = fitted(guesses, seen)
    moved = np.asarray(fitted(first.state, seen).state - first.state)
    squares = np.einsum("ni,nij,nj->n", moved, np.linalg.inv(first.covariance), moved)
    assert first.converged.all()
    assert squares.max() < 0.01**2


def test_bad_fits_are_flagged_and_leave_the_rest_alone(cases):
    guesses, values = cases[0].copy(), cases[1].copy()
    sigma, prior = np.full((1000, 10, 3), SIGMA), np.full((1000, 6), np.inf)
    clean = fits(guesses, values, sigma, prior)
    values[0, 3, 1] = np.nan
    sigma[1, 1:] = np.inf  # Three numbers.
    sigma[2, [0, 1, 4, 5, 6, 7, 8, 9]] = np.inf  # Six numbers, all at one instant.
    values[3] = np.random.default_rng(1).normal(size=(10, 3)) * 7000
    guesses[4] = np.nan
    values[5, 6, 0] += 3
    guesses[6] += [100, -200, 50, 0.1, 0.1, -0.1]
    values[7, 3], sigma[7, 3] = np.nan, np.inf
    result = fits(guesses, values, sigma, prior)
    assert_array_equal(
        result.status[np.array([0, 1, 2, 4])],
        [Verdict.INVALID, Verdict.DEGENERATE, Verdict.DEGENERATE, Verdict.INVALID],
    )
    assert np.isnan(result.state[:5]).all()
    assert result.converged[5:].all()
    assert_array_equal(np.argwhere(~result.used[0][5]), [[6, 0]])
    assert result.residuals[0][5, 6, 0] == pytest.approx(3, abs=0.05)
    assert_allclose(result.state[6], clean.state[6], atol=1e-6)
    assert_allclose(
        result.state[8:], clean.state[8:], rtol=0, atol=1e-9
    )  # Their tiles, and so rounding, differ.


def test_the_filter_is_consistent_and_agrees_with_the_batch(cases):
    guesses, values, states = cases

    @jax.jit
    @jax.vmap
    def filters(guess, values, noise):
        halves = [Measurements(estimation.position, TIMES[i::2], values[i::2], SIGMA) for i in (0, 1)]
        return estimation.kalman_filter(guess, np.diag(SPREAD**2), halves, process_noise=noise, method=QUICK)

    run = filters(guesses, values, np.zeros(1000))
    assert mean_squared_error(
        np.asarray(run.states[:, -1]) - states[-1], run.covariances[:, -1]
    ) == pytest.approx(6, abs=SAMPLING_ERROR)
    assert np.mean(run.innovations) == pytest.approx(3, abs=0.1)
    batch = fits(guesses, values, np.full((1000, 10, 3), SIGMA), np.tile(SPREAD, (1000, 1)))
    smoothed, covariances = run.smoothed()
    assert_allclose(smoothed[:, 0], batch.state, atol=SIGMA / 300)
    assert_close(covariances[0, 0], batch.covariance[0], 1e-3)

    # Now the truth is kicked at each measurement as the process noise says.
    rng, noise, order = np.random.default_rng(2), 1e-12, np.argsort(TIMES)
    truth, values = np.tile(TRUTH, (1000, 1)), values.copy()
    for index, dt in zip(order, np.diff(TIMES[order], prepend=0), strict=True):
        added = noise * np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.eye(3))
        truth = jaxfg.propagate(truth, dt, method=QUICK).states + rng.multivariate_normal(
            np.zeros(6), added, 1000
        )
        values[:, index] = truth[:, :3] + SIGMA * rng.normal(size=(1000, 3))
    values[0, -1] += 50
    values[1, -1] += 0.5  # Too little to lose the orbit.
    run = filters(guesses, values, np.full(1000, noise))
    assert_array_equal(run.status[:3], [Verdict.POOR_FIT, Verdict.POOR_FIT, Verdict.OK])
    assert mean_squared_error((run.states[:, -1] - truth)[2:], run.covariances[2:, -1]) == pytest.approx(
        6, abs=SAMPLING_ERROR
    )


def test_mistakes_raise_at_once():
    data = Measurements(estimation.position, TIMES, np.ones((10, 3)), 1.0)
    named = jaxfg.ForceModel(None, [jax.tree_util.Partial(lambda name, t, y: 0 * y[:3], "a name")])
    for call, words in [
        (lambda: estimation.fit(TRUTH, data, prior=np.ones(7)), "6 numbers"),
        (lambda: estimation.fit(TRUTH, data, parameters=lambda m: 2 * m.zonals), "whole leaves"),
        (lambda: estimation.fit(TRUTH, []), "no measurements"),
        (lambda: estimation.fit(TRUTH, data, named, parameters=lambda m: m.forces[0].args), "no number"),
        (lambda: Measurements(estimation.position, TIMES, np.ones((9, 3)), 1.0), "times"),
        (lambda: Measurements(estimation.position, TIMES, np.ones((10, 3)), 0.0), "positive"),
        (lambda: estimation.Station(40.0, -110.0), "radians"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_a_burn_is_a_poor_fit_whose_numbers_remain(cases):
    guesses, values, _ = cases
    sigma, prior = np.full((1000, 10, 3), SIGMA), np.full((1000, 6), np.inf)
    rng = np.random.default_rng(3)
    # To first order, a change of velocity at 1,200 s.
    kicks = rng.normal(size=(1000, 1, 3)) * 10 ** rng.uniform(-3.5, -2, (1000, 1, 1))
    result = fits(guesses, values + kicks * np.maximum(TIMES - 1200, 0)[:, None], sigma, prior)
    errors = np.asarray(result.state) - TRUTH
    is_far = np.einsum("ni,nij,nj->n", errors, np.linalg.inv(result.covariance), errors) > 10**2
    assert is_far.sum() > 900
    assert np.mean(result.status[is_far] == Verdict.POOR_FIT) > 0.95
    assert np.isfinite(result.residuals[0]).all()


@pytest.mark.quick
def test_the_limit_is_the_quantile_of_chi_square():
    for freedom in 1, 5, 40, 300:
        assert not are_too_large(stats.chi2.isf(1e-5, freedom), freedom)
        assert are_too_large(stats.chi2.isf(1e-9, freedom), freedom)
    assert not are_too_large(1.1**2 * 1e6, 1e6) and not are_too_large(1.0, 0)


@pytest.mark.quick
def test_pickled_measurements_keep_float64():
    values = jax.numpy.full((10, 3), 7000.0001)
    stored = pickle.dumps(Measurements(estimation.position, TIMES, values, 1e-3))
    with jax.enable_x64(False):
        loaded = pickle.loads(stored)
    assert_array_equal(loaded.values, values)
    with pytest.raises(ValueError, match="float32"):
        estimation.fit(TRUTH, Measurements(estimation.position, TIMES, values.astype("float32"), 1e-3))

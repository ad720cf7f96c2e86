"""Poor starts, outliers, derivatives and covariances. The fits share a few compiled programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares

import jaxfg
from jaxfg import estimation
from jaxfg.estimation import Measurements, Verdict, position
from tests.support import DAY, EPOCH, assert_close, differences, miss, orbit

METHOD = jaxfg.RK4(30.0)  # It compiles in a second, and the data are made with it too.
TRUTH = orbit(6950, 0.0, np.degrees(1.7))
ALONG = np.append(np.zeros(3), TRUTH[3:] / np.linalg.norm(TRUTH[3:]))
SIGMA = 0.01


def flown(state, times, model=None, **options):
    return np.asarray(jaxfg.propagate(state, times, model or jaxfg.earth(), method=METHOD, **options).states)


def noisy_positions(span, seed=0, count=60, **options):
    times = np.linspace(0, span, count)
    return times, flown(TRUTH, times, **options)[:, :3] + SIGMA * np.random.default_rng(seed).normal(
        size=(count, 3)
    )


def fit_positions(guess, times, values, **options):
    return estimation.fit(guess, Measurements(position, times, values, SIGMA), method=METHOD, **options)


@pytest.mark.parametrize("speed", [0.01, -0.01, 0.03])
def test_a_week_of_positions_from_a_poor_guess(speed):
    result = fit_positions(TRUTH + speed * ALONG, *noisy_positions(7 * DAY))
    assert result.converged
    assert miss(result.state, TRUTH) < SIGMA


@pytest.mark.exhaustive
def test_three_days_of_one_station_under_vmap():
    grid, station = np.arange(0, 3 * DAY, 60.0), estimation.Station(0.7, 0.2, 0.1)
    sites, states = station.at(EPOCH, grid), flown(TRUTH, grid)
    seen = np.asarray(jax.vmap(estimation.AzEl())(states, sites))[:, 1] > 0.15
    site, rng = jax.tree.map(lambda x: x[seen], sites), np.random.default_rng(0)
    data = []
    for model, sigma in (estimation.Range(), SIGMA), (estimation.AzEl(), 1e-4):
        exact = np.asarray(jax.vmap(model)(states[seen], site))
        data.append(
            Measurements(model, grid[seen], exact + sigma * rng.normal(size=exact.shape), sigma, site)
        )
    guesses = TRUTH + np.array([1e-3, -1e-3, 1e-2])[:, None] * ALONG
    results = jax.vmap(lambda guess: estimation.fit(guess, data, method=METHOD))(guesses)
    assert results.converged.all()
    assert miss(results.state, TRUTH) < 0.1
    assert results.predict(np.array([0.0, 60.0])).covariances.shape == (3, 2, 6, 6)


@pytest.mark.parametrize("size", [1.0, 300.0, 3e4, 1e12])
@pytest.mark.parametrize("rows", [[17], range(12), range(3, 60, 5)])
def test_outliers_of_any_size(size, rows):
    times, values = noisy_positions(6 * 3600)
    values[rows] += size
    result = fit_positions(TRUTH + 1e-3 * ALONG, times, values, reject=6.0)
    assert result.converged
    assert result.iterations <= (
        12 if rows == range(12) else 8
    )  # A block at the start is a false orbit of its own.
    assert_array_equal(np.flatnonzero(np.any(result.rejected[0], axis=1)), rows)
    assert miss(result.state, TRUTH) < SIGMA


def test_data_that_end_in_outliers_predict_nothing():
    times, values = noisy_positions(6 * 3600)
    values[-11:] += 30.0
    assert fit_positions(TRUTH, times, values, reject=6.0).status == Verdict.POOR_FIT


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_loss_finds_scipys_minimum(loss):
    times, values = noisy_positions(6 * 3600)
    values[::9] += 500
    result = fit_positions(TRUTH + 1e-3 * ALONG, times, values, loss=loss)
    units = np.asarray(result.sigma)
    theirs = least_squares(
        lambda x: (flown(TRUTH + x * units, times)[:, :3] - values).ravel() / SIGMA,
        np.full(6, 0.1),
        lambda x: (
            np.asarray(jaxfg.transition(TRUTH + x * units, times, method=METHOD).stm)[:, :3].reshape(-1, 6)
            * units
            / SIGMA
        ),
        loss=loss,
        f_scale={"huber": 1.345, "cauchy": 2.385}[loss],
        ftol=1e-14,
    )
    assert result.converged
    assert_allclose((result.state - TRUTH) / units, theirs.x, atol=0.1)


@pytest.mark.slow
def test_a_users_angles_wrap_and_a_changed_setting_is_seen():
    times, settings = np.linspace(0, 6000, 60), {"zero": 0.0}

    def longitude(state, context):
        return jnp.array([jnp.arctan2(state[1], state[0]) - settings["zero"]])

    states = flown(TRUTH, times)
    angles = Measurements(
        longitude, times, np.arctan2(states[:, 1], states[:, 0]) + 4 * np.pi, 1.0, periodic=[0]
    )
    data = [angles, Measurements(position, times, states[:, :3], SIGMA)]
    for settings["zero"] in 0.0, 0.5:
        assert_allclose(estimation.fit(TRUTH, data, method=METHOD).residuals[0], settings["zero"], atol=1e-6)


@pytest.mark.slow
def test_a_burn_is_fitted_and_predicted():
    burn = jaxfg.Burns(9000.0, [1e-3, -2e-3, 5e-4])
    times, values = noisy_positions(6 * 3600, burns=burn)
    later = np.array([3e4, 4e4])
    result = fit_positions(
        TRUTH, times, values, burns=jaxfg.Burns(9000.0, np.zeros(3)), fit_burns=True, predict=later
    )
    assert np.all(abs(result.burns.delta_v - burn.delta_v)[0] < 4 * result.sigma[6:])
    assert np.all(result.sigma[6:] < 1e-5)
    slopes = differences(
        lambda x: flown(x[:6], later, burns=jaxfg.Burns(9000.0, x[6:])), np.asarray(result.estimate), 1e-6
    )
    for prediction in result.predict(later), result.prediction:
        assert_close(prediction.covariances, slopes @ np.asarray(result.covariance) @ slopes.mT, 1e-3)
        assert miss(prediction.states, flown(result.state, later, burns=result.burns)) < 1e-6


@pytest.mark.slow
def test_considered_parameters_match_their_effect():
    times, values = noisy_positions(6 * 3600)
    earth, doubt = jaxfg.earth(), 0.5
    plain, moved = (
        fit_positions(TRUTH, times, values, model=jaxfg.Body(earth.mu + d, earth.radius, earth.zonals))
        for d in (0, doubt)
    )
    wide = fit_positions(TRUTH, times, values, consider=lambda m: m.mu, consider_sigma=doubt)
    assert_allclose(wide.state, plain.state, atol=1e-8)
    shift = moved.state - plain.state
    assert_close(wide.covariance - plain.covariance, np.outer(shift, shift), 1e-2)
    shift = moved.predict(DAY).states - plain.predict(DAY).states
    assert_close(wide.predict(DAY).covariances - plain.predict(DAY).covariances, np.outer(shift, shift), 1e-2)


def test_a_weak_fit_says_so_and_prints():
    times, values = noisy_positions(0.05)
    with pytest.warns(RuntimeWarning, match="hardly determine"):
        result = fit_positions(TRUTH, times, values)
    assert result.weak
    assert "OK, but hardly determined" in repr(result)
    table = pandas.DataFrame(result.columns())
    assert table.shape == (180, 7)
    assert table.residual[4] == result.residuals[0][1, 1]


@pytest.mark.exhaustive
def test_every_number_of_a_fit_has_its_derivative():
    times, values = noisy_positions(6000.0, count=12)
    noise = SIGMA * np.random.default_rng(1).normal(size=12)
    ranges = (
        np.asarray(
            jax.vmap(estimation.Range())(flown(TRUTH, times), estimation.Station(0.5, 1.0).at(EPOCH, times))
        )[:, 0]
        + noise
    )

    def numbers(x):
        value, sigma, latitude, mu = x
        data = [
            Measurements(position, times, jnp.asarray(values).at[4, 0].add(value), SIGMA + sigma),
            Measurements(
                estimation.Range(),
                times,
                ranges,
                SIGMA,
                estimation.Station(0.5 + latitude, 1.0).at(EPOCH, times),
                fit_bias=True,
            ),
        ]
        model = jaxfg.Body(398600.4415 + mu, 6378.1363, [1e-3])
        result = estimation.fit(
            TRUTH, data, model, parameters=lambda m: m.zonals, method=jaxfg.RK4(60.0), predict=9000.0
        )
        variances = jnp.trace(result.covariance), result.covariance[0, 6], result.prediction.covariances[1, 1]
        return jnp.array(
            [
                *result.estimate[::3],
                result.biases[1][0],
                *variances,
                result.rms,
                result.residuals[1][3, 0],
                result.prediction.states[0],
            ]
        )

    steps = np.array([1e-3, 1e-5, 1e-7, 0.05])
    expected = differences(jax.jit(numbers), np.zeros(4), steps) * steps
    for row, wanted in zip(
        np.asarray(jax.jit(jax.jacrev(numbers))(np.zeros(4))) * steps, expected, strict=True
    ):
        assert_close(row, wanted, 2e-3)


@pytest.mark.parametrize("prior", [1e4, 1e14])
def test_the_filter_stays_positive_from_a_wide_prior(prior):
    times = np.linspace(0, 3000, 30)
    data = Measurements(position, times, flown(TRUTH, times)[:, :3], 1e-4)
    run = estimation.kalman_filter(TRUTH, prior * np.eye(6), data, method=METHOD)
    covariances = np.asarray(run.smoothed()[1])
    assert np.all(np.diagonal(run.covariances, axis1=1, axis2=2) > 0)
    assert np.all(np.linalg.eigvalsh(covariances) > 0)
    assert np.all(covariances[:, range(3), range(3)] < 1e-8)
    matrices = np.asarray(jaxfg.transition(TRUTH, times, method=METHOD).stm)[:, :3].reshape(-1, 6)
    assert_close(covariances[0], np.linalg.inv(matrices.T @ matrices) * 1e-8, 1e-2)


@pytest.mark.slow
def test_the_filter_estimates_parameters_and_biases_as_a_fit_does():
    times, values = noisy_positions(6 * 3600, count=61)
    earth, sigmas = jaxfg.earth(), np.array([0.1] * 3 + [1e-4] * 3 + [1e-6] + [0.1] * 3)
    model, options = (
        jaxfg.Body(earth.mu, earth.radius, earth.zonals + 5e-7),
        {"parameters": lambda m: m.zonals, "method": METHOD},
    )
    values[30] += 50
    data = Measurements(position, times, values + np.array([0.1, 0, -0.05]), SIGMA, fit_bias=True)
    batch = estimation.fit(TRUTH, data, model, prior=sigmas, reject=6.0, **options)
    still, walking = (
        estimation.kalman_filter(
            TRUTH,
            np.diag(sigmas**2),
            data,
            model,
            reject=6.0,
            parameter_noise=np.array([0, q, 0, 0]),
            **options,
        )
        for q in (0.0, 1e-8)
    )
    estimates, covariances = still.smoothed()
    assert_array_equal(np.flatnonzero(still.rejected), [30])
    assert_allclose((estimates[0] - batch.estimate) / batch.sigma, 0, atol=0.05)
    assert_allclose(np.sqrt(np.diag(covariances[0])), batch.sigma, rtol=1e-2)
    assert walking.covariances[-1, 7, 7] > 2 * still.covariances[-1, 7, 7]


def test_a_prior_that_is_no_covariance():
    times, values = noisy_positions(6 * 3600)
    data, skew, indefinite = Measurements(position, times, values, SIGMA), np.eye(6), np.eye(6)
    skew[0, 1], indefinite[[0, 1], [1, 0]] = 0.5, 2.0
    calls = (
        lambda prior: estimation.fit(TRUTH, data, prior=prior, method=METHOD).status,
        lambda prior: estimation.kalman_filter(TRUTH, prior, data, method=METHOD).status,
    )
    for call, compiled in zip(calls, map(jax.jit, calls), strict=True):
        for prior in skew, indefinite, -np.eye(6):
            with pytest.raises(ValueError, match="no covariance"):
                call(prior)
            assert compiled(prior) == Verdict.INVALID

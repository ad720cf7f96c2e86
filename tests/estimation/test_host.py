"""A direct fit iterates on the host, by the rules that a traced one follows, and compiles nothing for new data."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfg
from experiments.accuracy import steering
from jaxfg import estimation
from jaxfg.estimation import Grouped, Measurements, Verdict
from tests.support import orbits

QUICK = jaxfg.FG(order=6, tol=1e-11)
TRUTH, SIGMA = orbits()["sun-synchronous"], 0.01


def path(times, state=TRUTH, **options):
    return np.asarray(jaxfg.propagate(state, times, method=QUICK, **options).states)


def offset_position(state, offset):
    return state[:3] + offset


def alone(guess, values, sigma):
    data = Measurements(estimation.position, np.linspace(0, 12000, 40), values, sigma)
    return estimation.fit(guess, data, reject=5.0, method=QUICK)


def with_groups(guess, values, sigma):
    offsets = Grouped("offset", np.zeros(60), np.arange(120) // 2, 1.0)  # So many are eliminated.
    data = Measurements(offset_position, np.linspace(0, 12000, 120), values, sigma, offsets)
    return estimation.fit(guess, data, reject=6.0, loss="huber", prior={"position": 50.0}, method=QUICK)


def problems(count):
    """Easy ones, poor guesses, outliers, a burn, too few data, and a value that is no number."""
    times = np.linspace(0, 12000, count)
    truth = path(times)
    later = truth[count // 2] + [0, 0, 0, 0, 0, 1e-3]
    burnt = np.vstack([truth[: count // 2], path(times - times[count // 2], later)[count // 2 :]])
    for seed in range(18):
        rng, kind = np.random.default_rng(seed), seed % 6
        values = (burnt if kind == 3 else truth)[:, :3] + rng.normal(0, SIGMA, (count, 3))
        sigma = np.full((count, 3), SIGMA)
        if kind == 2:
            values[rng.choice(count - 12, 4, replace=False)] += rng.normal(0, 5, (4, 3))
        elif kind == 4:
            sigma[1:] = np.inf
        elif kind == 5:
            values[3, 1] = np.nan
        yield TRUTH + (100 if kind == 1 else 1) * rng.normal(0, [0.1] * 3 + [1e-4] * 3), values, sigma


@pytest.mark.filterwarnings("ignore:The data hardly")
@pytest.mark.parametrize(
    ("run", "count"), [(alone, 40), pytest.param(with_groups, 120, marks=pytest.mark.slow)]
)
def test_the_host_and_a_program_agree(run, count):
    traced, verdicts = jax.jit(run), set()
    for problem in problems(count):
        host, twin = run(*problem), traced(*problem)
        verdicts.add(Verdict(int(host.status)))
        assert host.status == twin.status
        if host.status in (Verdict.OK, Verdict.POOR_FIT):
            assert_array_equal(host.rejected, twin.rejected)
            assert np.max(abs(np.subtract(host.estimate, twin.estimate)) / np.asarray(twin.sigma)) < 0.01
            scale = np.outer(twin.sigma, twin.sigma)
            assert_allclose(
                np.asarray(host.covariance) / scale, np.asarray(twin.covariance) / scale, atol=1e-3
            )
    assert verdicts >= {Verdict.OK, Verdict.POOR_FIT, Verdict.DEGENERATE, Verdict.INVALID}


def test_other_counts_groups_and_priors_compile_nothing(compilations):
    def fitted(count, groups, prior, satellites):
        times, owners = np.linspace(0, 9000, count), np.arange(count) % satellites
        values = path(times)[:, :3] + np.random.default_rng(count).normal(0, SIGMA, (count, 3))
        offsets = Grouped("offset", np.zeros(groups), np.arange(count) * groups // count, 0.1)
        compilations.clear()
        data = Measurements(offset_position, times, values, SIGMA, offsets, orbits=owners)
        result = estimation.fit(np.tile(TRUTH, (satellites, 1)) * 1.00001, data, prior=prior, method=QUICK)
        assert int(result.status) == Verdict.OK
        assert np.max(abs(np.asarray(result.state) - TRUTH).ravel() / np.asarray(result.sigma)) < 5
        assert np.isfinite(np.asarray(result.predict(times + 100).covariances)).all()
        return list(compilations)

    jax.clear_caches()
    assert fitted(100, 4, None, 2)
    for others in (37, 3, {"position": 1.0}, 2), (900, 200, np.eye(18), 3), (300, 60, np.ones(30), 5):
        assert fitted(*others) == []


def test_one_component_of_a_parameter_is_fitted_and_the_others_held():
    body, times = jaxfg.earth(3), np.linspace(0, 30000, 60)
    guess = jaxfg.Body(body.mu, body.radius, np.asarray(body.zonals) * [1, 0])
    data = Measurements(estimation.position, times, path(times, model=body)[:, :3], 1e-4)
    result = estimation.fit(TRUTH, data, guess, parameters=lambda model: model.zonals[1], method=QUICK)
    assert result.names["zonals"] == slice(6, 7) and result.model.zonals[0] == body.zonals[0]
    assert result.model.zonals[1] == pytest.approx(body.zonals[1], rel=1e-4)
    with pytest.raises(ValueError, match="components that they have"):
        estimation.fit(TRUTH, data, guess, parameters=lambda model: model.zonals[2])


def test_correlated_numbers_are_fitted_as_their_independent_combinations_are():
    root, times = np.array([[1.0, 0, 0], [3, 0.5, 0], [-2, 1, 0.2]]) * SIGMA, np.linspace(0, 6000, 30)
    values = path(times)[:, :3] + np.random.default_rng(0).normal(size=(30, 3)) @ root.T
    whitening = np.linalg.inv(root)
    ours = Measurements(estimation.position, times, values, covariance=root @ root.T)
    theirs = Measurements(lambda state, _: whitening @ state[:3], times, values @ whitening.T, 1.0)
    found, expected = (estimation.fit(TRUTH, data, method=QUICK) for data in (ours, theirs))
    assert_allclose(found.state, expected.state, rtol=0, atol=1e-8)
    assert_allclose(found.covariance, expected.covariance, rtol=1e-6)
    assert_allclose(found.residuals[0], values - path(times, found.state)[:, :3], atol=1e-6)
    run = estimation.kalman_filter(TRUTH, np.diag([1.0] * 3 + [1e-4] * 3), ours, method=QUICK)
    assert_allclose(np.diag(run.covariances[-1]), np.diag(found.predict(times[-1]).covariances), rtol=1e-3)
    likelihoods = [estimation.log_likelihood(TRUTH, data, method=QUICK) for data in (ours, theirs)]
    assert likelihoods[0] - likelihoods[1] == pytest.approx(-30 * np.log(np.linalg.det(root)))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "either"),
        ({"covariance": np.eye(2)}, "shape"),
        ({"covariance": np.ones((3, 3))}, "positive definite"),
    ],
)
def test_a_bad_covariance_of_measurements(options, words):
    with pytest.raises(ValueError, match=words):
        Measurements(estimation.position, [0.0], [[1.0, 2, 3]], **options)


@pytest.mark.slow
def test_steering_partials_give_the_exact_fit():
    estimates, sigmas = steering.differences(*steering.cases()["Strong drag, a small field"]())
    assert estimates < 0.1 and sigmas < 0.02

"""Process noise in a batch fit, and covariances at other times."""

import jax
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose

import jaxfg
from jaxfg import estimation
from jaxfg.estimation import Measurements
from tests.estimation.test_process_noise import by_clohessy_wiltshire
from tests.support import CIRCLE, EPOCH, TWO_BODY, orbits

QUICK = jaxfg.FG(1e-11, order=8)
TRUTH, TIMES, AHEAD = (
    orbits()["sun-synchronous"],
    np.linspace(0, 9000, 31),
    np.array([9000.0, 20000.0, 12000.0]),
)
DENSITY, PRIOR = np.array([1e-14, 1e-13, 3e-14]), np.diag([1.0] * 3 + [1e-6] * 3)


def wandering(rng, state, times, density, model=jaxfg.earth()):  # noqa: B008
    """`(T, N, 6)`: orbits that get a random kick in the middle of each fifth of an interval."""
    path, state = [state], np.array(state)
    for length in np.diff(times):
        for _ in range(5):
            state = np.array(jaxfg.propagate(state, length / 10, model, method=QUICK).states)
            up, normal = state[:, :3], np.cross(state[:, :3], state[:, 3:])
            axes = np.stack(
                [x / np.linalg.norm(x, axis=1)[:, None] for x in (up, np.cross(normal, up), normal)], 1
            )
            state[:, 3:] += np.einsum(
                "ni,nij->nj", rng.normal(0, np.sqrt(density * length / 5), (len(state), 3)), axes
            )
            state = np.array(jaxfg.propagate(state, length / 10, model, method=QUICK).states)
        path.append(state)
    return np.array(path)


@pytest.fixture(scope="module")
def seen():
    rng = np.random.default_rng(0)
    return wandering(rng, np.tile(TRUTH, (2, 1)), TIMES, DENSITY)[..., :3] + rng.normal(0, 0.01, (31, 2, 3))


def fitted(values, density=DENSITY):
    data = Measurements(estimation.position, TIMES, values, 0.01)
    return estimation.fit(TRUTH, data, prior=PRIOR, process_noise=density, method=QUICK)


def assert_agree(ours, theirs, share):
    sigmas = np.sqrt(np.einsum("...ii->...i", theirs.covariances))
    assert np.max(abs(np.subtract(ours.states, theirs.states)) / sigmas) < 3 * share
    scale = sigmas[..., None] * sigmas[..., None, :]
    assert_allclose(np.asarray(ours.covariances) / scale, np.asarray(theirs.covariances) / scale, atol=share)


def test_the_fit_and_the_filter_agree(seen):
    result = fitted(seen[:, 0])
    data = Measurements(estimation.position, TIMES, seen[:, 0], 0.01)
    run = estimation.kalman_filter(TRUTH, PRIOR, data, process_noise=DENSITY, method=QUICK)
    assert result.converged and result.estimate.shape == (6,) and type(result.model) is jaxfg.Body
    assert not fitted(seen[:, 0], 0.0).converged
    # Within the arc, the noise that varies inside a piece shows in the velocity.
    assert_agree(result.predict(TIMES), estimation.Prediction(*run.smoothed()), 0.08)
    assert_agree(result.predict(AHEAD), run.predict(AHEAD), 0.02)
    with pytest.raises(ValueError, match="last measurement"):
        run.predict(100.0)

    table, ahead = (
        pandas.DataFrame(run.columns(EPOCH)),
        pandas.DataFrame(result.predict(AHEAD).columns(AHEAD, EPOCH)),
    )
    assert table.utc.iloc[-1] == ahead.utc[0] == "2024-03-20T08:30:00.000"
    local = jaxfg.covariance_to_rtn(run.covariances[-1], run.states[-1])
    assert table.sigma_along_km.iloc[-1] == pytest.approx(local[1, 1] ** 0.5)


def test_each_arc_of_a_joint_fit_gathers_its_own_noise(seen):
    starts = np.array([0.0, 50000.0])
    sets = [
        Measurements(estimation.position, TIMES + starts[i], seen[:, i], 0.01, orbits=i) for i in range(2)
    ]
    prior = {"position": 1.0, "velocity": 1e-3}
    joint = estimation.fit(
        [TRUTH, TRUTH], sets, prior=prior, starts=starts, process_noise=DENSITY, method=QUICK
    )
    for i in range(2):
        ours = jax.tree.map(lambda x, i=i: np.asarray(x)[i], joint.predict(AHEAD + starts[i]))
        assert_agree(ours, fitted(seen[:, i]).predict(AHEAD), 0.01)


@pytest.mark.slow
def test_noise_under_vmap_and_its_derivatives(seen):
    def sigma(values, factor):
        result = fitted(values, factor * DENSITY)
        return result.state[0] + result.sigma[0]

    values, derivatives = jax.jit(jax.vmap(jax.value_and_grad(sigma, 1), (1, None)))(seen, 1.0)
    for i in range(2):
        assert values[i] == pytest.approx(float(sigma(seen[:, i], 1.0)), abs=1e-5)
        assert derivatives[i] == pytest.approx(
            float(sigma(seen[:, i], 1.05) - sigma(seen[:, i], 0.95)) / 0.1, rel=0.01
        )


def test_noise_beyond_the_limit_is_refused():
    data = Measurements(estimation.position, [0.0, 3e7], np.ones((2, 3)), 1.0)
    with pytest.raises(ValueError, match="kalman_filter"):
        estimation.fit(TRUTH, data, process_noise=1e-18)
    with pytest.raises(ValueError, match="not negative"):
        estimation.fit(TRUTH, data, process_noise=-1.0)


def test_gathered_noise_against_relative_motion_on_both_sides():
    times = np.array([30.0, 86400.0, 0.0, 4000.0, -4000.0])
    found = estimation.predict(CIRCLE, np.zeros((6, 6)), times, TWO_BODY, process_noise=DENSITY, method=QUICK)
    local = np.asarray(jaxfg.covariance_to_rtn(found.covariances, found.states, turning=True))
    for t, covariance in zip(times, local, strict=True):
        expected = np.diag(by_clohessy_wiltshire(abs(t), DENSITY))
        assert_allclose(np.diag(covariance), expected, rtol=2e-3, atol=1e-12)


def test_a_prediction_against_monte_carlo():
    rng, count, body = np.random.default_rng(1), 4000, jaxfg.earth()
    sigmas = np.array([0.01] * 3 + [1e-5] * 3 + [2e-5])
    draws = sigmas * rng.normal(size=(count, 7))
    found = estimation.predict(
        TRUTH, np.diag(sigmas**2), 9000.0, process_noise=DENSITY, parameters=lambda m: m.zonals, method=QUICK
    )

    def with_j2(change):
        model = jaxfg.Body(body.mu, body.radius, body.zonals + change[None])
        return jaxfg.propagate(TRUTH, 9000.0, model, method=QUICK).states

    ends = wandering(rng, TRUTH + draws[:, :6], TIMES[::5], DENSITY)[-1] + jax.jit(jax.vmap(with_j2))(
        draws[:, 6]
    )
    whitened = np.linalg.solve(np.linalg.cholesky(found.covariances), np.subtract(ends, 2 * found.states).T)
    assert_allclose(np.cov(whitened), np.eye(6), atol=4 * (2 / count) ** 0.5)
    with pytest.raises(ValueError, match="7 numbers"):
        estimation.predict(TRUTH, np.eye(6), 1.0, parameters=lambda m: m.zonals)

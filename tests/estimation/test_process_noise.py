"""The filter's noise is integrated along the orbit."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import jaxfg
from experiments.accuracy.filter_trials import chi_squares
from jaxfg import estimation
from tests.support import CIRCLE, PERIOD, TWO_BODY

QUICK = jaxfg.FG(1e-11, order=8)


@jax.jit
def after_gap(seconds, density):
    nothing = estimation.Measurements(estimation.position, seconds[None], np.zeros((1, 3)), np.inf)
    run = estimation.kalman_filter(
        CIRCLE, 1e-30 * np.eye(6), nothing, TWO_BODY, process_noise=density, method=QUICK
    )
    return jaxfg.covariance_to_rtn(run.covariances[0], run.states[0], turning=True)


def by_clohessy_wiltshire(seconds, density):
    """Van Loan's exponential of the linear equations of relative motion, in units of a radian."""
    n, dynamics = 2 * np.pi / PERIOD, np.eye(6, k=3)
    dynamics[3, [0, 4]], dynamics[4, 3], dynamics[5, 2] = (3, 2), -2, -1
    block = expm(
        np.block([[-dynamics, np.diag([0, 0, 0, *density])], [0 * dynamics, dynamics.T]]) * n * seconds
    )
    units = np.repeat([1 / n, 1], 3)
    return np.sign(seconds) * block[6:, 6:].T @ block[:6, 6:] / n * np.outer(units, units)


@pytest.mark.parametrize("seconds", [10.0, PERIOD, 8 * 3600.0, -8 * 3600.0, 20 * 86400.0])
@pytest.mark.parametrize("density", [(1.0, 1, 1), (1.0, 30, 0.1)])
def test_a_gap_on_a_circle(seconds, density):
    found = after_gap(np.array(seconds), 1e-16 * np.array(density))
    expected = 1e-16 * by_clohessy_wiltshire(seconds, density)
    scale = np.outer(*[np.sqrt(np.diag(expected))] * 2)
    assert_allclose(found / scale, expected / scale, atol=3e-4)


@pytest.mark.slow
def test_the_noise_has_a_gradient():
    seconds, density = np.array(4000.0), np.full(3, 1e-16)
    slopes = jax.grad(lambda q: after_gap(seconds, q)[1, 1])(density)
    assert_allclose(
        slopes, [by_clohessy_wiltshire(4000.0, axis)[1, 1] for axis in np.eye(3)], rtol=1e-4, atol=1
    )


@pytest.mark.slow
def test_the_filter_and_the_smoother_are_consistent_across_gaps():
    for squares in chi_squares(200).values():
        assert abs(squares.mean(axis=0) - 7).max() < 4 * (14 / 200) ** 0.5

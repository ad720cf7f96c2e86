import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxfg
from tests.support import CIRCLE, TWO_BODY, by_heyoka, miss, orbits

DU, TU = 6378.145, 806.8118744
TIMES = np.linspace(0, 1800, 1801)


@pytest.mark.parametrize(("step", "metres"), [(0.2, 97.22), (0.1, 22.39)])
def test_the_papers_experiment(step, metres):
    body, r, i = jaxfg.Body(DU**3 / TU**2, DU, [1.08263e-3]), DU + 500, np.radians(65)
    state = np.array([r, 0, 0, 0, *np.sqrt(body.mu / r) * np.array([np.cos(i), np.sin(i)])])
    series, check = (
        jaxfg.propagate(state, TIMES, body, method=m).states
        for m in (jaxfg.LiFG(step * TU), jaxfg.Adams(0.5))
    )
    assert 1000 * abs(series - check)[:, :3].max() == pytest.approx(metres, abs=0.1)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    ("method", "step", "order"), [(jaxfg.LiFG, 40, 2), (jaxfg.RK4, 8, 4), (jaxfg.Adams, 8, 4)]
)
def test_orders_of_convergence_between_the_steps(method, step, order, direction):
    state, times = orbits()["low"], direction * TIMES
    truth = np.array([by_heyoka(state, t, 2) for t in times[::37]])
    coarse, fine = (
        jaxfg.propagate(state, times, method=method(h)).states[::37] - truth for h in (step, step / 2)
    )
    for part in slice(0, 3), slice(3, 6):
        assert np.log2(abs(coarse[:, part]).max() / abs(fine[:, part]).max()) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("method", [jaxfg.LiFG, jaxfg.RK4, jaxfg.Adams])
def test_bad_steps(method):
    for step in 0.0, -1.0, np.nan:
        with pytest.raises(ValueError, match="positive"):
            method(step)
    steps = np.resize([10.0, 0.0, -1.0, np.nan], 12)
    solution = jax.vmap(lambda h: jaxfg.propagate(CIRCLE, 1000.0, TWO_BODY, method=method(h)))(steps)
    assert_array_equal(solution.status[:4], [0, 3, 3, 3])
    assert miss(solution.states[0], by_heyoka(CIRCLE, 1000, 0)) < 1e-4


def test_li_refuses_what_it_cannot_do():
    with pytest.raises(ValueError, match=r"FG\(\)"):
        jaxfg.propagate(CIRCLE, 1.0, jaxfg.earth(3), method=jaxfg.LiFG(10.0))
    for order in 1, 2.5:
        with pytest.raises((ValueError, TypeError), match="order"):
            jaxfg.LiFG(10.0, order)

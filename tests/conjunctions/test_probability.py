"""Probabilities against NASA CARA's published values, SciPy's quadrature, and counting."""

import csv
import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import jaxfg
from experiments.accuracy import encounters
from jaxfg import conjunctions, io
from jaxfg.conjunctions import Encounter
from jaxfg.estimation import Verdict
from tests.support import TWO_BODY, assert_close, differences, orbit

SIGMAS = np.array([0.03, 0.4, 0.05, 4e-4, 3e-5, 5e-5])
FIRST, SECOND = orbit(7000, 0, 10, 0, 0, 0), orbit(7000, 0, 95, 0, 0, 0)


def crossing(offset=(0.03, 0.1, 0.0), radius=0.02, scale=1.0):
    states = jax.numpy.stack([FIRST, SECOND + jax.numpy.append(jax.numpy.array(offset), np.zeros(3))])
    return Encounter(states, jaxfg.covariance_from_rtn(np.diag(SIGMAS**2) * scale, states), radius)


@pytest.fixture(scope="module")
def published(data):
    with (data / "conjunctions/expected.csv").open() as file:
        return list(csv.DictReader(file))


def assessed(data, row):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The covariance .* not positive definite")
        encounter = io.read_cdm(data / "conjunctions" / row["file"]).encounter(float(row["hbr_m"]) / 1000)
    return jax.device_get(conjunctions.assess(encounter))


def test_the_real_messages(data, published):
    rows = [row for row in published if row["file"].startswith("cara")]
    risks = [assessed(data, row) for row in rows]
    planar, counted = (np.array([float(row[name]) for row in rows]) for name in ("pc_2d", "pc_mc"))
    assert len(rows) == 35
    assert_allclose([risk.pc_2d for risk in risks], planar, rtol=1e-6)
    assert_allclose([risk.pc for risk in risks], counted, rtol=0.08)
    assert [not risk.is_2d_trusted for risk in risks] == list(abs(np.log2(planar / counted)) > 1)


@pytest.mark.quick
def test_the_sample_messages(data, published):
    for row in published:
        if row["file"].startswith("samples") and not row["file"].endswith(("09.cdm", "11.cdm")):
            risk = assessed(data, row)
            assert risk.pc_2d == pytest.approx(float(row["pc_2d"]), rel=3e-4, abs=1e-300), row["file"]
            published_3d = float(row["pc_3d"] or row["pc_2d"])
            assert risk.pc == pytest.approx(published_3d, rel=0.02, abs=1e-300), row["file"]


@pytest.mark.slow
def test_alfanos_cases_over_their_own_spans(data):
    """In cases 11 and 12 the objects stay together, so the answer grows with the time that is counted."""
    for case in json.loads((data / "conjunctions/alfano.json").read_text())[:10]:
        states, covariances = (np.array([case["tca"][f"{kind}{i}"] for i in (1, 2)]) for kind in "xc")
        encounter = Encounter(states / 1e3, covariances / 1e6, case["hbr_m"] / 1e3)
        found = float(conjunctions.probability_3d(encounter, span=case["span_s"]))
        assert found == pytest.approx(case["alfano_mc"], rel=0.015), case["case"]


def by_quadrature(miss, covariance):
    """The logarithm of the integral over the unit disc, with the narrow axis in closed form."""
    variances, axes = np.linalg.eigh(covariance)
    (y, x), (narrow, wide) = abs(miss @ axes), np.sqrt(variances)
    angles = np.linspace(0, np.pi, 200_001)[1:-1]
    near, far = (special.log_ndtr((side * np.sin(angles) - y) / narrow) for side in (1, -1))
    logs = near + np.log(-np.expm1(far - near) * np.sin(angles)) - ((np.cos(angles) - x) / wide) ** 2 / 2
    return logs.max() + np.log(
        integrate.trapezoid(np.exp(logs - logs.max()), angles) / wide / (2 * np.pi) ** 0.5
    )


def test_seeded_discs_from_far_smaller_than_sigma_to_far_larger():
    rng, count = np.random.default_rng(0), 150
    sigmas = 10 ** rng.uniform(-2, 3, (count, 3))
    sigmas[:15] = 10 ** rng.uniform(-2, -1, (15, 3))  # Nearly certain to hit, or to miss.
    turns = np.linalg.qr(rng.normal(size=(count, 3, 3)))[0]
    covariances = np.zeros((count, 2, 6, 6))
    covariances[:, 0, :3, :3] = (turns * sigmas[:, None] ** 2) @ turns.mT * 1e-4
    along_axes = sigmas * rng.normal(size=(count, 3)) * rng.choice([1, 20], (count, 1))
    offsets = np.einsum("nij,nj->ni", turns, along_axes) + rng.normal(0, 0.7, (count, 3))
    states = np.tile(crossing((0.0, 0, 0)).states, (count, 1, 1))
    states[:, 1, :3] += offsets / 100
    batch = Encounter(states, covariances, 0.01)
    misses, planar = map(np.asarray, conjunctions.encounter_plane(batch))
    expected = np.array([*map(by_quadrature, misses * 100, planar * 1e4)])
    assert expected.min() < -300 and expected.max() > -1e-3
    assert_allclose(conjunctions.log_probability_2d(batch), expected, rtol=1e-9, atol=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        conjunctions.log_probability_2d,
        pytest.param(
            lambda one: jax.numpy.log(conjunctions.probability_3d(one)), marks=pytest.mark.exhaustive
        ),
    ],
    ids=["2d", "3d"],
)
def test_gradients_near_and_far_in_the_tail(function):
    both = jax.jit(jax.value_and_grad(lambda x: function(crossing(x[:3], x[3], x[4]))))
    step = 1e-5 * np.array([0.3, 1.0, 0.5, 0.1, 10.0])
    for radial in 0.0, 0.03, 3.0 if function is conjunctions.log_probability_2d else 0.6:
        point = np.array([radial, 0.1, 0.0, 0.02, 1.0])
        change = (both(point + step)[0] - both(point - step)[0]) / 2
        assert both(point)[1] @ step == pytest.approx(float(change), rel=1e-3)


@pytest.mark.slow
def test_counting_agrees():
    encounter = crossing()
    count = conjunctions.monte_carlo(encounter, jax.random.key(0), 50_000)
    assert count.low < conjunctions.assess(encounter).pc < count.high < 1.3 * count.low
    assert count.pc == count.hits / 50_000


@pytest.mark.quick
def test_bad_encounters():
    states, covariances = np.asarray(crossing().states), np.array(crossing().covariances)
    with pytest.warns(RuntimeWarning, match="metres"):
        Encounter(states, covariances, 10.0)
    with pytest.raises(ValueError, match="positive definite"):
        Encounter(states, -covariances, 0.01)
    risk = conjunctions.assess(jax.jit(Encounter)(states, -covariances, 0.01))
    assert risk.status == Verdict.INVALID and np.isnan([risk.pc, risk.pc_2d]).all()
    assert (
        conjunctions.assess(Encounter(states * np.repeat([1, 2], 3), covariances, 0.01)).status
        == Verdict.INVALID
    )


@pytest.mark.slow
def test_the_closest_approach_and_its_derivatives():
    starts = jaxfg.propagate(crossing((0.03, 0.0, 0.0)).states, -4000.0, TWO_BODY).states

    @jax.jit
    def found(second):
        approach = conjunctions.closest_approach(starts[0], second, TWO_BODY, near=3300.0)
        return jax.numpy.stack([approach.time, approach.distance])

    assert_allclose(found(starts[1]), [4000, 0.03], atol=1e-6)
    steps = np.repeat([1e-5, 1e-8], 3)
    assert_close(jax.jacrev(found)(starts[1]), differences(found, np.asarray(starts[1]), steps), 1e-4)
    assert np.isnan(found(starts[0])).all()


def flown(encounter, burns):
    """By another integrator, and with the covariance kept in RTN axes."""
    (time,), (first, second) = burns.times, encounter.states
    before = jaxfg.propagate(first, time, method=jaxfg.RK4(1.0)).states
    end = jaxfg.propagate(before.at[3:].add(burns.delta_v[0]), -time, method=jaxfg.RK4(1.0)).states
    states = jax.numpy.stack([end, second])
    local = jaxfg.covariance_to_rtn(encounter.covariances, encounter.states)
    return Encounter(states, jaxfg.covariance_from_rtn(local, states), encounter.radius)


@pytest.mark.slow
@pytest.mark.parametrize(("probability", "times"), [("2d", [-600.0, -3000.0, -9000.0]), ("3d", [-3000.0])])
def test_the_burn_meets_the_limit_and_no_shorter_one_does(probability, times):
    encounter = crossing()
    planned = jax.vmap(lambda t: conjunctions.avoid(encounter, t, 1e-6, probability=probability))
    plans = jax.jit(planned)(np.array(times))
    assert (plans.status == Verdict.OK).all()
    directions = np.random.default_rng(0).normal(size=(300, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    for i, time in enumerate(times):
        burns = jax.tree.map(lambda x, i=i: x[i], plans.burns)
        assert 0.98e-6 < conjunctions.probability_3d(flown(encounter, burns)) < 1.01e-6
        shorter = jax.vmap(jaxfg.Burns, (None, 0))(time, 0.99 * plans.delta_v[i] * directions)
        least = conjunctions.probability_2d(jax.vmap(flown, (None, 0))(encounter, shorter)).min()
        assert 1e-6 < least < 1e-5


@pytest.mark.exhaustive
def test_the_cost_has_a_derivative_and_is_zero_when_the_limit_is_met():
    def cost(x):
        found = conjunctions.avoid(crossing(), *x, probability="2d")
        return (jnp.append(found.burns.delta_v.ravel(), found.delta_v),) * 2

    slopes_and_cost, point = jax.jit(jax.jacrev(cost, has_aux=True)), np.array([-2000.0, 1e-6])
    expected = differences(lambda x: slopes_and_cost(x)[1], point, [30.0, 1e-7])
    assert_allclose(slopes_and_cost(point)[0][-1], expected[-1], rtol=0.03)
    scale = abs(expected).max(axis=0, keepdims=True)
    assert_allclose(slopes_and_cost(point)[0] / scale, expected / scale, atol=0.03)
    assert_allclose(np.column_stack(slopes_and_cost(np.array([-2000.0, 0.5]))), 0)
    with pytest.raises(ValueError, match="negative"):
        conjunctions.avoid(crossing(), 600.0, 1e-6)


def radial_crossing(speed=1.0, radial_sigmas=(0.01, 0.03)):
    first = np.array([7000, 0, 0, 0, 7.546, 0])
    states = np.array([first, first + np.array([0, 0.07, 0, speed, 0, 0])])
    sigmas = np.array([[0, 0.2, 0.01, 2e-4, 1e-5, 1e-5], [0, 0.9, 0.04, 9e-4, 3e-5, 4e-5]])
    sigmas[:, 0] = radial_sigmas
    return Encounter(states, jaxfg.covariance_from_rtn(sigmas[:, None] ** 2 * np.eye(6), states), 0.01)


@pytest.mark.parametrize("speed", [0.999, 1.0, 1.01])
def test_a_radial_crossing_has_no_false_minimum(speed):
    assert conjunctions.assess(radial_crossing(speed)).pc == pytest.approx(1.30e-3, rel=0.01)
    # A span beyond the default one calls for the 3-D method.
    assert conjunctions.assess(radial_crossing(speed), span=2700.0).pc == pytest.approx(1.30e-3, rel=0.01)


def test_a_flat_covariance_gets_the_2d_value():
    states = np.stack([FIRST, SECOND + np.array([0.002, 0.1, 0, 0, 0, 0])])
    local = np.diag((SIGMAS * [0, 1, 1, 1, 1, 1]) ** 2)
    risk = conjunctions.assess(Encounter(states, jaxfg.covariance_from_rtn(local, states), 0.02))
    assert risk.pc == pytest.approx(float(risk.pc_2d), rel=0.02) and risk.is_2d_trusted


@pytest.mark.parametrize("velocity_variances", [0, 1])
def test_missing_velocity_terms_never_lower_the_probability(data, published, velocity_variances):
    for row in published[:35]:
        whole = io.read_cdm(data / "conjunctions" / row["file"])
        covariances = whole.covariances.copy()
        covariances[1] *= np.kron([[1, 0], [0, velocity_variances]], np.ones((3, 3)))
        risk = conjunctions.assess(Encounter(whole.states, covariances, whole.radius))
        assert risk.pc > 0.9 * risk.pc_2d, row["file"]
        assert risk.status == Verdict.AMBIGUOUS or risk.pc > 0.8 * float(row["pc_mc"])


def test_a_sample_of_the_sweep_and_its_worst_cases():
    checked = 0
    for seed in [*range(60), 179, 188, 215, 744]:
        _, parts, risk = encounters.assessed(seed)
        if (
            encounters.is_short_and_straight(*parts)
            and (expected := encounters.planar_reference(*parts)) > 1e-10
        ):
            assert risk.pc == pytest.approx(expected, rel=0.1), seed
            checked += 1
    assert checked > 10


@pytest.mark.slow
@pytest.mark.parametrize("seed", [7, 153, 193, 264])
def test_the_sweeps_worst_counts(seed):
    _, parts, risk = encounters.assessed(seed)
    count = encounters.counted(parts, 20_000)
    assert 0.9 * count.low < risk.pc < 1.1 * count.high


def test_an_encounter_about_the_moon():
    mu, states = 4902.8, np.array([[1838, 0, 0, 0, 1.6332, 0], [1838, 0, 0.05, 0, 0, 1.6332]])
    covariances = np.tile(np.diag(SIGMAS**2), (2, 1, 1))
    later = Encounter(states, covariances, 0.01, mu=mu).after(60.0)
    assert_allclose(np.linalg.norm(later.states[:, :3], axis=1), 1838, atol=0.01)
    with pytest.raises(ValueError, match="mu="):
        Encounter(states, covariances, 0.01).after(60.0)

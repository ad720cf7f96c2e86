"""Several orbits, grouped unknowns and piecewise forces, against dense linear algebra on plain autodiff."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxfg
from experiments.accuracy import grace_pair
from experiments.constellation import POSITION_SIGMA, RANGE_SIGMA, Scenario, distance, squared_sigmas
from jaxfg import estimation, forces
from jaxfg._tracing._promotion import standard_promotion
from jaxfg.estimation import Grouped, Measurements, Verdict, position
from jaxfg.solvers._jacobian import Jacobian
from jaxfg.solvers._sparse import NormalEquations
from tests.support import CIRCLE, EPOCH, assert_close, differences, orbit

METHOD = jaxfg.RK4(60.0)  # It compiles in a second, and the data are made with it too.
LIGHT = 299792.458


@pytest.fixture(scope="module")
def scenario():
    return Scenario.of(9, 3, np.arange(0, 43200.0, 900), method=METHOD)


def dense_solution(residuals, x):
    """The Gauss-Newton step from `x` and the covariance, with no use of structure."""
    r, jacobian = jax.device_get(
        jax.jit(standard_promotion(lambda x: (residuals(x), jax.jacfwd(residuals)(x))))(x)
    )
    scales = np.linalg.norm(jacobian, axis=0)
    inverse = np.linalg.pinv(jacobian / scales, rcond=1e-13) / scales[:, None]
    return -inverse @ r, inverse @ inverse.T


def assert_same_covariance(ours, expected, tolerance=1e-3):
    scales = np.outer(*[np.sqrt(np.diag(expected))] * 2)
    assert_allclose(ours / scales, expected / scales, atol=tolerance)


@pytest.mark.parametrize("km", [0.1, 1.0, 10.0])
def test_a_constellation_from_poor_guesses(scenario, km):
    sets = scenario.measurements(*scenario.observed(0))
    result = estimation.fit(scenario.guesses(1, km), sets, method=METHOD, predict=np.array([5e4]))
    assert result.converged and result.state.shape == (9, 6) and 0.9 < result.rms < 1.1
    assert 25 < squared_sigmas((result.state - scenario.truth).ravel(), result.covariance) < 95
    if km == 0.1:

        def residuals(x):
            paths = jaxfg.propagate(x.reshape(9, 6), scenario.times, method=METHOD).states
            links = paths[scenario.links].swapaxes(1, 2).reshape(-1, 2, 6)
            return jnp.append(
                sets[0].residuals(links) / RANGE_SIGMA, sets[1].residuals(paths[0]) / POSITION_SIGMA
            )

        step, covariance = dense_solution(residuals, result.estimate)
        assert squared_sigmas(step, covariance) < 0.01**2
        assert_same_covariance(result.covariance, covariance)
        assert_allclose(
            result.residuals[0][:, 0] / RANGE_SIGMA,
            residuals(result.estimate)[: sets[0].values.size],
            atol=0.01,
        )
        stm = np.asarray(jaxfg.transition(result.state[4], 5e4, method=METHOD).stm)
        assert_close(result.prediction.covariances[4, 0], stm @ covariance[24:30, 24:30] @ stm.T, 1e-3)
        assert "states: 9" in repr(result)


def test_the_normal_equations_do_not_depend_on_units():
    """The size is odd, and large enough for the inverse to be found by halves."""
    rng, size = np.random.default_rng(0), 303
    matrix, residuals = rng.normal(size=(400, size)), rng.normal(size=400)
    units = 10 ** rng.uniform(-15, 15, size)

    @jax.jit
    def solve(matrix):
        solved = NormalEquations.of(Jacobian.of_matrix(matrix), residuals, None)
        return solved.step(), solved.covariance().matrix(size)

    step, covariance = solve(matrix * units)
    assert_allclose(step * units, -np.linalg.lstsq(matrix, residuals)[0], atol=1e-10)
    assert_same_covariance(covariance * np.outer(units, units), np.linalg.inv(matrix.T @ matrix), 1e-10)


@pytest.mark.slow
def test_ranges_alone_cannot_see_a_turn_about_the_pole(scenario):
    result = estimation.fit(
        scenario.guesses(1), scenario.measurements(*scenario.observed(0))[:1], method=METHOD
    )
    assert result.status == Verdict.DEGENERATE and np.isnan(result.state).all() and "free" in repr(result)
    (free,) = result.free_combination().values()
    turn = np.cross([0, 0, 1], scenario.truth.reshape(9, 2, 3)).reshape(9, 6)
    assert_allclose(free / np.sum(free * turn) * np.sum(turn**2) / 7578, turn / 7578, atol=1e-3)


@pytest.mark.slow
def test_outliers_among_links_and_a_batch_of_joint_fits(scenario):
    ranges, positions = map(np.array, zip(*map(scenario.observed, range(40)), strict=True))
    ranges[:, 3, 5], ranges[:, 11, 20] = ranges[:, 3, 5] + 50, ranges[:, 11, 20] - 0.02

    def fitted(ranges, positions):
        return estimation.fit(
            scenario.guesses(1, 1.0), scenario.measurements(ranges, positions), method=METHOD, reject=6.0
        )

    results = jax.jit(jax.vmap(fitted))(ranges, positions)
    assert results.converged.all()
    assert_array_equal(np.flatnonzero(np.any(results.rejected[0], axis=0)), [3 * 48 + 5, 11 * 48 + 20])
    errors = (np.asarray(results.state) - scenario.truth).reshape(40, -1)
    assert squared_sigmas(errors, results.covariance).mean() == pytest.approx(54, abs=5)


class Push(eqx.Module):
    along: float
    upward: jax.Array

    def __call__(self, t, state):
        return self.along * state[3:] / 7.5 + self.upward * state[:3] / 7000


@pytest.mark.slow
def test_arcs_with_shared_and_own_parameters():
    """One satellite's two arcs. The shared parameter is a Python float, and J2 is considered."""
    starts, truth = np.array([0.0, 9000.0]), np.array([orbit(7000, 0.01, 50), orbit(7100, 0.02, 50, nu=1.0)])
    times, orbits = (
        np.append(np.linspace(0, 6000, 25), np.linspace(8000, 14000, 15)),
        np.repeat([0, 1], [25, 15]),
    )

    earths = jaxfg.earth().zonals

    def positions(x, zonals=earths):
        def of_arc(state, upward, start):
            body = jaxfg.Body(jaxfg.earth().mu, jaxfg.earth().radius, zonals)
            model = jaxfg.ForceModel(None, [Push(x[12], upward)], body=body)
            return jaxfg.propagate(state, times - start, model, method=METHOD).states[:, :3]

        return jax.vmap(of_arc)(x[:12].reshape(2, 6), x[13:], starts)[orbits, np.arange(40)]

    true_x = np.append(truth, [2e-8, 1e-7, -1e-7])
    seen = np.asarray(positions(true_x)) + np.random.default_rng(0).normal(0, 1e-3, (40, 3))
    result = estimation.fit(
        truth + 1e-4,
        Measurements(position, times, seen, 1e-3, orbits=orbits),
        jaxfg.ForceModel(None, [Push(0.0, np.zeros(()))]),
        starts=starts,
        parameters=lambda m: m.forces[0].along,
        own_parameters=lambda m: m.forces[0].upward,
        prior={"upward": 1e-6},
        consider=lambda m: m.body.zonals,
        consider_sigma=1e-7,
        method=METHOD,
    )
    assert result.converged and list(result.names) == ["state", "forces[0].along", "forces[0].upward"]
    assert_array_equal(result.model.forces[0].upward, result.estimate[result.names["forces[0].upward"]])
    assert np.all(abs(result.estimate - true_x) < 4 * result.sigma)

    def residuals(x, change=0.0):
        return jnp.append((seen - positions(x, jaxfg.earth().zonals + change)) / 1e-3, x[13:] / 1e-6)

    step, covariance = dense_solution(residuals, result.estimate)
    shift = dense_solution(lambda x: residuals(x, 1e-7), result.estimate)[0] - step
    assert squared_sigmas(step, covariance) < 0.02**2
    assert_same_covariance(result.covariance, covariance + np.outer(shift, shift), 3e-3)
    assert_allclose(result.predict(9000.0).states[1], result.state[1], atol=1e-9)


def pseudorange(state, context):
    return jnp.linalg.norm(state[:3] - context["beacon"]) + context["clock"] + context["bias"]


def pseudoranges(noise=0.0):
    """Five beacons for 120 epochs: a clock for each epoch, a bias for each of 30 passes, and a clock without data."""
    rng, (epoch, beacon) = np.random.default_rng(0), np.divmod(np.arange(600), 5)
    passes = 5 * (epoch // 20) + beacon
    beacons, clocks, biases = (
        rng.normal(0, 15000, (30, 3))[passes],
        rng.normal(0, 300, 121),
        rng.normal(0, 0.01, 30),
    )
    times = 60.0 * epoch
    path = np.asarray(jaxfg.propagate(CIRCLE, times, method=METHOD).states)
    values = (
        np.linalg.norm(path[:, :3] - beacons, axis=1)
        + clocks[epoch]
        + biases[passes]
        + rng.normal(0, 1e-3, 600)
    )
    context = {
        "beacon": beacons,
        "clock": Grouped("clock", np.zeros(121), epoch),
        "bias": Grouped("bias", np.zeros(30), passes, sigma=0.01),
    }
    return Measurements(pseudorange, times, values + noise, 1e-3, context), clocks


@pytest.mark.slow
def test_clocks_and_biases():
    data, clocks = pseudoranges()
    result = estimation.fit(CIRCLE + 1e-3, data, method=METHOD)
    clock, bias = result.grouped["clock"], result.grouped["bias"]
    assert result.converged and result.covariance.shape == (6, 6) and clock.sigma[-1] == np.inf
    assert np.all(abs(clock.estimate - clocks)[:-1] < 4 * clock.sigma[:-1])

    def residuals(x):
        states, groups = jaxfg.propagate(x[:6], data.times, method=METHOD).states, data.context
        rows = groups | {
            "clock": x[6:126][groups["clock"].groups[:]],
            "bias": x[126:][groups["bias"].groups[:]],
        }
        return jnp.append((data.values[:, 0] - jax.vmap(pseudorange)(states, rows)) / 1e-3, x[126:] / 0.01)

    step, covariance = dense_solution(
        residuals, np.concatenate([result.state, clock.estimate[:-1], bias.estimate])
    )
    assert squared_sigmas(step, covariance) < 0.01**2
    assert_allclose(
        np.concatenate([result.sigma, clock.sigma[:-1], bias.sigma]), np.sqrt(np.diag(covariance)), rtol=1e-3
    )


@pytest.mark.slow
def test_an_outlier_does_not_take_its_epoch_with_it():
    result = estimation.fit(
        CIRCLE + 1e-3, pseudoranges(3.0 * (np.arange(600) == 77))[0], method=METHOD, reject=5.0
    )
    assert result.converged
    assert_array_equal(np.flatnonzero(result.rejected[0]), [77])


@pytest.mark.slow
def test_the_derivatives_of_a_sparse_fit():
    plain = pseudoranges()[0]

    def numbers(x):
        data = plain
        data = Measurements(
            pseudorange, data.times, jnp.asarray(data.values).at[40, 0].add(x[0]), 1e-3 + x[1], data.context
        )
        result = estimation.fit(CIRCLE, data, method=METHOD)
        return jnp.array([result.state[1], *(own[8] for own in result.grouped["clock"]), result.sigma[0]])

    steps = np.array([1e-3, 1e-5])
    found = np.asarray(jax.jit(jax.jacrev(numbers))(np.zeros(2)))
    for row, expected in zip(
        found * steps, differences(jax.jit(numbers), np.zeros(2), steps) * steps, strict=True
    ):
        assert_close(row, expected, 0.01)


def piecewise_model(values):
    force = forces.Piecewise(forces.Empirical(), np.linspace(-1500, 6000, 26), lambda f: f.constant, values)
    return jaxfg.ForceModel(EPOCH, [force])


@pytest.mark.slow
def test_piecewise_accelerations():
    """The state lies within an interval, and the data reach past both ends of the edges."""
    rng, times = np.random.default_rng(0), np.linspace(-2000, 6500, 90)
    values, method = rng.normal(0, 1e-8, (25, 3)), jaxfg.RK4(100.0)

    def positions(x):
        return jaxfg.propagate(
            x[:6], times - 70.0, piecewise_model(x[6:].reshape(25, 3)).shifted(70.0), method=method
        ).states[:, :3]

    seen = np.asarray(positions(np.append(CIRCLE, values))) + rng.normal(0, 1e-5, (90, 3))
    result = estimation.fit(
        CIRCLE + 1e-4,
        Measurements(position, times, seen, 1e-5),
        piecewise_model(None),
        parameters=lambda m: m.forces[0].values,
        prior={"values": 1e-8},
        starts=70.0,
        method=method,
    )
    step, covariance = dense_solution(
        lambda x: jnp.append((seen - positions(x)) / 1e-5, x[6:] / 1e-8), result.estimate
    )
    assert result.converged and squared_sigmas(step, covariance) < 0.02**2
    assert_same_covariance(result.covariance, covariance)
    assert np.std(result.model.forces[0].values - values) < 2e-9


@pytest.mark.slow
def test_a_piecewise_force_is_a_row_of_burns_and_has_a_gradient():
    edges, values = np.array([100.0, 700.0, 1500.0]), np.array([[1e-6, 0, 0], [0, -2e-6, 1e-6]])

    def by_pieces(values, scale=1.0):
        class Scaled(eqx.Module):
            push: jax.Array

            def __call__(self, t, state):
                return scale * self.push

        force = forces.Piecewise(Scaled(np.zeros(3)), edges, lambda f: f.push, values)
        return jaxfg.propagate(CIRCLE, 2000.0, jaxfg.ForceModel(EPOCH, [force])).states

    def by_burns(values):
        burns = [
            forces.FiniteBurn(*pair, push, "GCRF")
            for *pair, push in zip(edges, np.diff(edges), values, strict=False)
        ]
        return jaxfg.propagate(CIRCLE, 2000.0, jaxfg.ForceModel(EPOCH, burns), method=jaxfg.RK4(5.0)).states

    ours, (by_values, by_scale) = jax.value_and_grad(lambda *x: by_pieces(*x)[0], (0, 1))(values, 1.0)
    theirs, expected = jax.value_and_grad(lambda x: by_burns(x)[0])(values)
    assert ours == pytest.approx(float(theirs), abs=1e-6)
    assert_close(by_values, expected, 1e-6)
    assert by_scale == pytest.approx(float(np.sum(expected * values)), rel=1e-6)


@pytest.mark.slow
def test_the_joint_filter_ends_where_the_fit_does():
    scenario = Scenario.of(4, 2, np.arange(0, 9000.0, 600), method=METHOD)
    sets, sigmas = scenario.measurements(*scenario.observed(0)), np.tile(np.repeat([1e-2, 1e-5], 3), 4)
    guesses = scenario.guesses(1, 0.01)
    run = estimation.kalman_filter(guesses, np.diag(sigmas**2), sets, method=METHOD)
    batch = estimation.fit(guesses, sets, prior={"position": 1e-2, "velocity": 1e-5}, method=METHOD)
    estimates, covariances = run.smoothed()
    assert run.status == Verdict.OK and run.states.shape == (135, 4, 6)
    assert_allclose((estimates[0] - batch.estimate) / batch.sigma, 0, atol=0.05)
    assert_same_covariance(covariances[0], np.asarray(batch.covariance), 0.01)


@pytest.mark.slow
def test_a_gauss_markov_process_settles_at_its_steady_variance():
    times, seconds, densities = (
        np.array([0.0, 300.0, 9000.0]),
        np.array([600.0, 50.0]),
        np.array([1e-20, 1e-8]),
    )
    data = Measurements(
        lambda y, _: y[0], times, np.full(3, 7000.1), np.array([0.01, np.inf, np.inf]), fit_bias=True
    )
    run = estimation.kalman_filter(
        CIRCLE,
        np.diag([0] * 6 + [1e-16, 1.0]),
        data,
        jaxfg.ForceModel(EPOCH, [Push(0.0, np.zeros(()))]),
        parameters=lambda m: m.forces[0].along,
        parameter_noise=densities,
        time_constant=seconds,
        method=METHOD,
    )
    variances, decays = (
        np.diagonal(run.covariances, axis1=1, axis2=2)[:, 6:],
        np.exp(-times[:, None] / seconds),
    )
    assert_allclose(
        variances, variances[0] * decays**2 + densities * seconds / 2 * (1 - decays**2), rtol=1e-6
    )
    assert_allclose(run.estimates[:, 7], run.estimates[0, 7] * decays[:, 1], atol=1e-12)


def test_the_likelihood_ignores_what_is_missing(scenario):
    times, seen = np.array([0.0, 900.0, np.nan, 1800.0]), scenario.paths[0, [0, 1, 0, 2], :3] + 0.01
    seen[1, 2] = seen[2] = np.nan
    sigma = np.where(np.isnan(seen), np.inf, 0.02)
    data = Measurements(lambda y, scale: scale * y[:3], times, seen, sigma, np.array([1, 1, np.nan, 1]))
    value, gradient = jax.value_and_grad(estimation.log_likelihood)(scenario.truth[0], data, method=METHOD)
    assert value == pytest.approx(8 * stats.norm.logpdf(0.01, scale=0.02))
    stm = np.asarray(jaxfg.transition(scenario.truth[0], np.nan_to_num(times), method=METHOD).stm)[:, :3]
    assert_close(gradient, np.tensordot(0.01 / sigma**2, stm, 2), 1e-6)


@pytest.mark.parametrize("two_way", [False, True])
def test_crosslinks_against_propagated_light_paths(two_way):
    pair, exact = (
        np.array([orbit(7000, 0.01, 50), orbit(26000, 0.01, 80, nu=2.5)]),
        jaxfg.earth(0),
    )

    def at(t):
        return np.asarray(jaxfg.propagate(pair, t, exact, method=jaxfg.RK4(1.0)).states)

    def light_time(sender, arrival, delay=0.0):
        for _ in range(4):
            delay = np.linalg.norm(at(arrival - delay)[sender, :3] - at(arrival)[1 - sender, :3]) / LIGHT
        return delay

    def path(t):
        back = light_time(1, t)
        return LIGHT * (back + light_time(0, t - back)) / 2 if two_way else LIGHT * back

    assert estimation.CrosslinkRange(two_way)(pair)[0] == pytest.approx(path(0.0), abs=1e-7)
    assert estimation.CrosslinkRangeRate(two_way)(pair)[0] == pytest.approx(
        (path(0.05) - path(-0.05)) / 0.1, abs=5e-8
    )


@pytest.mark.quick
def test_mistakes_are_named():
    states, times, seen = np.array([CIRCLE, CIRCLE]), np.zeros(3), np.zeros((3, 3))

    def data(orbits, context=None):
        return Measurements(position, times, seen, 1.0, context, orbits=orbits)

    shared = [data([0, 1, 1], Grouped("a", np.full(2, guess), [0, 1, 1])) for guess in (0.0, 1.0)]
    for call, words in [
        (lambda: estimation.fit(states, data([0, 1, 2])), "orbit 2, which is out of range"),
        (lambda: estimation.fit(states, data([0, 0, 0])), "No measurement is of orbit 1"),
        (lambda: estimation.fit(states, data(None)), "needs orbits="),
        (lambda: estimation.fit(states, data([0, 1, 1]), starts=np.zeros(3)), "a time for each state"),
        (lambda: estimation.fit(states, data([0, 1, 1]), prior={"drag": 1.0}), "no unknown"),
        (lambda: estimation.fit(states, shared), "same guesses"),
        (lambda: data([0, -1, 1]), "out of range"),
        (lambda: Grouped("a", np.zeros(2), [0, 1, 2]), "group 2 is out of range"),
        (lambda: data(0, Grouped("a", np.zeros(2), [0, 1])), "one row for each"),
        (lambda: forces.Piecewise(forces.Drag(0.02), [1.0, 0.0], lambda f: f.area_to_mass), "increasing"),
        (lambda: forces.Piecewise(distance, [0.0, 1.0], lambda f: f.size), "numeric leaf"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    with pytest.raises(TypeError, match="known before tracing"):
        jax.jit(data)(np.zeros(3, int))


@pytest.mark.slow
def test_grace_a_and_b_fit_their_positions_and_their_range(data):
    result = grace_pair.fitted_pair()
    positions, ranges = (np.sqrt(np.nanmean(np.sum(np.square(own), axis=1))) for own in result.residuals)
    assert result.converged and positions < 2e-5 and ranges < 2e-7

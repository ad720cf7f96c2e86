"""The benchmark's workloads: what jaxfg runs, its peers, and the truth. docs/speed.md describes them."""

import dataclasses
import functools
import hashlib
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

import equinox as eqx
import erfa
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxfg
from experiments import formulas
from experiments.accuracy.truth import by_dop853
from experiments.constellation import Scenario
from experiments.low_thrust import POINT_MASS, LeastTime
from experiments.orbits import DAY, TIMES, ScaledDrag, data, low_orbits, noisy_positions, thrust_and_drag
from experiments.speed import diffrax_peer, peers
from experiments.speed.canonical import LENGTH, TIME

EPOCH = jaxfg.Epoch.parse("2024-01-01")
MM, CM, SIGMA = 1e-6, 1e-5, 0.01
WEIGHTS = np.linspace(1, 2, 6) / peers.UNITS  # A gradient is that of this sum of the end state.
CANONICAL = np.outer(1 / peers.UNITS, peers.UNITS)
# W15's three sites take turns, and rotate with the Earth.
_LATITUDES, _LONGITUDES = np.radians([[40, -30, 10], [0, 130, 250]])[:, np.arange(len(TIMES)) % 3]
SITES = 6378.137 * erfa.s2c(_LONGITUDES + 7.292115e-5 * TIMES, _LATITUDES)


@dataclasses.dataclass
class Workload:
    """`run(*args)` is compiled with the caller's jit. Each peer yields its settings from loose to tight.

    A workload of one orbit also has `others`: more states and their true ends, for its worst error.
    """

    run: Callable
    args: tuple
    members: int
    error: Callable
    limit: float
    peers: dict[str, Iterable[tuple[str, Callable]]]
    relative: bool = False
    others: Iterable[tuple[np.ndarray, np.ndarray]] = ()


def remembered(name, states, compute):
    """References are slow to compute, so they are kept in the temporary folder."""
    key = hashlib.sha1(np.round(states, 6).tobytes()).hexdigest()[:12]
    path = Path(tempfile.gettempdir()) / f"jaxfg-reference-{name}-{key}.npy"
    if not path.exists():
        np.save(path, compute())
    return np.load(path)


def by_heyoka(name, system, states, times, compact=False):
    def compute():
        return peers.heyoka_one_by_one(system, 1e-17, np.longdouble, compact_mode=compact)(states, times)

    return remembered(name, states, compute)


def distance_from(truth):
    """The worst error in position, over the members that `truth` has."""

    def error(result):
        found = np.asarray(result).reshape(-1, *truth.shape[1:-1], result.shape[-1])[: len(truth)]
        return np.linalg.norm(found[..., :3] - truth[..., :3], axis=-1).max()

    return error


def end_states(states, times, model):
    return jaxfg.propagate(states, times, model).states


def zonal(name, states, times=(DAY,), degree=2):
    body, times = jaxfg.earth(degree), np.asarray(times)
    system = peers.zonal_system(body)
    rivals = {"heyoka": peers.heyoka_settings(system, states, times)}
    if name in ("W1", "W5"):
        batch = diffrax_peer.batch(body)
        rivals["diffrax"] = (
            (f"tol {tol:.0e}", lambda tol=tol: batch(states, DAY, tol)) for tol in (1e-13, 1e-14)
        )
    args = states[0] if len(states) == 1 else states, times, body
    return Workload(
        end_states, args, len(states), distance_from(by_heyoka(name, system, states, times)), MM, rivals
    )


def one_orbit():
    states, system = low_orbits(1024), peers.zonal_system(jaxfg.earth())
    truth = by_heyoka("W1", system, states, np.array([DAY]))
    return dataclasses.replace(zonal("W5", states[:1]), others=zip(states, truth, strict=True))


def catalogue():
    states = jaxfg.io.read_states(data("tle/active.txt.gz")).states
    return zonal("W7", states[jaxfg.propagate(states, DAY).status == 0])


def derivatives(name, degree=2):
    """The transition matrix, or for W4 a gradient. heyoka always finds the matrix with J2."""
    states, times = low_orbits(1024), np.array([DAY])

    def reference(degree, count):
        system = peers.zonal_system(jaxfg.earth(degree), variational=True)
        return by_heyoka(f"matrix-{degree}", system, states[:count], times, compact=True)[..., 6:].reshape(
            -1, 6, 6
        )

    def error(result):
        result = np.asarray(result).reshape(len(states), -1)
        truth = reference(2 if result.shape[1] == 42 else degree, 128)
        if result.shape[1] == 6:
            miss = (result[: len(truth)] - WEIGHTS @ truth) * peers.UNITS
        else:
            miss = (result[: len(truth), -36:].reshape(-1, 6, 6) - truth) * CANONICAL
        return np.max(abs(miss).reshape(len(truth), -1).max(1) / abs(truth * CANONICAL).max((1, 2)))

    def matrices(states, body):
        return jaxfg.transition(states, DAY, body).stm

    gradients = jax.vmap(jax.grad(lambda state, body: end_states(state, DAY, body) @ WEIGHTS), (0, None))
    system = peers.zonal_system(jaxfg.earth(), variational=True)
    rivals = {"heyoka": peers.heyoka_settings(system, states, times, first_order=10)}
    run = gradients if name == "W4" else matrices
    return Workload(run, (states, jaxfg.earth(degree)), len(states), error, 1e-7, rivals, relative=True)


def users_function():
    states, times, system = low_orbits(256), np.array([DAY]), peers.thrust_and_drag_system()
    args = states, times, jaxfg.ForceModel(None, [thrust_and_drag])
    error = distance_from(by_heyoka("W9", system, states, times))
    return Workload(
        end_states, args, len(states), error, MM, {"heyoka": peers.heyoka_settings(system, states, times)}
    )


def users_formula(formula):
    states, times, system = low_orbits(256), np.array([DAY]), peers.formula_system(formula)
    args = states, times, jaxfg.ForceModel(None, [formulas.AsForce(formula)])
    error = distance_from(by_heyoka(formula.__name__, system, states, times))
    rivals = {"heyoka": peers.heyoka_settings(system, states, times)}
    return Workload(end_states, args, len(states), error, MM, rivals)


def low_thrust(name):
    """W18 or W19: 0.2 N on 500 kg, at an exhaust speed of 16 km/s."""
    states, times, has_costates = low_orbits(256), np.array([DAY]), name == "W19"
    newtons, kg, exhaust = 0.2, 500.0, 16.0
    system = peers.low_thrust_system(
        newtons / 1000 / kg * TIME**2 / LENGTH, exhaust * TIME / LENGTH, has_costates
    )
    starts, extra = np.column_stack([states, np.ones(len(states))]), {"mass": np.array(kg)}

    def fading(now):
        r, v = now.state[:3], now.state[3:]
        return LENGTH**2 / (r @ r) / jnp.linalg.norm(v) * v

    model = jaxfg.ForceModel(None, [jaxfg.forces.Thruster(newtons, exhaust * 1000 / 9.80665, fading)])
    if has_costates:
        r, v = np.hsplit(states / peers.UNITS, 2)
        costates = np.column_stack([-r / np.linalg.norm(r, axis=1)[:, None] ** 3, -v, np.ones(len(states))])
        starts, extra["costates"] = np.hstack([starts, costates]), costates / np.append(peers.UNITS, kg)
        model = jaxfg.ForceModel(None, [LeastTime(newtons, exhaust)], body=POINT_MASS)

    def ours(states, extra, model):
        found = jaxfg.propagate(states, times, model, extra=extra)
        return jnp.concatenate([found.states, *(jnp.atleast_3d(x) for x in found.extra.values())], axis=-1)

    rivals = {"heyoka": peers.heyoka_settings(system, starts, times, 11)}
    error = distance_from(by_heyoka(name, system, starts, times))
    return Workload(ours, (states, extra, model), len(states), error, CM, rivals)


def gradient_by_force():
    states, system = low_orbits(64), peers.thrust_and_drag_system(variational=True)

    def loss(states, factor):
        return jnp.sum(end_states(states, TIMES, jaxfg.ForceModel(None, [ScaledDrag(factor)]))[..., 0] ** 2)

    def ours(states, factor):
        return jnp.append(*jax.grad(loss, (0, 1))(states, factor))

    def theirs(run, states, times):
        rows = run(states, times)
        by_member = np.einsum("nt,ntc->nc", 2 * rows[..., 0], rows[..., 6:13])
        return np.append(by_member[:, :6], by_member[:, 6].sum())

    exact = peers.heyoka_one_by_one(system, 1e-16, compact_mode=True)
    truth = remembered("W13", states, lambda: theirs(exact, states, TIMES))

    def error(result):
        miss, size = (abs(x[:-1].reshape(-1, 6) * peers.UNITS).max(1) for x in (result - truth, truth))
        return max((miss / size).max(), abs(result[-1] / truth[-1] - 1))

    rivals = {"heyoka": peers.heyoka_settings(system, states, TIMES, 9, theirs)}
    return Workload(ours, (states, np.array(1.0)), len(states), error, 1e-5, rivals, relative=True)


def one_fit(guess, seen, times):
    measured = jaxfg.estimation.Measurements(jaxfg.estimation.position, times, seen, SIGMA)
    return jaxfg.estimation.fit(guess, measured)


def range_from(state, site):
    return jnp.linalg.norm(state[:3] - site)


def one_range_fit(guess, seen, times):
    return jaxfg.estimation.fit(guess, jaxfg.estimation.Measurements(range_from, times, seen, SIGMA, SITES))


def fits(name, count=256):
    """W14 or W15. The error is the distance from the true minimum, in its own sigmas."""
    guesses, seen = noisy_positions(count, SIGMA)
    model, one = peers.positions_of, one_fit
    if name == "W15":
        model, one = functools.partial(peers.ranges_of, SITES), one_range_fit
        exact_ranges = np.linalg.norm(
            jaxfg.propagate(low_orbits(count), TIMES).states[..., :3] - SITES, axis=2
        )
        seen = np.random.default_rng(2).normal(exact_ranges, SIGMA)
    system = peers.zonal_system(jaxfg.earth(), True)
    solve = functools.partial(peers.gauss_newton, model, seen, SIGMA)
    exact = peers.heyoka_one_by_one(system, 1e-16, compact_mode=True)
    truth = remembered(name, guesses, lambda: solve(exact, solve(exact, guesses, TIMES), TIMES))
    partials = remembered(f"{name}-jacobian", guesses, lambda: model(exact(truth, TIMES))[1])

    def error(states):
        return np.linalg.norm(np.einsum("nrc,nc->nr", partials, states - truth) / SIGMA, axis=1).max()

    def ours(guesses, seen, times):
        result = jax.vmap(one, (0, 0, None))(guesses, seen, times)
        return jnp.where(result.converged[:, None] & (result.sigma > 0), result.state, jnp.nan)

    rivals = {"heyoka": peers.heyoka_settings(system, guesses, TIMES, 10, solve)}
    return Workload(ours, (guesses, seen, TIMES), count, error, 0.01, rivals, relative=True)


def constellation(count, planes):
    """W16. The error is the largest of any unknown in its own sigma, or of any entry of the correlation matrix."""
    scenario = Scenario.of(count, planes, np.arange(0, DAY + 1, 300.0))
    guesses, observed = scenario.guesses(1), scenario.observed(0)
    system = peers.zonal_system(jaxfg.earth(), True)
    solve = functools.partial(peers.joint_gauss_newton, scenario, *observed)

    def reference():
        exact = peers.heyoka_batches(system, 1e-16)
        states, covariance = solve(exact, solve(exact, guesses, scenario.times)[0], scenario.times)
        return np.vstack([states.ravel(), np.diag(covariance), covariance[:6]])

    truth, variances, *first_rows = remembered("W16", guesses, reference)

    def error(result):
        (states, covariance), sigmas = jax.device_get(result), np.sqrt(variances)
        of_covariance = np.vstack(
            [np.diag(covariance) / variances - 1, (covariance[:6] - first_rows) / sigmas / sigmas[:6, None]]
        )
        return max(abs((states.ravel() - truth) / sigmas).max(), abs(of_covariance).max())

    def ours(guesses, ranges, positions):
        result = jaxfg.estimation.fit(guesses, scenario.measurements(ranges, positions))
        return result.state, result.covariance

    rivals = {"heyoka": peers.heyoka_settings(system, guesses, scenario.times, 10, solve)}
    return Workload(ours, (guesses, *observed), count, error, 0.01, rivals, relative=True)


class Neural(eqx.Module):
    mlp: eqx.nn.MLP

    def __call__(self, t, state):
        return 1e-9 * self.mlp(state / peers.UNITS)


def neural(gradient):
    states, force = low_orbits(64), Neural(eqx.nn.MLP(6, 3, 32, 2, jnp.tanh, key=jax.random.key(0)))

    def ours(force, states):
        return end_states(states, DAY / 4, jaxfg.ForceModel(None, [force]))

    def theirs(force, states, tol):
        return jax.vmap(diffrax_peer.end_state(jaxfg.earth(), force), (0, None, None))(states, DAY / 4, tol)

    def by_weights(run):
        slopes = eqx.filter_grad(lambda *args: jnp.sum(run(*args) @ WEIGHTS))
        return lambda *args: ravel_pytree(slopes(*args))[0]

    ours, theirs = (by_weights(run) if gradient else run for run in (ours, theirs))
    theirs = eqx.filter_jit(theirs)
    truth = remembered(f"W10-{gradient}", states, lambda: theirs(force, states, np.array(1e-14)))
    rivals = {"diffrax": [("tol 1e-11", lambda: theirs(force, states, np.array(1e-11)))]}

    def relative(result):
        return abs(result - truth).max() / abs(truth).max()

    error, limit = (relative, 1e-5) if gradient else (distance_from(truth), CM)
    return Workload(ours, (force, states), len(states), error, limit, rivals, relative=gradient)


def learned_correction():
    """W21. Its peer is its own forward run, and its error is against central differences along one direction."""
    states, force = low_orbits(16), Neural(eqx.nn.MLP(6, 3, 64, 2, jnp.tanh, key=jax.random.key(0)))
    model, (weights, rest) = jaxfg.precise_earth(EPOCH, span=DAY), eqx.partition(force, eqx.is_array)
    flat, unravel = ravel_pytree(weights)

    def loss(flat, model):
        return jnp.sum(end_states(states, 6000.0, model.plus(eqx.combine(unravel(flat), rest))) @ WEIGHTS)

    forward, on_device = jax.jit(loss), jax.device_put(model)

    def error(result):
        step = 0.02 * result / np.linalg.norm(result)
        ahead, further = (
            forward(flat + k * step, on_device) - forward(flat - k * step, on_device) for k in (1, 2)
        )
        return abs((8 * ahead - further) / 12 / (result @ step) - 1)

    def own():
        forward(flat, on_device).block_until_ready()

    return Workload(jax.grad(loss), (flat, model), 16, error, 1e-5, {"forward": [("", own)]}, relative=True)


def control_loop():
    """W22. The error is against the peer's method at a step of 2 s."""
    states, body, calls = low_orbits(256), jaxfg.earth(), 1000

    def ours(state, thrust):
        return jaxfg.propagate(state, 60.0, jaxfg.ForceModel(None, [lambda t, y: thrust])).states

    def by_rk4(state, thrust, steps=6):
        def rate(y):
            return jnp.concatenate([y[3:], body.acceleration(0.0, y) + thrust])

        def step(y, _, h=60 / steps):
            k1 = rate(y)
            k2 = rate(y + h / 2 * k1)
            k3 = rate(y + h / 2 * k2)
            return y + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(y + h * k3)), None

        return jax.lax.scan(step, state, length=steps)[0]

    def gradient(advance, gains, states):
        def loss(gains):
            def call(states, _):
                radii, speeds = (jnp.linalg.norm(x, axis=1, keepdims=True) for x in jnp.hsplit(states, 2))
                thrusts = 1e-7 * jnp.tanh(gains[0] * (7200 - radii) / 500 + gains[1]) * states[:, 3:] / speeds
                return jax.vmap(advance)(states, thrusts), jnp.mean((radii - 7200) ** 2)

            return jnp.mean(jax.lax.scan(call, states, length=calls)[1])

        return jax.grad(loss)(gains)

    gains, theirs = np.array([1.0, 0.1]), jax.jit(functools.partial(gradient, by_rk4))
    exact = functools.partial(gradient, jax.checkpoint(functools.partial(by_rk4, steps=30)))
    truth = remembered("W22", states, lambda: jax.jit(exact)(gains, states))
    rivals = {"RK4": [("10 s", lambda: theirs(gains, states))]}
    run = functools.partial(gradient, ours)
    return Workload(run, (gains, states), 256, lambda found: abs(found / truth - 1).max(), 1e-5, rivals, True)


def one_gradient_by_force():
    """One orbit of W13. Its peer is its own forward run, and its error is against central differences."""
    args = low_orbits(64)[0], np.array(1.0)

    def loss(state, factor):
        model = jaxfg.ForceModel(None, [ScaledDrag(factor)])
        return jnp.sum(end_states(state, TIMES, model)[:, 0] ** 2)

    def ours(*args):
        return jnp.append(*jax.grad(loss, (0, 1))(*args))

    def error(result):
        step = 1e-7 * peers.UNITS * np.sign(result[:6])
        ahead, behind = (forward(args[0] + k * step, args[1]) for k in (1, -1))
        return abs((ahead - behind) / 2 / (result[:6] @ step) - 1)

    forward, on_device = jax.jit(loss), jax.device_put(args)

    def own():
        forward(*on_device).block_until_ready()

    return Workload(ours, args, 1, error, 1e-5, {"forward": [("", own)]}, relative=True)


def against_satkit(name, states, model, degree, full):
    """satkit's models differ a little from ours, so only jaxfg's error is measured, on up to 16 members."""
    truth = remembered(name, states, lambda: [by_dop853(model, state, DAY) for state in states[:16]])
    rivals = {"satkit": [("Gauss-Jackson, 20 s", peers.satkit_run(EPOCH, states, degree, full))]}
    args = states[0] if len(states) == 1 else states, DAY, model
    return Workload(end_states, args, len(states), distance_from(truth), CM, rivals)


def field_of_degree_70():
    state = np.asarray(jaxfg.from_elements(jaxfg.Elements(6878.137, 0.0, np.radians(51.6), 0.3, 0.0, 1.0)))
    model, states = jaxfg.ForceModel(EPOCH, [jaxfg.forces.Geopotential(70)]), low_orbits(100)
    tight = remembered(
        "W8-others", states, lambda: jaxfg.propagate(states, DAY, model, method=jaxfg.FG(1e-16)).states
    )
    work = against_satkit("W8", state[None], model, 70, False)
    return dataclasses.replace(work, others=zip(states, tight, strict=True))


def at_degree_100(centre, count):
    """W17 has no peer. The error is against a tolerance of 1e-16."""
    states, model = low_orbits(count), jaxfg.full_earth(EPOCH, 100)
    if centre == "Moon":  # The same shapes, from 109 km up.
        scale = 1738.0 / 6378.137
        states, model = (
            states * np.repeat([scale, (4902.8 / 398600.4 / scale) ** 0.5], 3),
            jaxfg.full_moon(EPOCH, 100),
        )
    truth = remembered(
        "W17", states, lambda: jaxfg.propagate(states, DAY, model, method=jaxfg.FG(1e-16)).states
    )
    return Workload(
        end_states, (states[0] if count == 1 else states, DAY, model), count, distance_from(truth), CM, {}
    )


WORKLOADS = {
    "W1": lambda: zonal("W1", low_orbits(1024)),
    "W2": lambda: zonal("W2", low_orbits(1024), np.linspace(0, DAY, 1441)),
    "W3": lambda: derivatives("W3"),
    "W3-J6": lambda: derivatives("W3", 6),
    "W4": lambda: derivatives("W4"),
    "W5": one_orbit,
    "W6": lambda: zonal("W6", low_orbits(1024), degree=6),
    "W7": catalogue,
    "W8": field_of_degree_70,
    "W9": users_function,
    "W9-third-body": lambda: users_formula(formulas.third_body),
    "W9-steered": lambda: users_formula(formulas.steered_thrust),
    "W9-relativity": lambda: users_formula(formulas.relativity),
    "W9-power-law": lambda: users_formula(formulas.power_law_drag),
    "W10": lambda: neural(gradient=False),
    "W10-gradient": lambda: neural(gradient=True),
    "W11": lambda: against_satkit("W11", low_orbits(64), jaxfg.full_earth(EPOCH, 20), 20, True),
    "W12": lambda: zonal("W12", low_orbits(1024), TIMES),
    "W13": gradient_by_force,
    "W13-one": one_gradient_by_force,
    "W14": lambda: fits("W14"),
    "W15": lambda: fits("W15"),
    "W16-60": lambda: constellation(60, 6),
    "W16-600": lambda: constellation(600, 24),
    **{
        f"W17-{centre}-{count}": functools.partial(at_degree_100, centre, count)
        for centre in ("Moon", "Earth")
        for count in (1, 64)
    },
    "W18": lambda: low_thrust("W18"),
    "W19": lambda: low_thrust("W19"),
    "W21": learned_correction,
    "W22": control_loop,
}

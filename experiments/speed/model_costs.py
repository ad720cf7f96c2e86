"""What derivatives, estimators, `vmap` and the precise model cost, in interleaved repeats.

    taskset -c 0 python -m experiments.speed.model_costs [JOB ...]

The jobs are precise, derivatives, vmap, times, estimators, many_fits, probabilities, events and million.
"""

import resource
import sys

import equinox as eqx
import jax
import numpy as np

import jaxfg
from experiments.orbits import DAY, TIMES, ScaledDrag, low_orbits, noisy_positions
from experiments.speed.timing import Entry, clock, race
from experiments.speed.workloads import EPOCH, SIGMA, one_fit, thrust_and_drag


def ends(states, model):
    return jaxfg.propagate(states, DAY, model).states


def compiled(name, function, *args):
    run = eqx.Partial(jax.jit(function), *jax.device_put(args))
    clock(run)
    return Entry(name, "", run, seconds=clock(run)[0])


def seconds_of(function, *args):
    race([entry := compiled("", function, *args)], budget=1.0)
    return entry.seconds


def compare(title, base, **others):
    """Each is a function and its arguments."""
    entries = [compiled(name, *job) for name, job in {"base": base, **others}.items()]
    race(entries, budget=1.0)
    ratios = ", ".join(f"{entry.name} {entry.seconds / entries[0].seconds:.2f}" for entry in entries[1:])
    print(f"{title} ({1000 * entries[0].seconds:.1f} ms): {ratios}", flush=True)


def precise():
    for degree, states in (20, low_orbits(64)), (70, low_orbits(64)[0]):
        models = jaxfg.full_earth(EPOCH, degree), jaxfg.precise_earth(EPOCH, degree)
        compare(
            f"full_earth to {degree}, {states.size // 6} orbits",
            (ends, states, models[0]),
            precise=(ends, states, models[1]),
        )


def derivatives():
    def moved(state, areas, model):
        return ends(state, eqx.tree_at(lambda m: [f.area_to_mass for f in m.forces[4:]], model, areas))

    def partials(state, model):
        return jax.jacfwd(moved, (0, 1))(state, [0.02, 0.02], model)

    def squares(state, factor):
        model = jaxfg.ForceModel(None, [ScaledDrag(factor)])
        return (jaxfg.propagate(state, TIMES, model).states[:, 0] ** 2).sum()

    model, states = jaxfg.full_earth(EPOCH, 20), low_orbits(64)
    compare(
        "full_earth to 20, one orbit",
        (ends, states[0], model),
        partials=(partials, states[0], model),
        gradient=(jax.grad(lambda *args: moved(*args)[0], (0, 1)), states[0], [0.02, 0.02], model),
    )
    compare("W13, one orbit", (squares, states[0], 1.0), gradient=(jax.grad(squares, (0, 1)), states[0], 1.0))


def times():
    def sampled(states, times):
        return jaxfg.propagate(states, times).states

    states, uneven = low_orbits(1024), np.sort(np.random.default_rng(0).uniform(0, DAY, (1024, len(TIMES))))
    in_passes = (np.linspace(0, DAY - 600, 8)[:, None] + np.linspace(0, 600, 25)).ravel()
    compare(
        "W12",
        (sampled, states, TIMES),
        uneven=(sampled, states, uneven[0]),
        passes=(sampled, states, in_passes),
        own=(jax.vmap(sampled), states, uneven),
    )


def estimators():
    """Each on W14's data, for one orbit and for 256."""

    def filtered(guess, seen):
        measured = jaxfg.estimation.Measurements(jaxfg.estimation.position, TIMES, seen, SIGMA)
        return jaxfg.estimation.kalman_filter(guess, np.diag(np.repeat([1e-2, 1e-8], 3)), measured).states

    guesses, seen = noisy_positions(256, SIGMA)
    fits = jax.jit(jax.vmap(one_fit, (0, 0, None)))(guesses, seen, TIMES)
    jobs = {
        "transition": (lambda state: jaxfg.transition(state, TIMES).stm, guesses),
        "fit": (lambda guess, seen: one_fit(guess, seen, TIMES).covariance, guesses, seen),
        "filter": (filtered, guesses, seen),
        "predict": (lambda fit: fit.predict(TIMES), fits),
    }
    for name, (function, *args) in jobs.items():
        alone = seconds_of(function, *jax.tree.map(lambda x: x[0], args))
        each = seconds_of(jax.vmap(function), *args) / len(guesses)
        print(f"{name}: {1e6 * alone:,.0f} µs alone, {1e6 * each:,.0f} µs each in a batch", flush=True)


def many_fits():
    fits = jax.jit(jax.vmap(one_fit, (0, 0, None)))
    guesses, seen = noisy_positions(10000, SIGMA)
    few = seconds_of(fits, guesses[:256], seen[:256], TIMES)
    poor = guesses[:256] * np.where(np.arange(256) == 100, 1.004, 1)[:, None]
    slow, turns = seconds_of(fits, poor, seen[:256], TIMES), fits(poor, seen[:256], TIMES).iterations
    print(
        f"256 fits: {1e6 * few / 256:,.0f} µs each; {slow / few:.2f} times that if one needs {turns.max()} iterations"
    )
    many = seconds_of(fits, guesses, seen, TIMES)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"10,000 fits: {1e6 * many / 10000:,.0f} µs each, and the process peaks at {peak:.2f} GB")


def vmap():
    def scaled(state, scale):
        return ends(state, jaxfg.ForceModel(None, [lambda t, y: scale * thrust_and_drag(t, y)]))

    model, states = jaxfg.ForceModel(None, [thrust_and_drag]), low_orbits(256)
    mapped = {
        "vmap": (jax.vmap(ends, (0, None)), states, model),
        "parameters": (jax.vmap(scaled), states, np.ones(256)),
    }
    compare("W9", (ends, states, model), **mapped)


def probabilities():
    rng, count = np.random.default_rng(0), 10**6
    pair = np.array([[7000, 0, 0, 0, 7.5, 0], [7000, 0, 0, 0, 1.0, 7.4]])
    states = pair + rng.normal(0, 0.1, (count, 2, 6)) * np.repeat([1, 0], 3)
    covariances = rng.uniform(0.01, 0.5, (count, 2, 6, 1)) ** 2 * np.eye(6)
    encounters = jaxfg.conjunctions.Encounter(states, covariances, 0.01)
    print(f"A million 2-D probabilities: {seconds_of(jaxfg.conjunctions.probability_2d, encounters):.1f} s")


def events():
    path = jaxfg.trajectory(np.array([42164.0, 0, 0, 0, 3.0747, 0]), 120 * DAY)
    shadow = jaxfg.events.eclipse(EPOCH, span=120 * DAY)
    seconds, found = min((clock(lambda: path.events(shadow)) for _ in range(2)), key=lambda pair: pair[0])
    print(f"The {found.count} edges of a geostationary orbit's eclipses in 120 days: {seconds:.2f} s")


def million():
    """For an hour, since memory does not grow with the span. Run it on all cores, to see them used."""
    states, model = low_orbits(10**6), jaxfg.ForceModel(None, [thrust_and_drag])
    clock(lambda: jaxfg.propagate(states, 60.0, model))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_utime
    seconds = clock(lambda: jaxfg.propagate(states, 3600.0, model))[0]
    usage = resource.getrusage(resource.RUSAGE_SELF)
    print(
        f"A million of W9: {usage.ru_maxrss / 1e6:.2f} GB, {(usage.ru_utime - before) / seconds:.1f} cores busy"
    )


if __name__ == "__main__":
    jaxfg.configure()
    for name in sys.argv[1:] or ["precise", "derivatives", "vmap", "times", "estimators"]:
        globals()[name]()

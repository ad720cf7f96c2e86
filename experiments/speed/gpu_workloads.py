"""What `gpu_check` runs. diffrax is imported only when a workload's peer is called."""

import contextlib
import dataclasses
import functools
import importlib
import io
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jaxfg
from experiments.orbits import DAY, TIMES, data, low_orbits, noisy_positions, thrust_and_drag
from experiments.speed.canonical import UNITS
from jaxfg import estimation
from jaxfg.cli import main

EPOCH = jaxfg.Epoch.parse("2024-01-01")
MM, SIGMA = 1e-6, 0.01
PRIOR = np.diag(np.repeat([0.1, 1e-4], 3) ** 2)


def distance(found, truth):
    return np.max(np.linalg.norm((found - truth)[..., :3], axis=-1))


def relative(found, truth):
    """The worst member's largest error, over its largest entry."""
    miss, size = (abs(x).reshape(len(truth), -1).max(1) for x in (found - truth, truth))
    return np.max(miss / size)


@dataclasses.dataclass
class Workload:
    """`ours(tol, *member)` and `theirs(tol, *member)` are for one member, and `inputs(count)` has a row for each.

    Attributes:
        members: How many a GPU gets.
        limit: The error that is allowed, by the measure `error`.
        command: If it is not None, it is timed in place of `ours`, and gives the same rows.
    """

    ours: Callable
    theirs: Callable
    members: int
    limit: float = MM
    error: Callable = distance
    inputs: Callable = lambda count: (low_orbits(count),)
    command: Callable | None = None


def peer():
    return importlib.import_module("experiments.speed.diffrax_peer")


def propagated(times, model, tol, state):
    return jaxfg.propagate(state, times, model, method=jaxfg.FG(tol)).states


def end_states(members, force=None):
    model = jaxfg.earth() if force is None else jaxfg.ForceModel(None, [force])
    return Workload(
        functools.partial(propagated, DAY, model),
        lambda tol, state: peer().end_state(jaxfg.earth(), force)(state, DAY, tol),
        members,
    )


def matrices():
    canonical = np.outer(1 / UNITS, UNITS)
    return Workload(
        lambda tol, state: jaxfg.transition(state, DAY, method=jaxfg.FG(tol)).stm * canonical,
        lambda tol, state: peer().with_matrices(state, np.array([DAY]), tol)[1][0] * canonical,
        2**16,
        1e-7,
        relative,
    )


def gradients():
    def of(end_state):
        weights = np.linspace(1, 2, 6) / UNITS
        return lambda tol, state: jax.grad(lambda y: end_state(tol, y) @ weights)(state) * UNITS

    plain = end_states(2**16)
    return Workload(of(plain.ours), of(plain.theirs), plain.members, 1e-7, relative)


def full_model():
    model = jaxfg.full_earth(EPOCH, 20)
    return Workload(
        functools.partial(propagated, DAY, model),
        lambda tol, state: peer().solve(peer().term_of_model(model), state, DAY, tol, max_steps=2**15)[0],
        2**12,
        10 * MM,
    )


def many_times():
    return Workload(
        functools.partial(propagated, TIMES, jaxfg.earth()),
        lambda tol, state: peer().states_at(state, TIMES, tol),
        2**16,
    )


def estimates(ours, theirs):
    """The position's sigma is about a metre, so the limit is a hundredth of that."""

    def of_positions(tol, guess, seen):
        return ours(guess, estimation.Measurements(estimation.position, TIMES, seen, SIGMA), jaxfg.FG(tol))

    return Workload(of_positions, theirs, 2**11, 10 * MM, inputs=lambda count: noisy_positions(count, SIGMA))


def fits():
    return estimates(
        lambda guess, seen, method: estimation.fit(guess, seen, method=method).state,
        lambda tol, guess, seen: peer().fit(guess, TIMES, seen, SIGMA, tol),
    )


def filters():
    return estimates(
        lambda guess, seen, method: estimation.kalman_filter(guess, PRIOR, seen, method=method).states[-1],
        lambda tol, guess, seen: peer().kalman_filter(guess, PRIOR, TIMES, seen, SIGMA, tol),
    )


def until():
    def late(t, state):
        """Zero within a quarter of an hour of noon, at a time that depends on the orbit."""
        return t - DAY / 2 + 0.1 * state[2]

    return Workload(
        lambda tol, state: jaxfg.propagate(state, DAY, method=jaxfg.FG(tol), until=late).state_stop,
        lambda tol, state: peer().until(late, state, DAY, tol),
        2**16,
    )


def catalogue():
    """The command's time includes reading the file and writing the result. diffrax's has neither."""
    path = data("tle/active.txt.gz")
    with jax.default_device("cpu"):
        states = jaxfg.io.read_states(path).states
        lasts = np.asarray(jaxfg.propagate(states, DAY).status) == jaxfg.Status.OK

    def command():
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            output = Path(folder) / "states.npz"
            flags = "--model j2 --duration 1d --step 1d --no-cache --output".split()  # noqa: SIM905
            with contextlib.redirect_stderr(io.StringIO()) as messages:
                status = main(["propagate", str(path), *flags, str(output)])
            if status:
                raise RuntimeError(messages.getvalue())
            return np.load(output)["states"][lasts, -1]

    return dataclasses.replace(end_states(lasts.sum()), inputs=lambda _: (states[lasts],), command=command)


# The headline comes first, and then those that compile longest, so that the last to start are short.
WORKLOADS = {
    "W1": lambda: end_states(2**16),
    "fits": fits,
    "filters": filters,
    "W11": full_model,
    "W3": matrices,
    "W4": gradients,
    "until": until,
    "W9": lambda: end_states(2**16, thrust_and_drag),
    "W12": many_times,
    "catalogue": catalogue,
    "W1-million": lambda: end_states(10**6),
}

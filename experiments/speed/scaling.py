"""Time and memory against the batch and the span, cores, and float32's error. Linux only.

    python -m experiments.speed.scaling [sizes] [cores] [under_jit] [float32]

Each size runs in a fresh process on one core, so that its peak memory is its own.
"""

import json
import os
import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfg
from experiments.orbits import DAY, TIMES, low_orbits, noisy_positions, save
from experiments.speed.timing import clock

BATCHES = [1, 10, 100, 1024, 10**4, 10**5, 10**6]
SPANS = [1 / 24, 1, 7, 30, 365]  # days


def end(state):
    return jaxfg.propagate(state, DAY).states


def fitted(guess, seen):
    return jaxfg.estimation.fit(
        guess, jaxfg.estimation.Measurements(jaxfg.estimation.position, TIMES, seen, 0.01)
    )


JITTED = {
    "states": (jax.vmap(end), lambda: [low_orbits(16001)]),
    "gradients": (jax.grad(lambda states: end(states)[:, 0].sum()), lambda: [low_orbits(2049)]),
    "fits": (jax.vmap(fitted), lambda: noisy_positions(511, 0.01)),
}


def start(cores, count, days):
    """A process that compiles a job, and then times it once for each line that it is sent."""
    command = [
        "taskset",
        "-c",
        cores,
        sys.executable,
        "-m",
        __spec__.name,
        "serve",
        str(count),
        json.dumps(days),
    ]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    ask(process)
    return process


def ask(process):
    """The seconds for each span, and the process's peak memory in MB after each."""
    print(file=process.stdin, flush=True)
    return np.array(json.loads(process.stdout.readline())).T


def serve(count, days):
    states = jnp.asarray(low_orbits(count))
    for _ in sys.stdin:
        rows = []
        for span in days:
            seconds, solution = clock(lambda span=span: jaxfg.propagate(states, span * DAY))
            assert not solution.status.any()
            rows.append([seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024])
        print(json.dumps(rows), flush=True)


def sizes():
    core, by_batch = str(min(os.sched_getaffinity(0))), []
    with start(core, 1024, [1]) as yardstick:
        for count in BATCHES:
            with start(core, count, [1]) as process:
                pairs = [(ask(process), ask(yardstick)) for _ in range(1 if count > 10**5 else 5)]
            seconds, peak = np.median([pair[0] for pair in pairs], axis=0)[:, 0]
            each = np.median([pair[1][0] for pair in pairs] + [ask(yardstick)[0] for _ in range(9)]) / 1024
            by_batch.append((seconds, peak))
            print(
                f"{count:9,} orbits: {seconds / count * 1e6:5.0f} us each, {seconds / count / each:.2f} times "
                f"that in a batch of 1,024; peak {peak:.0f} MB",
                flush=True,
            )
    with start(core, 1024, SPANS) as process:
        by_span = ask(process)
    for span, seconds, peak in zip(SPANS, *by_span, strict=True):
        print(f"{span:6.2f} days: {seconds / 1024 / span * 1e6:4.0f} us an orbit and day; peak {peak:.0f} MB")

    figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharex="col", layout="constrained")
    columns = (
        (BATCHES, np.transpose(by_batch), "Orbits, each for a day"),
        (SPANS, by_span, "Days, for 1,024 orbits"),
    )
    for (top, bottom), (x, (seconds, peaks), label) in zip(axes.T, columns, strict=True):
        top.loglog(x, seconds, "o-", label="measured")
        top.loglog(x, np.multiply(x, seconds[-1] / x[-1]), "k:", label="in proportion")
        top.set(ylabel="Time (s)")
        top.legend()
        bottom.semilogx(x, peaks, "o-")
        bottom.set(xlabel=label, ylabel="Peak memory of the process (MB)", ylim=(0, 1.1 * max(by_batch)[1]))
    save(figure, "scaling.png")


def cores():
    available = sorted(map(str, os.sched_getaffinity(0)))
    with start(available[0], 50000, [1]) as one, start(",".join(available), 50000, [1]) as every:
        ratios = [ask(one)[0, 0] / ask(every)[0, 0] for _ in range(15)]
    print(f"50,000 orbits on {len(available)} cores: {np.median(ratios):.2f} times one core's speed")


def under_jit():
    """With `configure(cores="all")`, against a process that has no such option."""
    for job in JITTED:
        command = [sys.executable, "-m", __spec__.name, "jitted", job]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with (
            subprocess.Popen([*command, "1"], **pipes) as one,
            subprocess.Popen([*command, "all"], **pipes) as every,
        ):
            ratios = [ask(one) / ask(every) for _ in range(10)]
        print(f"{job} on all cores: {np.median(ratios[1:]):.2f} times the speed on one", flush=True)


def serve_jitted(job):
    function, make_arguments = JITTED[job]
    arguments = jax.device_put(make_arguments())
    run = jax.jit(function).lower(*arguments).compile()
    for _ in sys.stdin:
        print(clock(lambda: run(*arguments))[0], flush=True)


def float32():
    states, times = low_orbits(1024).astype(np.float32), np.array([600, 3600, DAY])
    exact = jaxfg.propagate(states.astype(float), times).states
    rough = jaxfg.propagate(states, times, dtype=jnp.float32).states
    misses = 1000 * np.linalg.norm((rough - exact)[..., :3], axis=-1)
    for t, column in zip(times, misses.T, strict=True):
        print(f"float32 after {t:6.0f} s: median {np.median(column):.1f} m, largest {column.max():.1f} m")


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jaxfg.configure(cores="all" if sys.argv[-1] == "all" else None)
    if sys.argv[1:2] == ["jitted"]:
        serve_jitted(sys.argv[2])
    elif sys.argv[1:2] == ["serve"]:
        serve(int(sys.argv[2]), json.loads(sys.argv[3]))
    else:
        for name in sys.argv[1:] or ["sizes", "cores", "under_jit", "float32"]:
            globals()[name]()

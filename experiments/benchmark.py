"""Time jaxfg beside heyoka and diffrax at equal error. See docs/speed.md for the workloads.

    taskset -c 0 python experiments/benchmark.py [W1 W2 ...] [--plain] [--no-diffrax]

Each solver gets the loosest tolerance that meets the workload's error against heyoka in extended
precision. The references are slow to compute, and are kept in the temporary folder.
"""

import argparse
import dataclasses
import hashlib
import os
import platform
import tempfile
import time
from pathlib import Path

import equinox as eqx
import heyoka as hy
import jax
import jax.numpy as jnp
import numpy as np
import peers
from orbits import DAY, data, low_orbits
from timing import Entry, clock, first_within, race

import jaxfg
from jaxfg.frames._orientation import SPIN

END, MINUTES = np.array([DAY]), np.linspace(0, DAY, 1441)
WEIGHTS = np.linspace(1, 2, 6) / peers.UNITS  # W4's scalar is this sum of the end state.
ORDERS = {"W1": 14, "W2": 14, "W3": 12, "W4": 12, "W5": 16, "W6": 14, "W7": 14, "W8": 14}


@dataclasses.dataclass
class Workload:
    states: np.ndarray
    times: np.ndarray
    model: object
    system: object
    limit: float = 1e-6  # km, or relative for derivatives
    kind: str = "states"
    compact: bool = False


def workload(name):
    body, low = jaxfg.earth(6 if name == "W6" else 2), low_orbits(1024)
    system = peers.zonal_system(body, variational=name in ("W3", "W4"))
    if name in ("W3", "W4"):
        return Workload(low, END, body, system, 1e-7, "stm" if name == "W3" else "gradient")
    if name == "W7":
        states = jaxfg.io.read_states(data("tle/active.txt.gz")).states
        return Workload(states[jaxfg.propagate(states, DAY).status == 0], END, body, system)
    if name == "W8":
        model, angle, spin = uniformly_turning_earth(70)
        return Workload(low[:1], END, model, peers.geopotential_system(70, angle, spin), 1e-5, compact=True)
    return Workload(low[:1] if name == "W5" else low, MINUTES if name == "W2" else END, body, system)


def uniformly_turning_earth(degree):
    """A model with the pole held still, as heyoka's is. jaxfg's work is the same either way."""
    model = jaxfg.ForceModel(jaxfg.Epoch.parse("2024-01-01"), [jaxfg.forces.Geopotential(degree)])
    rows = np.array(model._sky.orientation.rows)
    rows[:, :18], rows[:, 18] = np.tile(np.eye(3).ravel(), 2), 0.0
    model = eqx.tree_at(lambda m: m._sky.orientation.rows, model, jnp.asarray(rows))
    return model, 0.0, SPIN


def reference(name, work):
    key = hashlib.sha1(work.states.round(6).tobytes()).hexdigest()[:12]
    path = Path(tempfile.gettempdir()) / f"jaxfg-reference-{name.replace('W4', 'W3')}-{key}.npy"
    if not path.exists():
        compact = work.compact or work.kind != "states"
        run = peers.heyoka_one_by_one(work.system, 1e-17, np.longdouble, compact_mode=compact)
        np.save(path, run(work.states, work.times))
    rows = np.load(path)
    return rows if work.kind == "states" else rows[..., 6:].reshape(-1, 6, 6)


def error_of(work, truth):
    """The worst position error, or the worst derivative error over its member's largest entry."""
    canonical = np.outer(1 / peers.UNITS, peers.UNITS)

    def error(result):
        result = np.asarray(result)
        if work.kind == "states":
            return np.linalg.norm(result.reshape(truth.shape)[..., :3] - truth[..., :3], axis=-1).max()
        if work.kind == "gradient":
            miss = (result - WEIGHTS @ truth) * peers.UNITS
        else:
            miss = (result.reshape(len(truth), -1)[:, -36:].reshape(-1, 6, 6) - truth) * canonical
        return np.max(abs(miss).reshape(len(truth), -1).max(1) / abs(truth * canonical).max((1, 2)))

    return error


def jaxfg_entries(work, order, mapped=False):
    states, times = (
        jnp.asarray(work.states if len(work.states) > 1 else work.states[0]),
        jnp.asarray(work.times),
    )
    model = jax.device_put(work.model)

    def solve(states, method):
        if work.kind == "stm":
            return jaxfg.transition(states, times, model, method=method).stm
        return jaxfg.propagate(states, times, model, method=method).states

    if work.kind == "gradient":
        call = jax.jit(jax.vmap(jax.grad(lambda s, method: solve(s, method)[0] @ WEIGHTS), (0, None)))
    else:
        call = jax.jit(jax.vmap(solve, (0, None)) if states.ndim > 1 else solve) if mapped else solve
    first = jax.device_put(jaxfg.FG(1e-9, order))
    jax.clear_caches()
    compile_s = clock(lambda: call(states, first))[0] - clock(lambda: call(states, first))[0]
    for tol in 10.0 ** np.arange(-9, -16.1, -0.125):
        method = jax.device_put(jaxfg.FG(tol, order))
        name = "jaxfg" + mapped * (", jit(vmap)" if states.ndim > 1 else ", jit")
        yield Entry(name, f"order {order}, tol {tol:.1e}", lambda m=method: call(states, m), compile_s)


def heyoka_entries(work, lanes):
    for order in range(10 if work.compact or work.kind == "stm" else 13, 22):
        start, tol = time.perf_counter(), peers.tolerance(order)
        if lanes > 1:
            run = peers.heyoka_batches(work.system, tol, lanes)
        else:
            run = peers.heyoka_one_by_one(work.system, tol, fast_math=True, compact_mode=work.compact)
        setting, compile_s = f"order {order}, {lanes} lanes", time.perf_counter() - start
        yield Entry("heyoka", setting, lambda run=run: run(work.states, work.times), compile_s)


def diffrax_entries(work, truth):
    call = peers.diffrax_batch(work.model)
    if work.kind == "gradient":
        end = peers.diffrax_end(work.model)
        call = jax.jit(jax.vmap(jax.grad(lambda *args: end(*args) @ WEIGHTS), (0, None, None)))
    # A tolerance that fails on a few members fails on all, and is much quicker to rule out.
    few, error = work.states[:32], error_of(work, truth[:32])
    ladder = 10.0 ** np.arange(-10, -15.1, -0.5)
    ladder = [tol for tol in ladder if error(call(few, DAY, tol)) <= work.limit / 2] or ladder[-1:]
    compile_s = clock(lambda: call.lower(work.states, DAY, ladder[0]).compile())[0]
    for tol in ladder:
        yield Entry(
            "diffrax", f"Dopri8, tol {tol:.0e}", lambda tol=tol: call(work.states, DAY, tol), compile_s
        )


def peak_mb(run):
    """How far one call raises the resident memory. Linux only."""

    def status(key):
        return int(Path("/proc/self/status").read_text().split(key)[1].split()[0]) / 1024

    try:
        Path("/proc/self/clear_refs").write_text("5")
        before = status("VmRSS:")
        clock(run)
        return status("VmHWM:") - before
    except OSError:
        return np.nan


def measure(name, order, with_diffrax):
    work = workload(name)
    truth, twice = reference(name, work), name in ("W1", "W5")
    sides = [jaxfg_entries(work, order)] + [jaxfg_entries(work, order, mapped=True)] * twice
    if name != "W4":
        vector = hy.recommended_simd_size()
        widths = (vector, 2 * vector) if len(work.states) > 1 else (1,)
        sides += [heyoka_entries(work, lanes) for lanes in widths]
    if name == "W4" or (with_diffrax and name in ("W1", "W5", "W6", "W7")):
        sides.append(diffrax_entries(work, truth))
    entries = [first_within(side, error_of(work, truth), work.limit) for side in sides]
    for entry in entries[: 1 + twice]:
        entry.seconds = min(clock(entry.run)[0] for _ in range(2))  # Compiles again after `clear_caches`.
        entry.memory_mb = peak_mb(entry.run)
    race(entries)
    fastest = min((e for e in entries if e.name == "heyoka"), key=lambda e: e.seconds, default=None)
    entries = [e for e in entries if e.name != "heyoka" or e is fastest]
    for entry in entries:
        error = f"{entry.error * 1e6:.2f} mm" if work.kind == "states" else f"{entry.error:.1e}"
        others = [e for e in entries if entry.name.startswith("jaxfg") and not e.name.startswith("jaxfg")]
        ratios = ", ".join(f"{e.seconds / entry.seconds:.2f}x {e.name}" for e in others)
        print(
            f"| {name} | {entry.name} | {entry.setting} | {error} | {entry.seconds / len(work.states) * 1e6:,.0f} "
            f"| {entry.compile_s:.1f} | {entry.memory_mb:.0f} | {ratios} |".replace(" nan ", " "),
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("workloads", nargs="*", default=list(ORDERS))
    parser.add_argument("--plain", action="store_true", help="float64 on, but not configure()'s XLA settings")
    parser.add_argument("--order", type=int, help="jaxfg's order, in place of each workload's best")
    parser.add_argument("--no-diffrax", action="store_true", help="leave diffrax out of all but W4")
    args = parser.parse_args()
    hy.llvm_state.set_diskcache_enabled(False)
    if args.plain:
        jax.config.update("jax_enable_x64", True)
    else:
        jaxfg.configure()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    print(
        f"{jax.devices()[0].device_kind} ({platform.machine()}, {cores} cores), Python {platform.python_version()}, "
        f"JAX {jax.__version__}, heyoka {hy.__version__}, diffrax {peers.diffrax.__version__}\n\n"
        "| | Solver | Setting | Error | us an orbit | Compile, s | Peak, MB | Speed |\n|" + "---|" * 8
    )
    for name in args.workloads:
        measure(name, args.order or ORDERS[name], not args.no_diffrax)


if __name__ == "__main__":
    main()

"""Time jaxfg, at its defaults, beside heyoka, diffrax and satkit. See docs/speed.md for the workloads.

    taskset -c 0 python -m experiments.speed.benchmark [W1 W2 ...] [--also OTHER_PYTHON]

Each peer gets its fastest setting that meets the workload's error. `--also` runs the same in a second
environment, one with the other generation of JAX, and prints the two side by side.
"""

import argparse
import json
import platform
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import heyoka as hy
import jax
import numpy as np

import jaxfg
from experiments.speed.timing import Entry, clock, race
from experiments.speed.workloads import WORKLOADS
from jaxfg._runtime._config import cores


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


def warmed(name, setting, run, error):
    first, result = clock(run)
    entry = Entry(name, setting, run, seconds=clock(run)[0])
    entry.first_s, entry.error = first, np.nan if result is None else float(error(result))
    return entry


def best_settings(name, settings, work):
    """The first two that are within the limit, since heyoka has two batch widths; or else the last."""
    entries = []
    for setting, run in settings:
        entries.append(warmed(name, setting, run, work.error))
        good = [entry for entry in entries if not entry.error > work.limit]
        if len(good) == (2 if name == "heyoka" else 1):
            break
    return good or entries[-1:]


def measure(name):
    work = WORKLOADS[name]()
    arrays, rest = eqx.partition(work.args, eqx.is_array_like)
    leaves, tree = jax.tree.flatten(jax.device_put(arrays))
    compiled = jax.jit(lambda *leaves: work.run(*eqx.combine(tree.unflatten(leaves), rest)))
    jax.clear_caches()
    # The peers come first, since a forward run that is one may also serve to find the error.
    rivals = [entry for peer, settings in work.peers.items() for entry in best_settings(peer, settings, work)]
    ours = warmed("jaxfg", "defaults", lambda: compiled(*leaves), work.error)
    for state, truth in work.others:
        ours.error = np.maximum(ours.error, np.linalg.norm((compiled(state, *leaves[1:]) - truth)[..., :3]))
    memory = peak_mb(ours.run)
    race([ours, *rivals])
    fastest = [min((e for e in rivals if e.name == peer), key=lambda e: e.seconds) for peer in work.peers]
    error = f"{ours.error:.0e}" if work.relative else f"{ours.error * 1e6:.2f} mm"
    return {
        "Speed": ", ".join(f"{peer.seconds / ours.seconds:.3g} {peer.name}" for peer in fastest),
        "µs an orbit": f"{ours.seconds / work.members * 1e6:,.0f}",
        "Error": error + " (over the limit)" * (not ours.error <= work.limit),
        "First call, s": f"{ours.first_s:.1f}"
        + "".join(f" ({e.first_s:.1f})" for e in fastest if e.name in ("diffrax", "forward")),
        "Peak, MB": f"{memory:.0f}",
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--also", metavar="PYTHON")
    parser.add_argument("--json", action="store_true")
    args = parser.parse_args()
    hy.llvm_state.set_diskcache_enabled(False)
    jaxfg.configure()
    runs = [{"versions": f"JAX {jax.__version__} and heyoka {hy.__version__}"}]
    for name in args.workloads:
        runs[0][name] = measure(name)
        print(name, *runs[0][name].values(), sep=" | ", file=sys.stderr, flush=True)
    if args.json:
        return print(json.dumps(runs[0]))
    if args.also:
        runs.append(
            json.loads(subprocess.check_output([args.also, "-m", __spec__.name, "--json", *args.workloads]))
        )
    columns = list(runs[0][args.workloads[0]])
    print(f"{jax.devices()[0].device_kind} ({platform.machine()}, {cores()} cores):", end=" ")
    print(" / ".join(run["versions"] for run in runs), end="\n\n")
    print("| |", " | ".join(columns), "|\n|" + "---|" * (len(columns) + 1))
    for name in args.workloads:
        print(f"| {name} |", " | ".join(" / ".join(run[name][c] for run in runs) for c in columns), "|")


if __name__ == "__main__":
    main()

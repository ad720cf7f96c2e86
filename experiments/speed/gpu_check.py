"""Check and time jaxfg on your GPU, beside diffrax if it is installed, and print a table to send to the project.

    pip install ".[cuda]" diffrax && python -m experiments.speed.gpu_check [WORKLOAD ...]

Each workload runs in a process of its own, so that a crash costs one row and the peak memory is its own. With
many cores several compile at once, and they take turns on the device. The catalogue needs JAXFG_DATA.

Without a GPU it runs on the CPU with small batches, and compares with the plain form there.
"""

import argparse
import contextlib
import functools
import importlib.util
import json
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, as_completed

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Several processes share the card.

import filelock
import jax
import numpy as np

import jaxfg
from experiments.speed.gpu_workloads import WORKLOADS
from experiments.speed.timing import clock
from jaxfg._runtime._config import cores

COLUMNS = ["Members", "Against the CPU", "First call, s", "Members a second", "Peak, MB", "Over diffrax"]
CHECKED = 64  # Members that are compared with the CPU's, from all over the batch.
SHRINKAGE = 256  # A CPU gets this many times fewer members.
DEFAULT, TIGHT = 1e-13, 1e-16  # jaxfg's tolerances. The second gives the truth for diffrax's error.
PEER_TOLERANCES = [10.0**-digits for digits in range(9, 16)]
PEER_MEMBERS = 2**16  # At most. They fill a GPU, so diffrax's rate is the same with more.
CORES_A_PROCESS = 3
LONGEST_TURN = 100  # Seconds.


def batched(function):
    return jax.jit(lambda tol, *inputs: jax.vmap(functools.partial(function, tol))(*inputs))


@contextlib.contextmanager
def turn_on_device(lock):
    """A process that hangs there is ended, so that the others get their turns."""
    with filelock.FileLock(lock):
        signal.alarm(LONGEST_TURN)
        try:
            yield
        finally:
            signal.alarm(0)


def seconds_of(run, lock):
    """The median of three runs, or of one if it is slow."""
    with turn_on_device(lock):
        first = clock(run)[0]
        return first if first > 2 else float(np.median([first, clock(run)[0], clock(run)[0]]))


def compiled(function, tol, inputs):
    """The seconds that `function` takes to compile, which need no turn on the device, and the program."""
    return clock(lambda: batched(function).lower(tol, *inputs).compile())


def peak_mb(device):
    if statistics := device.memory_stats():
        return statistics["peak_bytes_in_use"] / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def on_the_cpu(work, inputs):
    """The results at the default tolerance and at a tight one."""
    with jax.default_device("cpu"):
        run = batched(work.ours)
        return [np.asarray(run(np.array(tol), *inputs)) for tol in (DEFAULT, TIGHT)]


def peer_tolerance(work, inputs, truth):
    """diffrax's loosest that meets the limit, or else its tightest, and a remark. The search leaves the device free."""
    with jax.default_device("cpu"):
        run = batched(work.theirs)
        for tol in PEER_TOLERANCES:
            error = work.error(np.asarray(run(np.array(tol), *inputs)), truth)
            if error <= work.limit:
                return np.array(tol), f"tol {tol:.0e}"
    return np.array(tol), f"it errs by {error / work.limit:.1f} limits"


def measure(name, lock):
    """Yields a workload's cells as they become known, so that a failure of the peer loses none of jaxfg's."""
    device = jax.devices()[0]
    with jax.default_device("cpu"):
        work = WORKLOADS[name]()
        inputs = work.inputs(max(work.members // SHRINKAGE, 8) if device.platform == "cpu" else work.members)
    count = len(inputs[0])
    checked = np.linspace(0, count - 1, min(count, CHECKED)).astype(int)
    sample = [x[checked] for x in inputs]
    jaxfg.configure(layout="plain" if device.platform == "cpu" else "auto")
    expected, truth = on_the_cpu(work, sample)
    jaxfg.configure(layout="auto")

    inputs = jax.device_put(inputs, device)
    if work.command:
        run = work.command
        wait, (first, result) = 0.0, clock(run)  # It is nearly all compilation.
    else:
        wait, program = compiled(work.ours, np.array(DEFAULT), inputs)
        run = functools.partial(program, np.array(DEFAULT), *inputs)
        with turn_on_device(lock):
            first, result = clock(run)
    result = np.asarray(result)
    miss = work.error(result[checked], expected) / work.limit
    is_good = miss <= 1 and np.isfinite(result).all()
    rate = count / seconds_of(run, lock)
    yield f"{count:,}"
    yield f"{'good' if is_good else 'WRONG'}, {miss:.0e} of the limit"
    yield from (f"{wait + first:.0f}", f"{rate:,.0f}", f"{peak_mb(device):,.0f}")
    if importlib.util.find_spec("diffrax") is None:
        yield "not installed"
    else:
        tol, remark = peer_tolerance(work, sample, truth)
        some = [x[: CHECKED if device.platform == "cpu" else PEER_MEMBERS] for x in inputs]
        peer = functools.partial(compiled(work.theirs, tol, some)[1], tol, *some)
        yield f"{rate * seconds_of(peer, lock) / len(some[0]):.3g} ({remark})"


def cells_of(name, lock, deadline):
    """Those of one row, from a process of its own. A failure takes the place of the first that is missing."""
    command = [sys.executable, "-m", __spec__.name, "--turn", lock, name]
    try:
        done = subprocess.run(command, capture_output=True, timeout=max(deadline - time.monotonic(), 0))
        output = done.stdout
        last_words = done.stderr.decode(errors="replace").strip().splitlines()[-30:]
        cause = last_words[-1][:120] if last_words else f"exit status {done.returncode}"
        if done.returncode == -signal.SIGALRM:
            cause = f"a run took over {LONGEST_TURN} s"
        elif done.returncode:
            print(f"{name} failed:", *last_words, sep="\n", file=sys.stderr)
    except subprocess.TimeoutExpired as error:
        output, cause = error.stdout or b"", "out of time"
    cells = [json.loads(line) for line in output.splitlines() if line.startswith(b'"')]
    return [*cells, f"FAILED: {cause}", *[""] * len(COLUMNS)][: len(COLUMNS)]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(WORKLOADS))
    parser.add_argument("--seconds", type=float, default=570, help="what is not done by then is ended")
    parser.add_argument("--turn", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if unknown := [name for name in args.workloads if name not in WORKLOADS]:
        parser.error(f"there is no workload {unknown[0]}. Choose from {', '.join(WORKLOADS)}")
    deadline = time.monotonic() + args.seconds
    jaxfg.configure()
    if args.turn:
        for cell in measure(*args.workloads, args.turn):
            print(json.dumps(cell), flush=True)
        return 0

    device, failures = jax.devices()[0], 0
    print(f"jaxfg {jaxfg.__version__}, JAX {jax.__version__}, {device.device_kind} ({device.platform})\n")
    print("| Workload |", " | ".join(COLUMNS), "|\n|" + "---|" * (len(COLUMNS) + 1), flush=True)
    processes = cores() if device.platform == "cpu" else max(cores() // CORES_A_PROCESS, 1)
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(min(processes, 6)) as pool:
        lock = os.path.join(folder, "turn")
        rows = {pool.submit(cells_of, name, lock, deadline): name for name in args.workloads or WORKLOADS}
        for row in as_completed(rows):
            print(f"| {rows[row]} |", " | ".join(row.result()), "|", flush=True)
            failures += any(cell.startswith(("WRONG", "FAILED")) for cell in row.result())
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())

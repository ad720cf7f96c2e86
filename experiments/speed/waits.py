"""The CPU seconds and the memory of whole jobs, each in stages that share a cache, beside another checkout's.

taskset -c 0 python -m experiments.speed.waits [--beside FOLDER] [--repeats N] [JOB ...]

Each figure is the median of interleaved repeats.
"""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from experiments.orbits import data

# Each prints the seconds of its stages.
SCRIPTS = {
    "lone-fit": """
guess, seen = (x[0] for x in noisy_positions(1, 0.01))
seconds = [timed(lambda: fit(guess, Measurements(position, TIMES, seen, 0.01))) for _ in range(40)]
print(seconds[0], min(seconds))
""",
    "other-sizes": """
guess, seen = (x[0] for x in noisy_positions(1, 0.01))
def shifted(state, offset):
    return state[:3] + offset
for count, groups, prior in (200, 4, None), (130, 7, {"position": 10.0}):
    offsets = Grouped("offset", np.zeros(groups), np.arange(count) * groups // count, 0.1)
    print(timed(lambda: fit(guess, Measurements(shifted, TIMES[:count], seen[:count], 0.01, offsets), prior=prior)))
""",
}
PREAMBLE = """
import time, jax, jaxfg, numpy as np
jaxfg.configure()
from jaxfg.estimation import Grouped, Measurements, fit, position
from experiments.orbits import TIMES, noisy_positions
def timed(run):
    start = time.process_time()
    jax.block_until_ready(run())
    return time.process_time() - start
"""


def receiver(*options):
    folder = data("gnss/grace")
    products = "--gnss", *sorted(folder.glob("COD*")), "--antex", folder / "igs05-satellites.atx.gz"
    return ["fit", folder / "GRCB2080.10D.gz", *products, "--antenna-offset", "0.414,0,0", *options]


def twice(command, path, *options):
    return [[command, data(path), *options]] * 2


MESSAGE = "conjunctions/cara/000025994_conj_000026132_20220224_100307_20220221_225515.cdm"
COMMANDS = {
    "low-orbit": lambda: twice("fit", "sp3-leo/ssas3a20.b18358.e19003.DG_.sp3.gz"),
    "receiver": lambda: [receiver(), receiver("--arc", "14h")],
    "constellation": lambda: twice(
        "fit", "sp3-gnss/COD0MGXFIN_20230500000_01D_05M_ORB.SP3.gz", "--arc", "12h", "--predict", "12h"
    ),
    "example": lambda: [["propagate"]] * 2,
    "lifetime": lambda: twice("lifetime", "lifetime/delfi_c3.tle.gz", "--epoch", "2022-11-14"),
    "risk": lambda: twice("risk", MESSAGE, "--limit", "1e-6"),
}


def process(arguments, folder, cache):
    """Its CPU seconds, its peak memory in GB, and what it printed."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(folder), "XDG_CACHE_HOME": cache}
    child = subprocess.Popen(
        [sys.executable, *arguments],
        cwd=folder,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    )
    printed = child.stdout.read()
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed in {folder}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6, printed


def measure(job, folder):
    """The seconds of the two stages, and the peak memory."""
    compileall.compile_dir(folder / "jaxfg", quiet=1)  # As an installation does.
    with tempfile.TemporaryDirectory() as cache:
        if job in SCRIPTS:
            _, memory, printed = process(["-c", PREAMBLE + SCRIPTS[job]], folder, cache)
            return [*map(float, printed.split()), memory]
        runs = [process(["-m", "jaxfg", *arguments], folder, cache) for arguments in COMMANDS[job]()]
        return [runs[0][0], runs[1][0], max(run[1] for run in runs)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("jobs", nargs="*", default=[*SCRIPTS, *COMMANDS])
    parser.add_argument("--beside", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    folders = [Path(__file__).parents[2], *filter(None, [args.beside])]
    for job in args.jobs:
        runs = [[measure(job, folder) for folder in folders] for _ in range(args.repeats)]
        ours, *others = np.median(runs, axis=0)
        line = f"{job}: first {ours[0]:.3g} s, then {ours[1]:.3g} s, in {ours[2]:.2f} GB"
        for theirs in others:
            cold, warm, _ = ours / theirs
            line += (
                f"; {cold:.2f} and {warm:.2f} of {theirs[0]:.3g} and {theirs[1]:.3g} s, in {theirs[2]:.2f} GB"
            )
        print(line, flush=True)

"""The CPU seconds of whole commands, cold and warm, and of compiling a lone fit, beside another checkout's.

taskset -c 0 python -m experiments.speed.waits [--beside FOLDER] [--repeats N] [JOB ...]

Each figure is the median of interleaved repeats.
"""

import argparse
import compileall
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from experiments.orbits import data

LONE_FIT = """
import time, jax, jaxfg
jaxfg.configure()
from experiments.orbits import TIMES, noisy_positions
guess, seen = (x[0] for x in noisy_positions(1, 0.01))
def fit(guess, seen):
    return jaxfg.estimation.fit(guess, jaxfg.estimation.Measurements(jaxfg.estimation.position, TIMES, seen, 0.01))
run, seconds = jax.jit(fit), []
for _ in range(30):
    start = time.process_time()
    jax.block_until_ready(run(guess, seen))
    seconds.append(time.process_time() - start)
print(seconds[0], min(seconds))
"""
COMMANDS = {
    "fit": lambda: ["fit", data("sp3-slr/ilrsa.orb.lageos2.160319.v35.sp3.gz")],
    "risk": lambda: [
        "risk",
        data("conjunctions/cara/000025994_conj_000026132_20220224_100307_20220221_225515.cdm"),
        "--limit",
        "1e-6",
    ],
}


def cpu_seconds(arguments, folder, cache):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(folder), "XDG_CACHE_HOME": cache}
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, check=True
    )
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, done.stdout


def measure(job, folder):
    compileall.compile_dir(folder / "jaxfg", quiet=1)  # As an installation does.
    with tempfile.TemporaryDirectory() as cache:
        if job == "lone-fit":
            return [*map(float, cpu_seconds(["-c", LONE_FIT], folder, cache)[1].split())]
        return [cpu_seconds(["-m", "jaxfg", *COMMANDS[job]()], folder, cache)[0] for _ in range(2)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("jobs", nargs="*", default=["lone-fit", *COMMANDS])
    parser.add_argument("--beside", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    folders = [Path(__file__).parents[2], *filter(None, [args.beside])]
    for job in args.jobs:
        runs = [[measure(job, folder) for folder in folders] for _ in range(args.repeats)]
        ours, *others = np.median(runs, axis=0)
        line = f"{job}: first {ours[0]:.3g} s, again {ours[1]:.3g} s"
        for theirs in others:
            cold, warm = ours / theirs
            line += f"; {cold:.2f} and {warm:.2f} of {theirs[0]:.3g} and {theirs[1]:.3g} s"
        print(line, flush=True)

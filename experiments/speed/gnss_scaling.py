"""The time and the memory of `jaxfg fit` on a day of GRACE-B, and on simulated days at 10 s and at 1 s.

taskset -c 0 python -m experiments.speed.gnss_scaling [grace] [10] [1]
"""

import os
import subprocess
import sys
import tempfile

import jaxfg
from experiments.gnss_simulation import EPOCH, Simulation
from experiments.orbits import data


def measured(arguments, cache):
    """The CPU seconds and the peak GB of a command."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-m", "jaxfg", "fit", *arguments]
    with subprocess.Popen(
        command, env=environment | {"XDG_CACHE_HOME": cache}, stdout=subprocess.DEVNULL
    ) as child:
        _, status, usage = os.wait4(child.pid, 0)
    assert not status
    return f"{usage.ru_utime + usage.ru_stime:.0f} CPU s and {usage.ru_maxrss / 1e6:.2f} GB"


if __name__ == "__main__":
    jaxfg.configure(cache=True)
    with tempfile.TemporaryDirectory() as folder:
        for case in sys.argv[1:] or ("grace", "10", "1"):
            if case == "grace":
                real, offset, simulation = data("gnss/grace"), "0.414,0,0", None
                rinex, *products, antex = real / "GRCB2080.10D.gz", *real.glob("COD*"), *real.glob("*.atx.gz")
            else:
                simulation = Simulation(24, float(case), jaxfg.precise_earth(EPOCH, 120, subdaily=True))
                (rinex, *products, antex), offset = simulation.write(folder), "0.5,0.2,-0.1"
            output = f"{folder}/orbit.oem"
            arguments = [
                rinex,
                "--gnss",
                *products,
                "--antex",
                antex,
                "--antenna-offset",
                offset,
                "-o",
                output,
            ]
            print(
                f"{case}: first {measured(arguments, folder)}, again {measured(arguments, folder)}",
                flush=True,
            )
            if simulation:
                (orbit,) = jaxfg.io.read_ephemeris(output).values()
                print(
                    f"{len(orbit.times):,} epochs, {(simulation.errors_m(orbit) ** 2).mean() ** 0.5:.3f} m RMS"
                )

"""GRACE-B's orbit from a day of its own GPS receiver, against the precise orbit of the first half day.

python -m experiments.accuracy.grace_gnss [phase] [code] [single]
"""

import sys
import time

import numpy as np

import jaxfg
from experiments.accuracy.grace_pair import precise_orbits
from experiments.orbits import data

MODES = {"phase": {}, "code": {"code_only": True}, "single": {"single_frequency": True}}


def fitted(**options):
    folder = data("gnss/grace")
    return jaxfg.workflows.fit_gnss(
        folder / "GRCB2080.10D.gz",
        sorted(folder.glob("COD*")),
        antex=folder / "igs05-satellites.atx.gz",
        antenna_offset=[0.414e-3, 0, 0],
        **options,
    )


def errors_m(result):
    """The `(T, 3)` radial, along-track and cross-track errors."""
    epoch, times, (_, truth), _ = precise_orbits()
    ours = result.ephemeris(times + (epoch - result.epoch)).states()
    return 1000 * np.asarray(jaxfg.relative(ours, truth))[:, :3]


if __name__ == "__main__":
    jaxfg.configure(cache=True)
    for mode in sys.argv[1:] or MODES:
        began = time.process_time()
        (result,) = fitted(**MODES[mode])
        print(
            result,
            f"{result.iterations} iterations, {result.used:,} used, {result.rejected:,} rejected",
            sep="\n",
        )
        seconds, errors = time.process_time() - began, 100 * errors_m(result)
        rms, mean = np.sqrt(np.mean(errors**2, axis=0)), errors.mean(axis=0)
        print(
            f"{mode}: {np.linalg.norm(rms):.1f} cm; RMS {rms.round(1)}, mean {mean.round(1)}; {seconds:.0f} CPU s"
        )

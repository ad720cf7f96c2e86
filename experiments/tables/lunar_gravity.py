"""Make the built-in lunar gravity table from an ICGEM file of GRGM660PRIM.

    python -m experiments.tables.lunar_gravity GRGM660PRIM.gfc

GRGM660PRIM is by F. G. Lemoine and others, of NASA's Goddard Space Flight Center. The ICGEM serves it.
"""

import sys
from pathlib import Path

import numpy as np

from jaxfg.bodies import _grail
from jaxfg.io import read_gravity

if __name__ == "__main__":
    field, size = read_gravity(sys.argv[1]), _grail.DEGREE + 1
    if field.radius != 1738.0 or len(field.cosines) < size:
        sys.exit(f"This is no lunar field to degree {_grail.DEGREE}.")
    np.savez_compressed(
        Path(_grail.__file__).with_name("grgm660prim.npz"),
        mu=field.mu,
        radius=field.radius,
        cosines=field.cosines[:size, :size],
        sines=field.sines[:size, :size],
        credit="GRGM660PRIM: Lemoine and others (NASA GSFC). Fully normalised, tide-free.",
        format_version=1,
    )

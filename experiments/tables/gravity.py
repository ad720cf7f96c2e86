"""Make the built-in gravity table from an ICGEM file of EGM2008.

    python -m experiments.tables.gravity EGM2008.gfc

EGM2008 is by N. K. Pavlis, S. A. Holmes, S. C. Kenyon and J. K. Factor, of the US National
Geospatial-Intelligence Agency. The ICGEM serves it, and the astrojax wheel carries a copy.
"""

import sys
from pathlib import Path

import numpy as np

from jaxfg.bodies import _egm2008
from jaxfg.io import read_gravity

if __name__ == "__main__":
    field, size = read_gravity(sys.argv[1]), _egm2008.DEGREE + 1
    if (field.mu, field.radius) != (_egm2008.MU, _egm2008.RADIUS) or len(field.cosines) < size:
        sys.exit(f"This is not EGM2008 to degree {_egm2008.DEGREE}.")
    np.savez_compressed(
        Path(_egm2008.__file__).with_name("egm2008.npz"),
        cosines=field.cosines[:size, :size],
        sines=field.sines[:size, :size],
        credit="EGM2008: Pavlis, Holmes, Kenyon and Factor (NGA). Fully normalised, tide-free.",
        format_version=1,
    )

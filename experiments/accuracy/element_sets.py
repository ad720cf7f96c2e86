"""Element sets fitted to five precise orbits, and to a day of SGP4's own output for a whole catalogue.

python -m experiments.accuracy.element_sets [EVERY_NTH_OBJECT]
"""

import sys
import time

import numpy as np

import jaxfg
from experiments.orbits import DAY, data
from jaxfg import io, workflows

# The file, the satellite, and the RMS in metres on which satkit and a fit by SciPy agree.
REAL = {
    "Sentinel-3A": ("sp3-leo/ssas3a20.b18358.e19003.DG_.sp3.gz", None, 504),
    "TOPEX": ("sp3-leo/grgtop03.b97344.e97348.D_S.sp3.gz", None, 350),
    "Ajisai": ("sp3-leo/nsgf.orb.ajisai.211220.v00.sp3", None, 288),
    "LAGEOS-2": ("sp3-slr/ilrsa.orb.lageos2.160319.v35.sp3.gz", None, 115),
    "GPS G01": ("sp3-gnss/COD0MGXFIN_20230500000_01D_05M_ORB.SP3.gz", "G01", 178),
}


def round_trip(one):
    """The RMS in metres and its limit, for an element set; None if SGP4 cannot carry that for a day."""
    times = np.arange(0, DAY + 1, 120.0)
    (states,) = io.Catalogue([one], one.epoch).states(times)
    if np.isnan(states).any():
        return None
    found = workflows.fit_element_set(io.Ephemeris(one.epoch, times, states[:, :3], states[:, 3:], "TEME"))
    return found.rms_m, 150 if one.satellite.method == "d" else 20


if __name__ == "__main__":
    jaxfg.configure()
    for name, (path, satellite, reference) in REAL.items():
        orbits, began = io.read_ephemeris(data(path)), time.perf_counter()
        found = workflows.fit_element_set(orbits, satellite=satellite)
        seconds = time.perf_counter() - began
        print(
            f"{name}: {found.rms_m:.1f} m against {reference}, B* {found.elements.bstar:g}, {seconds:.2f} s"
        )
    results, slowest = [], 0.0
    for one in io.read_orbits(data("tle/active.txt.gz"))[:: int([*sys.argv, 1][1])]:
        began = time.perf_counter()
        try:
            result = round_trip(one)
        except ValueError as error:
            print(f"{one.id} {one.name}: {error}")
            continue
        slowest = max(slowest, time.perf_counter() - began)
        if result:
            results.append(result)
            if result[0] > result[1]:
                print(f"{one.id} {one.name}: {result[0]:.0f} m", flush=True)
    errors, limits = np.transpose(results)
    for name, rows in ("near the Earth", limits == 20), ("in deep space", limits == 150):
        print(
            f"{rows.sum():,} {name}: median {np.median(errors[rows]):.1f} m, worst {errors[rows].max():.1f} m"
        )
    print(f"The slowest fit took {slowest:.2f} s")

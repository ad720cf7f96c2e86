"""`jaxfg fit` at its defaults on real precise orbits, from a cold start.

python -m experiments.accuracy.real_fits [NAME ...] [-- OPTIONS OF THE COMMAND]
"""

import json
import subprocess
import sys
import time

import numpy as np

from experiments.orbits import data

GRG = [data(f"sp3-gnss/GRG0MGXFIN_2020{day}0000_01D_15M_ORB.SP3.gz") for day in (176, 177)]
HALVES = "--arc", "12h", "--predict", "12h"  # For files of one day.
RUNS = {
    "Sentinel-3A": [data("sp3-leo/ssas3a20.b18358.e19003.DG_.sp3.gz")],
    "TOPEX": [data("sp3-leo/grgtop03.b97344.e97348.D_S.sp3.gz")],
    "Ajisai": [data("sp3-leo/nsgf.orb.ajisai.211220.v00.sp3")],
    "LAGEOS-2": [data("sp3-slr/ilrsa.orb.lageos2.160319.v35.sp3.gz")],
    "G05": [*GRG, "--sat", "G05"],
    "GRG": GRG,
    "COD": [data("sp3-gnss/COD0MGXFIN_20230500000_01D_05M_ORB.SP3.gz"), *HALVES],
    "COD-rapid": [data("tracking/gps-optical/COD21234.EPH_M.gz"), *HALVES],
    "NGA": [data("sp3-gnss/NGA0OPSRAP_20251850000_01D_15M_ORB.SP3.gz"), *HALVES],
    "EMR": [data("sp3-gnss/emr08874.sp3"), *HALVES],
}

if __name__ == "__main__":
    words = [*sys.argv[1:], "--"]
    names, options = words[: words.index("--")], words[words.index("--") + 1 : -1]
    print("| Orbit | Converged | Fit RMS, m | Largest error after, m | Seconds |\n|---|---|---|---|---|")
    for name in names or RUNS:
        start, command = time.perf_counter(), [sys.executable, "-m", "jaxfg", "fit", "--no-cache", "--json"]
        fits = json.loads(
            subprocess.run([*command, *RUNS[name], *options], check=True, stdout=subprocess.PIPE).stdout
        )
        figures = np.array([[one["fit_rms_m"], one["predict_max_m"]] for one in fits], float)
        cells = [f"{np.nanmedian(x):.3f}" + f" ({np.nanmax(x):.2f})" * (len(fits) > 1) for x in figures.T]
        converged = f"{sum(one['converged'] for one in fits)} of {len(fits)}"
        print(
            "|", " | ".join([name, converged, *cells, f"{time.perf_counter() - start:.0f}"]), "|", flush=True
        )

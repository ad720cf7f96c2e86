"""`jaxfg fit` at its defaults on real precise orbits, over sliding windows: a day is fitted, and the next predicted.

python -m experiments.accuracy.real_fits [NAME ...]
"""

import sys

import numpy as np

import jaxfg
from experiments.orbits import data
from jaxfg import workflows

HOUR = 3600.0
SENTINEL = "sp3-leo/ssas3a20.b18358.e19003.DG_.sp3.gz"
HALVES = {"arc": 12 * HOUR, "predict": 12 * HOUR}  # For files of one day.
RUNS = {
    "Sentinel-3A": ([SENTINEL], {"backtest": 3 * HOUR}),
    "Sentinel-3A,48h": ([SENTINEL], {"backtest": 12 * HOUR, "arc": 48 * HOUR}),
    "TOPEX": (["sp3-leo/grgtop03.b97344.e97348.D_S.sp3.gz"], {"backtest": 6 * HOUR}),
    "Ajisai": (["sp3-leo/nsgf.orb.ajisai.211220.v00.sp3"], {"backtest": 6 * HOUR}),
    "LAGEOS-2": (["sp3-slr/ilrsa.orb.lageos2.160319.v35.sp3.gz"], {"backtest": 6 * HOUR}),
    "GRG": ([f"sp3-gnss/GRG0MGXFIN_2020{day}0000_01D_15M_ORB.SP3.gz" for day in (176, 177)], {}),
    "COD": (["sp3-gnss/COD0MGXFIN_20230500000_01D_05M_ORB.SP3.gz"], HALVES),
    "COD-rapid": (["tracking/gps-optical/COD21234.EPH_M.gz"], HALVES),
    "NGA": (["sp3-gnss/NGA0OPSRAP_20251850000_01D_15M_ORB.SP3.gz"], HALVES),
    "EMR": (["sp3-gnss/emr08874.sp3"], HALVES),
}

if __name__ == "__main__":
    jaxfg.configure(cache=True)
    print("| Orbit | Fits OK | Largest error, m: median | mean | worst | RMS of that over the sigma |")
    for name in sys.argv[1:] or RUNS:
        paths, options = RUNS[name]
        fits = workflows.fit_files([*map(data, paths)], **options)
        good = [one for one in fits if one.status == jaxfg.estimation.Verdict.OK and one.predict_max_m]
        errors, sigmas = np.array([(one.predict_max_m, one.predict_sigma_m) for one in good]).T
        figures = np.median(errors), errors.mean(), errors.max(), np.sqrt(np.mean((errors / sigmas) ** 2))
        print(f"| {name} | {len(good)} of {len(fits)} |", *(f"{x:.2f} |" for x in figures), flush=True)

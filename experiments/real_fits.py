"""`jaxfg fit` at its defaults on real precise orbits, from a cold start: python experiments/real_fits.py"""

import subprocess
import sys
import time

from orbits import data

GPS = [data(f"sp3-gnss/GRG0MGXFIN_2020{day}0000_01D_15M_ORB.SP3.gz") for day in (176, 177)]
RUNS = {
    "Sentinel-3A": [data("sp3-leo/ssas3a20.b18358.e19003.DG_.sp3.gz")],
    "LAGEOS-2": [data("sp3-slr/ilrsa.orb.lageos2.160319.v35.sp3.gz")],
    "G05": [*GPS, "--sat", "G05"],
    "GPS": [*GPS, "--sat", "G*"],
    "TOPEX": [data("sp3-leo/grgtop03.b97344.e97348.D_S.sp3.gz")],
    "Ajisai": [data("sp3-leo/nsgf.orb.ajisai.211220.v00.sp3")],
}

if __name__ == "__main__":
    for name in sys.argv[1:] or RUNS:
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "jaxfg", "fit", "--no-cache", *RUNS[name]], check=True)
        print(f"{name} took {time.perf_counter() - start:.0f} s\n", flush=True)

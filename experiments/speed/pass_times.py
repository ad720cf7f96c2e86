"""A day of the whole active catalogue's passes: `jaxfg passes`, start-up included, beside a loop over Skyfield.

python -m experiments.speed.pass_times
"""

import gzip
import json
import resource
import subprocess
import sys
import time

import numpy as np
from sgp4.api import Satrec
from skyfield.api import EarthSatellite, load, wgs84

import jaxfg
from experiments.orbits import DAY, data

SITE = -33.9, 18.4
SCALE = load.timescale()


def by_skyfield(elements, place, start, duration):
    """The seconds and the kinds (0 rise, 1 culmination, 2 set) of the events over 10 degrees, and what found them."""
    first = SCALE.tai_jd(2400000.5 + start._day, start._seconds / DAY)
    satellite, site = EarthSatellite.from_satrec(elements, SCALE), wgs84.latlon(*place)

    def clock(seconds):
        return SCALE.tt_jd(first.whole, first.tt_fraction + seconds / DAY)

    times, kinds = satellite.find_events(site, first, clock(duration), 10.0)
    return (times - first) * DAY, kinds, satellite, site, clock


def main():
    path, rises = data("tle/active.txt.gz"), {}
    start = jaxfg.io.read_states(path).epoch
    command = [sys.executable, "-m", "jaxfg", "passes", path, "--site", "{},{}".format(*SITE), "--json"]
    for _ in range(3):
        began = time.perf_counter()
        shown = subprocess.run(command, capture_output=True, check=True).stdout
        print(f"jaxfg passes: {time.perf_counter() - began:.1f} s")
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6:.2f} GB")
    for one in json.loads(shown):
        if one["rise"]:
            rises.setdefault(one["id"], []).append(jaxfg.Epoch.parse(one["rise"]) - start)

    began, lines = time.perf_counter(), gzip.decompress(path.read_bytes()).decode().splitlines()
    sets = [Satrec.twoline2rv(first, second) for first, second in zip(lines[1::3], lines[2::3], strict=True)]
    theirs = {str(one.satnum): by_skyfield(one, SITE, start, DAY)[:2] for one in sets}
    print(f"Skyfield: {time.perf_counter() - began:.1f} s")
    errors, differing = [], []
    for id_, (times, kinds) in theirs.items():
        if len(ours := rises.get(id_, [])) == np.sum(kinds == 0):
            errors.extend(abs(ours - times[kinds == 0]))
        else:
            differing.append((id_, len(ours), int(np.sum(kinds == 0))))
    print(
        f"{len(errors):,} rises agree; 99.9% within {np.percentile(errors, 99.9):.2f} s, all within {max(errors):.1f} s"
    )
    print("Objects with another count (id, ours, Skyfield's):", differing)


if __name__ == "__main__":
    main()

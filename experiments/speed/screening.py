"""A day of the active catalogue, all against all: `jaxfg screen`, start-up included, beside astroz.

    python -m experiments.speed.screening [day] [astroz] [primary] [span] [tenfold]

Times are CPU seconds with a warm cache. astroz needs Python 3.12 or later.
"""

import csv
import datetime
import gzip
import io
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from sgp4.io import fix_checksum

from experiments.orbits import data

START = "2026-03-19T04:51:41"


def screened(name, path, *flags):
    command = [sys.executable, "-m", "jaxfg", "screen", path, "--start", START, "--csv", *flags]
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        rows = list(csv.DictReader(process.stdout))
        usage = os.wait4(process.pid, 0)[2]
    seconds = f"{usage.ru_utime + usage.ru_stime:.1f} CPU s, {time.perf_counter() - began:.1f} s"
    print(f"{name}: {len(rows):,} approaches, {seconds}, {usage.ru_maxrss / 1e6:.2f} GB", flush=True)
    return rows


def matched(ours, reference):
    """For `(id, id, seconds, km)` rows: each reference row's differences from the nearest of ours, or NaN."""
    by_pair = {}
    for first, second, *numbers in ours:
        by_pair.setdefault(frozenset([first, second]), []).append(numbers)
    errors = []
    for row in reference:
        rows = np.array(by_pair.get(frozenset([row["id1"], row["id2"]]), [[np.nan] * 2]))
        differences = abs(rows - [float(row["tca_s"]), float(row["distance_km"])])
        nearest = differences[np.argmin(differences[:, 0])]
        errors.append(nearest if nearest[0] < 300 else [np.nan] * 2)
    return np.array(errors)


def reference_rows(path):
    return list(csv.DictReader(io.StringIO(gzip.decompress(path.read_bytes()).decode())))


def day(path):
    screened("cold", path)
    rows, zero = screened("warm", path), np.datetime64(START)
    seconds = [(np.datetime64(row["tca"]) - zero) / np.timedelta64(1, "s") for row in rows]
    ours = [
        (row["id1"], row["id2"], t, float(row["distance_km"])) for row, t in zip(rows, seconds, strict=True)
    ]
    reference = reference_rows(data("conjunctions/active-one-day.csv.gz"))
    errors, is_fast = (
        matched(ours, reference),
        np.array([float(row["speed_km_s"]) > 0.1 for row in reference]),
    )
    print("Missed:", [row for row, error in zip(reference, errors, strict=True) if np.isnan(error[0])])
    print("Above 100 m/s, within {:.1f} ms and {:.2f} m".format(*1000 * np.nanmax(errors[is_fast], axis=0)))


def astroz(path):
    import astroz

    text, start = gzip.decompress(path.read_bytes()).decode(), datetime.datetime.fromisoformat(START + "Z")
    began = time.process_time()
    found = astroz.screen(astroz.Constellation(text), 1440, threshold=5.0, step=0.5, start_time=start)
    print(f"astroz: {len(found.time):,} approaches, {time.process_time() - began:.1f} CPU s")


def tenfold(path):
    """Nine more copies of each object, with other nodes and anomalies."""
    lines, rng, copies = (
        gzip.decompress(path.read_bytes()).decode().splitlines(),
        np.random.default_rng(0),
        [],
    )
    for first, second in 9 * list(zip(lines[1::3], lines[2::3], strict=True)):
        node, anomaly = rng.uniform(0, 359.9, 2)
        copies += [
            "COPY",
            first,
            fix_checksum(f"{second[:17]}{node:8.4f}{second[25:43]}{anomaly:8.4f}{second[51:]}"),
        ]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "many.tle").write_text("\n".join(lines + copies) + "\n")
        screened("ten times the objects, for 3 h", Path(folder, "many.tle"), "--duration", "3h")


JOBS = {
    "day": day,
    "astroz": astroz,
    "primary": lambda path: screened("the ISS against all", path, "--primary", "25544"),
    "span": lambda path: screened("three days", path, "--duration", "3d"),
    "tenfold": tenfold,
}

if __name__ == "__main__":
    for word in sys.argv[1:] or JOBS:
        JOBS[word](data("tle/active.txt.gz"))

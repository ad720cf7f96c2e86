"""Make the built-in tables of tidal waves, and of the changes of the Earth's field.

    python -m experiments.tables.tides FOLDER

FOLDER holds `iers/tab*.txt`, the tables of the IERS Conventions (2010) by G. Petit and B. Luzum (eds.);
`tides/fes2004_Cnm-Snm.dat.gz`, FES2004 by F. Lyard and others, in the IERS's form; and
`gravity/eigen-6s-truncated`, EIGEN-6S by C. Foerste and others (GFZ and GRGS), from the ICGEM.
"""

import gzip
import re
import sys
from pathlib import Path

import numpy as np

from jaxfg import forces, frames
from jaxfg.bodies import egm2008
from jaxfg.io import read_gravity

OCEAN_DEGREE = 30
MICRO_ARCSECOND = np.radians(1e-6 / 3600)
# Doodson's six angles as multiples of (sidereal time + pi) and Delaunay's l, l', F, D and the node.
DOODSON = np.array([
    [1, 0, 0, -1, 0, -1], [0, 0, 0, 1, 0, 1], [0, 0, 0, 1, -1, 1], [0, -1, 0, 1, 0, 1], [0, 0, 0, 0, 0, -1],
    [0, 0, -1, 1, -1, 1],
])  # fmt: skip


def of_doodson(number):
    digits = np.array([int(digit) for digit in re.sub("[.,]", "", number).zfill(6)])
    return (digits - [0, 5, 5, 5, 5, 5]) @ DOODSON


def rows_of(folder, name):
    """The words of each wave's row, and the place of its Doodson number among them."""
    for line in (folder / "iers" / f"tab{name}.txt").read_text().splitlines():
        words = line.split()
        places = [i for i, word in enumerate(words) if re.fullmatch(r"\d{2,3}[.,]\d{3}", word)]
        if places and len(words) > 9 and not line.startswith("#") and re.fullmatch(r"[-\d.]+", words[-1]):
            yield words, places[0]


def orientation(folder):
    """x, y and UT1. A term `s sin + c cos` is the real part of (c - i s) exp(i angle)."""
    for name, columns, unit in (
        ("8.2ab", [0, 1], MICRO_ARCSECOND),
        ("5.1a", [0, 1], MICRO_ARCSECOND),
        ("8.3ab", [2], 1e-6),
    ):
        for words, place in rows_of(folder, name):
            amplitude, values = np.zeros(3, complex), unit * np.array(words[place + 2 :], float)
            amplitude[columns] = values[1::2] - 1j * values[::2]
            yield np.array(words[place - 6 : place], int), amplitude


def solid(folder):
    """C - iS of degree 2 for each order, by equations 6.8."""
    for order, (name, inside, outside, turn) in enumerate(
        [("6.5b", -3, -1, 1), ("6.5a", -2, -1, -1j), ("6.5c", -1, None, 1)]
    ):
        for words, place in rows_of(folder, name):
            amplitude = float(words[inside]) + 1j * (float(words[outside]) if outside else 0)
            yield of_doodson(words[place]), 1e-12 * turn * amplitude * np.eye(3)[order]


def station(folder):
    """In km: radial and transverse for the diurnal waves, and then for the long ones."""
    for name, columns in ("7.3a", [0, 1]), ("7.3b", [2, 3]):
        for words, place in rows_of(folder, name):
            amplitude, values = np.zeros(4, complex), 1e-6 * np.array(words[-4:], float)
            amplitude[columns] = values[::2] + 1j * values[1::2] * (1 if name == "7.3a" else -1)
            yield of_doodson(words[place]), amplitude


def ocean(folder):
    lines = gzip.decompress((folder / "tides" / "fes2004_Cnm-Snm.dat.gz").read_bytes()).decode().splitlines()
    unit, waves = 10.0 ** int(re.search(r"unit = 10\^(-\d+)", lines[0])[1]), {}
    for number, _, n, m, *values in map(str.split, lines[4:]):
        terms = waves.setdefault(number, np.zeros((2, OCEAN_DEGREE + 1, OCEAN_DEGREE + 1), complex))
        if 2 <= int(n) <= OCEAN_DEGREE:
            c_plus, s_plus, c_minus, s_minus = unit * np.array(values, float)
            terms[:, int(n), int(m)] = c_plus - 1j * s_plus, c_minus + 1j * s_minus
    return [(of_doodson(number), terms) for number, terms in waves.items()]


if __name__ == "__main__":
    folder, tables = Path(sys.argv[1]), {}
    for source in orientation, solid, station, ocean:
        name = source.__name__
        tables[f"{name}_waves"], tables[name] = map(np.array, zip(*source(folder), strict=True))
        print(name, len(tables[name]), "waves")
    tables["ocean"] = tables["ocean"].swapaxes(0, 1).astype(np.complex64)
    credit = (
        "IERS Conventions (2010), Petit and Luzum (eds.). FES2004: Lyard, Lefevre, Letellier and Francis."
    )
    np.savez_compressed(
        Path(frames.__file__).with_name("waves.npz"), **tables, credit=credit, format_version=1
    )

    field = read_gravity(folder / "gravity" / "eigen-6s-truncated")
    scale = field.mu / egm2008.MU * (field.radius / egm2008.RADIUS) ** field.terms.place[:, :1]
    terms = field.terms._replace(values=field.terms.values * scale)._asdict()
    credit = "EIGEN-6S to degree 20: Foerste, Bruinsma, Shako and others (GFZ and GRGS). Tide-free."
    np.savez_compressed(
        Path(forces.__file__).parent / "tables" / "eigen6s.npz", **terms, credit=credit, format_version=1
    )

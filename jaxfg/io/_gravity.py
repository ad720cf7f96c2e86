"""ICGEM gravity field files."""

import math

import numpy as np

from jaxfg.forces import GravityField
from jaxfg.io._text import LineError, Path, check_last_number, lines_of, number, reading

_HIGHEST = 2190


def read_gravity(path: Path) -> GravityField:
    """A static field from an ICGEM `.gfc` file, for `forces.Geopotential`."""
    with reading(path) as text:
        lines = [(line, content.split()) for line, content in lines_of(text)]
        end = next(
            (i for i, (_, words) in enumerate(lines) if words[0].lower().startswith("end_of_head")), None
        )
        if end is None:
            raise LineError(lines[-1][0], "end_of_head is missing: this is no ICGEM file, or it is cut short")
        header = {words[0].lower(): (words[1], line) for line, words in lines[:end] if len(words) > 1}

        def value(*keys: str) -> float:
            for key in keys:
                if key in header:
                    return number(header[key][0], key, header[key][1])
            raise LineError(lines[end][0], f"the header has no {keys[0]}")

        mu, radius, degree = (
            value("earth_gravity_constant", "gravity_constant"),
            value("radius"),
            value("max_degree"),
        )
        if not (mu > 0 and radius > 0 and 0 <= degree <= _HIGHEST):
            raise LineError(
                lines[end][0],
                f"the constant and the radius must be positive, and max_degree at most {_HIGHEST}",
            )
        norm, line = header.get("norm", ("fully_normalized", 0))
        if norm.lower() not in ("fully_normalized", "unnormalized"):
            raise LineError(line, f"the norm {norm} is not supported")
        terms = _coefficients(text, lines[end:], int(degree), norm.lower() == "unnormalized")
        return GravityField(mu / 1e9, radius / 1e3, *terms)


def _coefficients(
    text: str, lines: list[tuple[int, list[str]]], degree: int, unnormalised: bool
) -> np.ndarray:
    terms, seen = np.zeros((2, degree + 1, degree + 1)), np.zeros((degree + 1, degree + 1), bool)
    rows = [(line, words) for line, words in lines[1:] if not words[0].startswith("#")]
    for line, words in rows:
        if words[0].lower() in ("gfct", "dot", "trnd", "acos", "asin"):
            raise LineError(line, f"time-variable terms ({words[0]}) are not supported")
        if (
            words[0].lower() != "gfc"
            or len(words) < 5
            or (line == rows[-1][0] and len(words) < len(rows[0][1]))
        ):
            raise LineError(
                line, "expected gfc, a degree, an order, C and S. This row is cut short or corrupt"
            )
        n, m, *pair = (number(word, "a coefficient", line) for word in words[1:5])
        if not 0 <= m <= n <= degree or n % 1 or m % 1 or seen[int(n), int(m)]:
            raise LineError(line, f"degree {n:g} and order {m:g} are out of range, or given twice")
        scale = 1.0
        if unnormalised:
            log = math.lgamma(n + m + 1) - math.lgamma(n - m + 1) - math.log((2 - (m == 0)) * (2 * n + 1))
            scale = math.exp(min(log / 2, 700))
        terms[:, int(n), int(m)], seen[int(n), int(m)] = np.multiply(pair, scale), True
    missing = np.argwhere(np.tri(degree + 1, dtype=bool)[2:] & ~seen[2:])
    if len(missing):
        raise LineError(
            lines[-1][0],
            f"degree {missing[0][0] + 2}, order {missing[0][1]} is missing: the file is cut short",
        )
    if rows and len(rows[-1][1]) == 5:
        check_last_number(text, rows[-1][0], [words[4] for _, words in rows[-3:]])
    return terms

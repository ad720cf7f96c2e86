"""ICGEM gravity field files."""

import datetime
import math
import re
import warnings

import numpy as np

from jaxfg._interface import hints
from jaxfg.bodies import egm2008
from jaxfg.forces import KINDS, GravityField, Terms, VariableField
from jaxfg.frames import MJD_ZERO
from jaxfg.io.text import Keywords, LineError, Path, at_line, check_last_number, lines_of, number, reading

_HIGHEST = 2190
# What makes C20 tide-free. The permanent tide's own potential is 4.1736e-9 over the Love number 0.3.
_TO_TIDE_FREE = {"tide_free": 0.0, "zero_tide": 4.1736e-9, "mean_tide": 4.1736e-9 * 1.3 / 0.3}
_KEYWORDS = Keywords(
    honoured="product_type earth_gravity_constant gravity_constant radius max_degree norm tide_system body format",
    harmless="begin_of_head modelname errors key url j2-dot generating_institute",
)

Line = tuple[int, list[str]]


def read_gravity(path: Path) -> GravityField:
    """A field from an ICGEM `.gfc` file, made tide-free. One with time-variable terms is a `VariableField`."""
    with reading(path) as text:
        lines = [(line, content.split()) for line, content in lines_of(text)]
        end = next(
            (i for i, (_, words) in enumerate(lines) if words[0].lower().startswith("end_of_head")), None
        )
        if end is None:
            raise LineError(lines[-1][0], "end_of_head is missing: this is no ICGEM file, or it is cut short")
        header = _Header(lines[: end + 1])
        mu = header.number("earth_gravity_constant", "gravity_constant") / 1e9
        radius, degree = header.number("radius") / 1e3, header.number("max_degree")
        if not (mu > 0 and radius > 0 and 0 <= degree <= _HIGHEST):
            raise LineError(
                header.line,
                f"the constant and the radius must be positive, and max_degree at most {_HIGHEST}",
            )
        header.choice("product_type", "gravity_field")
        unnormalised = header.choice("norm", "fully_normalized", "unnormalized") == "unnormalized"
        has_intervals = header.choice("format", "icgem1.0", "icgem2.0") == "icgem2.0"
        rows = [(line, words) for line, words in lines[end + 1 :] if not words[0].startswith("#")]
        steady, terms = _coefficients(rows, int(degree), unnormalised, has_intervals, lines[-1][0])
        if rows and len(rows[-1][1]) == 5:
            check_last_number(text, rows[-1][0], [words[4:] for _, words in rows[-3:]])

        body, system = header.word("body", "earth"), header.choice("tide_system", "unknown", *_TO_TIDE_FREE)
        if hints.is_earth(mu):
            if body != "earth":
                warnings.warn(f"{path} says that its body is {body}, but has the Earth's mass.", stacklevel=2)
            if system == "unknown" and (system := _tide_system(steady, terms, radius)) != "tide_free":
                warnings.warn(
                    f"{path} states no tide_system. Its C20 is that of a {system} field, so it is converted "
                    "from that to tide_free.",
                    stacklevel=2,
                )
            steady[0, 2:3, 0] += _TO_TIDE_FREE[system]
        return (
            GravityField(mu, radius, *steady)
            if terms is None
            else VariableField.of(mu, radius, steady, terms)
        )


def _tide_system(steady: np.ndarray, terms: Terms | None, radius: float) -> str:
    """The system in which C20 agrees with EGM2008's. They differ by ten times what fields and decades do."""
    c20 = steady[0, 2:3, 0].sum()
    if terms is not None:
        c20 += terms.values[(terms.kind == 0) & np.all(terms.place == (2, 0), axis=1)][:1, 0].sum()
    excess = egm2008.coefficients()[0][2, 0] - c20 * (radius / egm2008.RADIUS) ** 2
    is_near = {
        name: abs(excess - shift) < _TO_TIDE_FREE["zero_tide"] / 2 for name, shift in _TO_TIDE_FREE.items()
    }
    return next((name for name in is_near if is_near[name]), "tide_free")


class _Header:
    """Free text may come first. Only after `begin_of_head` or `product_type` is every line a keyword's."""

    def __init__(self, lines: list[Line]) -> None:
        self.line, keys = lines[-1][0], [words[0].lower() for _, words in lines]
        self.values = {
            key: (words[1], line) for key, (line, words) in zip(keys, lines, strict=True) if len(words) > 1
        }
        start = next((i for i, key in enumerate(keys) if key in ("begin_of_head", "product_type")), len(keys))
        pairs = zip(keys[start:-1], lines[start:-1], strict=True)
        _KEYWORDS.check((key, line) for key, (line, words) in pairs if len(words) == 2)

    def number(self, *keys: str) -> float:
        for key in keys:
            if key in self.values:
                return number(self.values[key][0], key, self.values[key][1])
        raise LineError(self.line, f"the header has no {keys[0]}")

    def word(self, key: str, default: str) -> str:
        return self.values.get(key, (default,))[0].lower().replace("-", "_")

    def choice(self, key: str, *choices: str) -> str:
        """The keyword's value, by default the first choice."""
        word = self.word(key, choices[0])
        spaced = {"zero": "zero_tide", "mean": "mean_tide", "tide": "tide_free"}  # By their first word.
        word = spaced.get(word, word)
        if word not in choices:
            raise LineError(
                self.values[key][1], f"the {key} {word[:40]} is not supported, only {', '.join(choices)}"
            )
        return word


def _day(word: str, line: int) -> float:
    """The modified Julian date of yyyymmdd or yyyymmdd.hhmm."""
    match = re.fullmatch(r"(\d{4})(\d\d)(\d\d)(?:\.(\d{0,4})0*)?", word, re.ASCII)
    if not match:
        raise LineError(line, f"expected a date as yyyymmdd or yyyymmdd.hhmm, not {word[:20]!r}")
    hours, minutes = divmod(int((match[4] or "").ljust(4, "0")), 100)
    with at_line(line):
        return (
            datetime.date(*map(int, match.groups()[:3])).toordinal() - MJD_ZERO + (hours + minutes / 60) / 24
        )


def _timing(
    line: int, words: list[str], zero: float | None, has_intervals: bool
) -> tuple[float, float, list[float]]:
    """A variable row's own zero of time, its period, and the dates between which it holds."""
    kind, rest, period = words[0].lower(), words[5:], 1.0
    if len(rest) < kind.startswith("a") + (2 if has_intervals else kind == "gfct"):
        raise LineError(line, f"this {kind} row lacks its dates or its period")
    if kind.startswith("a") and not (period := number(rest.pop(), "the period", line)) > 0:
        raise LineError(line, "the period must be positive")
    if has_intervals:
        first, last = (_day(word, line) for word in rest[-2:])
        return first, period, [first, last]
    zero = _day(rest[-1], line) if kind == "gfct" else zero
    if zero is None:
        raise LineError(line, f"this {kind} row has no gfct row before it")
    return zero, period, [-math.inf, math.inf]


def _coefficients(
    rows: list[Line], degree: int, unnormalised: bool, has_intervals: bool, last_line: int
) -> tuple[np.ndarray, Terms | None]:
    steady, seen = np.zeros((2, degree + 1, degree + 1)), np.zeros((degree + 1, degree + 1), bool)
    variable: list[tuple] = []
    zeros: dict[tuple[int, int], float] = {}
    widths: dict[str, int] = {}
    for line, words in rows:
        kind = words[0].lower().replace("dot", "trnd")
        is_cut = len(words) < 5 or (line == rows[-1][0] and len(words) < widths.get(kind, 0))
        if kind not in ("gfc", *KINDS) or is_cut:
            raise LineError(
                line, "expected gfc, a degree, an order, C and S. This row is cut short or corrupt"
            )
        widths.setdefault(kind, len(words))
        n, m, *pair = (number(word, "a coefficient", line) for word in words[1:5])
        is_once = kind == "gfc" or (kind == "gfct" and not has_intervals)
        if not 0 <= m <= n <= degree or n % 1 or m % 1 or (is_once and seen[int(n), int(m)]):
            raise LineError(line, f"degree {n:g} and order {m:g} are out of range, or given twice")
        if unnormalised:
            log = math.lgamma(n + m + 1) - math.lgamma(n - m + 1) - math.log((2 - (m == 0)) * (2 * n + 1))
            pair = [value * math.exp(min(log / 2, 700)) for value in pair]
        index = int(n), int(m)
        seen[index] |= kind.startswith("gfc")
        if kind == "gfc":
            steady[:, index[0], index[1]] = pair
        else:
            timing = _timing(line, words, zeros.get(index), has_intervals)
            zeros[index] = timing[0]
            variable.append((KINDS.index(kind), index, pair, *timing))
    missing = np.argwhere(np.tri(degree + 1, dtype=bool)[2:] & ~seen[2:])
    if len(missing):
        raise LineError(
            last_line, f"degree {missing[0][0] + 2}, order {missing[0][1]} is missing: the file is cut short"
        )
    terms = Terms(*map(np.array, zip(*variable, strict=True))) if variable else None
    if terms and has_intervals:
        _check_unbroken(terms, last_line)
    return steady, terms


def _check_unbroken(terms: Terms, last_line: int) -> None:
    """Every coefficient's intervals must cover all of the field's dates, or it would be zero in between."""
    constants, whole = terms.kind == 0, np.ptp(terms.valid)
    indices, which = np.unique(terms.place[constants], axis=0, return_inverse=True)
    covered = np.bincount(which.ravel(), np.diff(terms.valid[constants])[:, 0])
    for n, m in indices[(abs(covered - whole) > 1) & (indices[:, 0] > 1)][:1]:
        raise LineError(last_line, f"the intervals of degree {n}, order {m} leave a gap or overlap")

"""From a receiver's many types of observation to one code and one phase for each row."""

from typing import NamedTuple, Self

import numpy as np

from jaxfg.frames import LIGHT
from jaxfg.io import FREQUENCIES, GnssObservations, combination

_SYSTEMS = {"G": "GPS", "E": "Galileo", "R": "GLONASS", "C": "BeiDou", "J": "QZSS", "I": "NavIC", "S": "SBAS"}
_SECOND_BANDS = {"G": (2, 5), "E": (5, 7, 8, 6)}
# By preference, the letters of the tracking modes of version 3, and then the types of version 2.
_MODES = "WPYCSLXQBIDMAZN"
_OLD_TYPES = {
    ("C", 1): ("P1", "C1", "CA"),
    ("C", 2): ("P2", "C2", "CC"),
    ("L", 1): ("L1", "LA"),
    ("L", 2): ("L2", "LC"),
}
_NEARLY_ALL = 0.8  # A preferred type serves if it has this share of the best one's values.
_FEWEST_DUAL = 0.25  # The share of rows that must have a second frequency for it to be used.


class Signals(NamedTuple):
    """A row for each satellite at each epoch, in the order of time. Ranges are in km, and NaN if missing.

    Attributes:
        code: With two frequencies, free of the ionosphere; so is `phase`.
        bands: By a system's letter, its one or two frequency bands.
    """

    times: np.ndarray
    satellites: np.ndarray
    code: np.ndarray
    phase: np.ndarray
    lost_lock: np.ndarray
    bands: dict[str, tuple[int, ...]]

    @property
    def is_dual(self) -> bool:
        return all(len(bands) == 2 for bands in self.bands.values())

    @property
    def is_galileo(self) -> np.ndarray:
        """Whether a row needs the bias between the systems. With one system none does."""
        flags = self.satellites.astype("U1") == "E"
        return flags & ~flags.all()

    def rows(self, chosen: np.ndarray) -> Self:
        return type(self)(*(column[chosen] for column in self[:-1]), self.bands)  # type: ignore[call-arg, arg-type]


def _count(observations: GnssObservations, kind: str | None, rows: np.ndarray) -> int:
    return int(np.isfinite(observations.values[kind][rows]).sum()) if kind in observations.values else 0  # type: ignore[index]


def _best_type(observations: GnssObservations, letter: str, band: int, rows: np.ndarray) -> str | None:
    kinds = [
        *(f"{letter}{band}{mode}" for mode in _MODES),
        *_OLD_TYPES.get((letter, band), [f"{letter}{band}"]),
    ]
    counts = [_count(observations, kind, rows) for kind in kinds]
    return next(
        (kind for kind, count in zip(kinds, counts, strict=True) if count > _NEARLY_ALL * max(counts)), None
    )


def _bands_of(observations: GnssObservations, system: str, rows: np.ndarray) -> tuple[int, ...]:
    bands = 1, *_SECOND_BANDS[system]
    first, *others = (_count(observations, _best_type(observations, "C", band, rows), rows) for band in bands)
    if max(others) <= _FEWEST_DUAL * first or not first:
        return (1,) * bool(first)
    return 1, next(
        band for band, count in zip(bands[1:], others, strict=True) if count > _NEARLY_ALL * max(others)
    )


def signals_of(
    observations: GnssObservations, code_only: bool, single_frequency: bool
) -> tuple[Signals, list[str]]:
    """The rows of GPS and Galileo that have a code, and notes on what was chosen and what was left out."""
    systems, notes = observations.satellites.astype("U1"), []
    bands = {system: _bands_of(observations, system, systems == system) for system in _SECOND_BANDS}
    count = 1 if single_frequency else max(map(len, bands.values()))
    bands = {system: own[:count] for system, own in bands.items() if own and len(own) >= count}
    if not bands:
        raise ValueError("The observations have no code of GPS or Galileo on their first frequency.")
    if others := [
        _SYSTEMS.get(letter, letter) for letter in np.unique(systems).tolist() if letter not in bands
    ]:
        notes.append(
            f"{', '.join(others)}: left out, as only GPS and Galileo{' on two frequencies' * (count == 2)} are used"
        )

    code, phase = np.full((2, len(systems)), np.nan)
    lost_lock, chosen = np.zeros(len(systems), bool), []
    for system, own in bands.items():
        rows, weights = systems == system, combination(own)
        codes, phases = ([_best_type(observations, letter, band, rows) for band in own] for letter in "CL")
        code[rows] = weights @ [observations.values[str(kind)][rows] / 1000 for kind in codes]
        kinds = [] if code_only or None in phases else list(map(str, phases))
        if kinds:
            wavelengths = np.array([LIGHT / FREQUENCIES[band] for band in own])
            phase[rows] = weights * wavelengths @ [observations.values[kind][rows] for kind in kinds]
            lost_lock[rows] = np.any([observations.lost_lock[kind][rows] for kind in kinds], axis=0)
        chosen.append(f"{_SYSTEMS[system]} {' '.join(map(str, codes + kinds))}")
    notes.insert(0, f"signals: {', '.join(chosen)}")

    has_phase = np.isfinite(phase).any()
    if not has_phase and not code_only:
        notes.append("the observations have no carrier phase, so only the code is used")
    if count == 1:
        cost = (
            "its half-sum with the phase is used"
            if has_phase
            else "the ionosphere biases the orbit by metres"
        )
        notes.append(f"the code has one frequency, so {cost}")
    signals = Signals(observations.times, observations.satellites, code, phase, lost_lock, bands)
    return signals.rows(np.isfinite(code)), notes

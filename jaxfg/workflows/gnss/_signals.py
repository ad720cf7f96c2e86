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
_LONG_OUTAGE = 10  # Rows. A shorter one is not worth the two passes that another type would start.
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


class _Signal(NamedTuple):
    """One band's code or phase in some rows, whether its lock was lost, and the types that it is made of."""

    values: np.ndarray
    lost_lock: np.ndarray
    kinds: list[str]


def _best_signal(observations: GnssObservations, letter: str, band: int, rows: np.ndarray) -> _Signal:
    """Each satellite's best type, and another wherever that is missing for long."""
    modes = [
        *(f"{letter}{band}{mode}" for mode in _MODES),
        *_OLD_TYPES.get((letter, band), [f"{letter}{band}"]),
    ]
    kinds, satellites = [kind for kind in modes if kind in observations.values], observations.satellites[rows]
    if not kinds:
        return _Signal(np.full(len(satellites), np.nan), np.zeros(len(satellites), bool), [])
    table = np.array([observations.values[kind][rows] for kind in kinds])
    chosen, changes = np.zeros(len(satellites), int), np.zeros(len(satellites), bool)
    for satellite in np.unique(satellites):
        (own,) = np.nonzero(satellites == satellite)
        chosen[own] = _choices(np.isfinite(table[:, own]))
        changes[own[1:]] = np.diff(chosen[own]) != 0  # Another signal has another ambiguity.
    every = np.arange(len(satellites))
    if letter == "L":
        changes |= np.array([observations.lost_lock[kind][rows] for kind in kinds])[chosen, every]
    values = table[chosen, every]
    return _Signal(values, changes, [kinds[i] for i in np.unique(chosen[np.isfinite(values)])])


def _choices(is_there: np.ndarray) -> np.ndarray:
    """For each of a satellite's rows the index of a type, from `(types, rows)` flags in the order of preference."""
    counts = is_there.sum(axis=1)
    best = int(np.argmax(counts > _NEARLY_ALL * counts.max()))
    chosen = np.full(is_there.shape[1], best)
    edges = np.flatnonzero(np.diff(~is_there[best], prepend=False, append=False))
    for start, end in edges.reshape(-1, 2):
        if end - start >= _LONG_OUTAGE and is_there[:, start:end].any():
            chosen[start:end] = _choices(is_there[:, start:end])
    return chosen


def _bands_of(observations: GnssObservations, system: str, rows: np.ndarray) -> tuple[int, ...]:
    bands = 1, *_SECOND_BANDS[system]
    first, *others = (np.isfinite(_best_signal(observations, "C", band, rows).values).sum() for band in bands)
    if max(others) <= _FEWEST_DUAL * first or not first:
        return (1,) if first else ()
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
        used = "GPS and Galileo on two frequencies" if count == 2 else "GPS and Galileo"
        notes.append(f"{', '.join(others)}: left out, as only {used} are used")

    code, phase = np.full((2, len(systems)), np.nan)
    lost_lock, chosen = np.zeros(len(systems), bool), []
    for system, own in bands.items():
        rows, weights = systems == system, combination(own)
        codes, phases = ([_best_signal(observations, letter, band, rows) for band in own] for letter in "CL")
        code[rows] = weights @ [signal.values / 1000 for signal in codes]
        phases = phases if not code_only and all(signal.kinds for signal in phases) else []
        if phases:
            wavelengths = np.array([LIGHT / FREQUENCIES[band] for band in own])
            phase[rows] = weights * wavelengths @ [signal.values for signal in phases]
            lost_lock[rows] = np.any([signal.lost_lock for signal in phases], axis=0)
        chosen.append(f"{_SYSTEMS[system]} {' '.join('/'.join(signal.kinds) for signal in codes + phases)}")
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

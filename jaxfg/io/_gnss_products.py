"""The navigation satellites' orbits, clocks and antennas, at any times."""

import collections
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxfg._interface import summaries
from jaxfg.estimation import Transmitter
from jaxfg.frames import LIGHT, SPIN, Epoch, host_rotation, lagrange_slopes, lagrange_weights, sun_and_moon
from jaxfg.io import _sp3
from jaxfg.io.gnss import antex, clocks, kind_of_rinex
from jaxfg.io.records import Ephemeris
from jaxfg.io.text import LineError, Path, reading

FREQUENCIES = {
    1: 1575.42e6,
    2: 1227.60e6,
    5: 1176.45e6,
    6: 1278.75e6,
    7: 1207.14e6,
    8: 1191.795e6,
}  # Hz, by band.
_USUAL_BANDS = {"G": (1, 2), "E": (1, 5)}  # Those to which the products' clocks refer.
_POINTS = 10
_LONGEST_STEP = 1000.0  # s, between samples that are interpolated.
_EDGE = 1.0  # s, by which a time may lie outside the samples.


def combination(bands: Sequence[int]) -> np.ndarray:
    """The weights of one band, or of two in the combination that is free of the ionosphere."""
    squares = np.array([FREQUENCIES[band] ** 2 for band in bands])
    return squares * [1, -1] / (squares[0] - squares[1]) if len(bands) == 2 else np.ones(1)


class ClockValues(NamedTuple):
    """For each row: the clock in km, the sigma of its interpolation, and the number of the file that gave it."""

    clock: np.ndarray
    sigma: np.ndarray
    source: np.ndarray


class _Samples(NamedTuple):
    """One satellite's orbit in one file."""

    orbit: Ephemeris
    is_predicted: np.ndarray


class GnssProducts:
    """Precise orbits and clocks from SP3 and RINEX clock `files`, and the antennas from an ANTEX file.

    Where a clock file has a satellite's clock, it takes the place of the SP3 file's. Where files overlap, what is
    observed takes the place of what is predicted.
    """

    def __init__(self, files: Path | Sequence[Path], antex_file: Path | None = None) -> None:
        self._orbits: dict[str, list[_Samples]] = collections.defaultdict(list)
        self._extras: list[_sp3.Extras] = []
        of_their_own, self._antennas = [], []
        if antex_file is not None:
            with reading(antex_file) as text:
                self._antennas = antex.read(text)
        for path in [files] if isinstance(files, str | os.PathLike) else files:
            with reading(path) as text:
                if kind_of_rinex(text) == "C":
                    of_their_own.append(clocks.read(text))
                elif _sp3.is_sp3(text):
                    self._take_orbits(text)
                else:
                    hint = ". Broadcast orbits are not supported" if kind_of_rinex(text) else ""
                    raise LineError(1, f"expected an SP3 file or a RINEX clock file{hint}")
        if not self._orbits:
            raise ValueError("The GNSS products have no orbits. Give SP3 files too.")
        self._clock_files = len(of_their_own)
        # In the order of preference.
        self._clocks = [
            *of_their_own,
            *(extras.clocks for extras in self._extras),
            *(extras.predicted_clocks for extras in self._extras),
        ]

    def _take_orbits(self, text: str) -> None:
        orbits, extras = _sp3.read(text), _sp3.read_extras(text)
        models = {antenna.model for antenna in self._antennas} - {""}
        if extras.antenna_model and models and extras.antenna_model not in models:
            raise ValueError(
                f"these orbits were made with the antennas of {extras.antenna_model}, and the ANTEX file has those "
                f"of {', '.join(sorted(models))}, which differ by up to a metre. Get {extras.antenna_model.lower()}.atx"
            )
        self._extras.append(extras)
        for name, orbit in orbits.items():
            predicted = [when - orbit.epoch for _, when in extras.flags.get(("predicted", name), [])]
            self._orbits[name].append(_Samples(orbit, np.isin(orbit.times, predicted)))

    def _flagged(self, flag: str, name: str, epoch: Epoch) -> np.ndarray:
        """`(N, 2)` seconds from `epoch`: the ends of each interval in which a file reports that event."""
        pairs = [pair for extras in self._extras for pair in extras.flags.get((flag, name), [])]
        return np.reshape([end - epoch for pair in pairs for end in pair], (-1, 2))

    def _runs(self, name: str, epoch: Epoch) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return _unbroken(self._orbits.get(name, []), epoch, self._flagged("manoeuvre", name, epoch)[:, 1])

    def _is_predicted(self, names: np.ndarray, epoch: Epoch, times: np.ndarray) -> np.ndarray:
        """Whether each row's orbit is only a prediction."""
        found = np.zeros(len(times), bool)
        for name, rows in _by_satellite(names, times):
            if any(part.is_predicted.any() for part in self._orbits.get(name, [])):
                found[rows] = ~_is_observed(self._orbits[name], epoch, times[rows])
        return found

    def __repr__(self) -> str:
        lines = {"satellites": len(self._orbits), "span": self._span_text(), "antennas": len(self._antennas)}
        return summaries.summary("GnssProducts", lines)

    def _span_text(self) -> str:
        orbits = [part.orbit for parts in self._orbits.values() for part in parts]
        ends = sorted(orbit.epoch + orbit.times[i] for orbit in orbits for i in (0, -1))
        return f"{ends[0].isoformat('GPS', 0)} to {ends[-1].isoformat('GPS', 0)} GPS"

    def transmitters(
        self,
        satellites: ArrayLike,
        epoch: Epoch,
        times: ArrayLike,
        receiver: ArrayLike | None = None,
        *,
        bands: Mapping[str, Sequence[int]] | None = None,
        subdaily: bool = True,
    ) -> Transmitter:
        """The context of `estimation.Pseudorange` and `CarrierPhase`. Rows that the products do not cover are NaN.

        Args:
            satellites: `(M,)` ids, such as "G05"; `times` are their `(M,)` seconds from `epoch`.
            receiver: `(M, 6)` rough GCRF states of a receiver whose antenna points up. Without them there is no
                `phase_correction`.
            bands: By a system's letter, the one or two frequency bands that are measured. The default is GPS's 1 and
                2, and Galileo's 1 and 5.
            subdaily: As in `transform`. It should be as in the force model.
        """
        names, times = np.asarray(satellites, str), np.asarray(times, float)
        if names.ndim != 1 or names.shape != times.shape:
            raise ValueError(
                f"satellites and times need one shape (M,), not {names.shape} and {times.shape}."
            )
        bands = {**_USUAL_BANDS, **(bands or {})}
        distinct, which = np.unique(times, return_inverse=True)
        rotation = host_rotation(epoch, distinct, subdaily=subdaily)
        sun = np.einsum("tij,ti->tj", rotation, sun_and_moon(epoch, distinct, rotation)[0])
        states, clock = np.full((len(times), 6), np.nan), self._clock_values(names, epoch, times).clock
        correction = np.zeros(len(times))
        for name, rows in _by_satellite(names, times):
            fixed = self._earth_fixed(name, epoch, times[rows])
            fixed[1] += np.cross([0, 0, SPIN], fixed[0])
            r, v = np.einsum("tij,kti->ktj", rotation[which[rows]], fixed)
            axes, own = _nominal_attitude(r, sun[which[rows]]), bands.get(name[0], (1,))
            clock[rows] -= 2 * np.sum(r * v, axis=1) / LIGHT
            nadir = np.zeros(len(rows))
            if receiver is not None:
                nadir, wind_up_cycles = _nadir_and_wind_up(r, axes, np.asarray(receiver)[rows])
                correction[rows] = wind_up_cycles * (
                    combination(own) @ [LIGHT / FREQUENCIES[band] for band in own]
                )
            for antenna, is_valid in self._antennas_of(name, epoch, times[rows]):
                offset, pattern = (_combined(table, own) for table in (antenna.offsets, antenna.patterns))
                r[is_valid] += offset @ axes[is_valid]
                if receiver is not None:
                    correction[rows[is_valid]] += np.interp(nadir[is_valid], antenna.nadir_angles, pattern)
            states[rows] = np.hstack([r, v])
        return Transmitter(states, clock, correction)

    def _covers(self, names: np.ndarray, epoch: Epoch, times: np.ndarray) -> np.ndarray:
        """Whether each row has an orbit and a clock."""
        has_orbit = np.zeros(len(times), bool)
        for name, rows in _by_satellite(names, times):
            for nodes, _ in self._runs(name, epoch):
                has_orbit[rows] |= (nodes[0] - _EDGE <= times[rows]) & (times[rows] <= nodes[-1] + _EDGE)
        return has_orbit & np.isfinite(self._clock_values(names, epoch, times).clock)

    def _antennas_of(
        self, name: str, epoch: Epoch, times: np.ndarray
    ) -> Iterator[tuple[antex.Antenna, np.ndarray]]:
        """Each antenna that served this id, and flags of the times at which it did."""
        is_open = np.ones(len(times), bool)
        for antenna in reversed(self._antennas):
            if antenna.satellite == name:
                first = -np.inf if antenna.start is None else antenna.start - epoch
                last = np.inf if antenna.end is None else antenna.end - epoch
                if (is_valid := is_open & (first <= times) & (times <= last)).any():
                    is_open &= ~is_valid
                    yield antenna, is_valid

    def _earth_fixed(self, name: str, epoch: Epoch, times: np.ndarray) -> np.ndarray:
        """`(2, T, 3)` positions and velocities in ITRF, by Lagrange's polynomials, across no gap and no manoeuvre."""
        found = np.full((2, len(times), 3), np.nan)
        for nodes, positions in self._runs(name, epoch):
            (rows,) = np.nonzero((nodes[0] - _EDGE <= times) & (times <= nodes[-1] + _EDGE))
            first = np.clip(np.searchsorted(nodes, times[rows]) - _POINTS // 2, 0, len(nodes) - _POINTS)
            stencils = first[:, None] + np.arange(_POINTS)
            weights = [weigh(nodes[stencils], times[rows]) for weigh in (lagrange_weights, lagrange_slopes)]
            found[:, rows] = np.einsum("dtp,tpi->dti", weights, positions[stencils])
        return found

    def _clock_values(self, names: np.ndarray, epoch: Epoch, times: np.ndarray) -> ClockValues:
        """Clocks jump between files, so none is interpolated across two. Each goes on a step past its file's end."""
        found = ClockValues(np.full(len(times), np.nan), np.full(len(times), np.nan), np.full(len(times), -1))
        for name, rows in _by_satellite(names, times):
            tables = [(source, table[name]) for source, table in enumerate(self._clocks) if name in table]
            for may_extrapolate in False, True:
                for source, (origin, nodes, seconds) in tables:
                    wanted = rows[np.isnan(found.clock[rows])]
                    clock, sigma = _clock_at(
                        nodes + (origin - epoch), LIGHT * seconds, times[wanted], may_extrapolate
                    )
                    found.clock[wanted], found.sigma[wanted], found.source[wanted] = clock, sigma, source
            # A jump may be anywhere in its interval. Only a clock file has samples close enough to place it.
            coarse = rows[found.source[rows] >= self._clock_files]
            for before, after in self._flagged("clock event", name, epoch):
                found.clock[coarse[(before < times[coarse]) & (times[coarse] < after)]] = np.nan
        return found


def _by_satellite(names: np.ndarray, times: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each id, and its rows in the order of time."""
    distinct, which, counts = np.unique(names, return_inverse=True, return_counts=True)
    return zip(distinct.tolist(), np.split(np.lexsort((times, which)), np.cumsum(counts)[:-1]), strict=False)


def _combined(table: dict[int, np.ndarray], bands: Sequence[int]) -> np.ndarray:
    """A band that an antenna lacks gets the values of its nearest in frequency."""
    known = [band for band in table if band in FREQUENCIES] or [*table]
    nearest = [min(known, key=lambda own: abs(FREQUENCIES.get(own, 0) - FREQUENCIES[band])) for band in bands]
    return combination(bands) @ np.array([table[band] for band in nearest])


def _is_observed(parts: list[_Samples], epoch: Epoch, times: np.ndarray) -> np.ndarray:
    found = np.zeros(len(times), bool)
    for orbit, is_predicted in parts:
        if len(observed := orbit.times[~is_predicted] + (orbit.epoch - epoch)):
            found |= (observed[0] - _EDGE <= times) & (times <= observed[-1] + _EDGE)
    return found


def _unbroken(
    parts: list[_Samples], epoch: Epoch, burns: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The times and the ITRF positions of each run of samples that is long enough to interpolate."""
    if not parts:
        return
    times = np.concatenate([orbit.times + (orbit.epoch - epoch) for orbit, _ in parts])
    positions = np.concatenate(
        [o.positions if o.frame == "ITRF" else o.states("ITRF")[:, :3] for o, _ in parts]
    )
    is_kept = ~(np.concatenate([part.is_predicted for part in parts]) & _is_observed(parts, epoch, times))
    times, firsts = np.unique(times[is_kept].round(6), return_index=True)
    positions = positions[is_kept][firsts]
    cuts = {
        *np.searchsorted(times, np.round(burns, 6)),
        *(np.flatnonzero(np.diff(times) > _LONGEST_STEP) + 1),
    }
    for rows in np.split(np.arange(len(times)), sorted(cuts)):
        if len(rows) >= _POINTS:
            yield times[rows], positions[rows]


def _clock_at(
    nodes: np.ndarray, values: np.ndarray, times: np.ndarray, may_extrapolate: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A clock by straight lines, and its sigma as a random walk whose strength the samples' own bends show."""
    if len(nodes) < 2:
        return np.full(len(times), np.nan), np.full(len(times), np.nan)
    steps = np.diff(nodes)
    rates = np.diff(values) / steps
    strengths = np.diff(rates) ** 2 / (1 / steps[1:] + 1 / steps[:-1]) if len(nodes) > 2 else np.zeros(1)
    # A jump within an interval bends the line at both its ends.
    at_ends = np.pad(strengths, 1, mode="edge")
    strength = np.maximum(np.median(strengths) / 0.455, np.minimum(at_ends[1:], at_ends[:-1]))
    index = np.clip(np.searchsorted(nodes, times, side="right") - 1, 0, len(steps) - 1)
    since, step = times - nodes[index], steps[index]
    is_covered = (step <= _LONGEST_STEP) & (since >= -_EDGE) & (since <= (1 + may_extrapolate) * step)
    clock = np.where(is_covered, values[index] + rates[index] * since, np.nan)
    return clock, np.sqrt(strength[index] * abs(since * (step - since)) / step)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _nominal_attitude(positions: np.ndarray, sun: np.ndarray) -> np.ndarray:
    """`(T, 3, 3)` rows of the IGS's axes: z to the Earth, y along the panels, and x on the Sun's side."""
    z = -_unit(positions)
    y = _unit(np.cross(z, sun - positions))
    return np.stack([np.cross(y, z), y, z], axis=1)


def _nadir_and_wind_up(
    positions: np.ndarray, axes: np.ndarray, receiver: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The receiver's angle from the nadir, and the turns of the carrier by Wu and others (1993), unwrapped in time."""
    line, up = _unit(receiver[:, :3] - positions), _unit(receiver[:, :3])
    left = _unit(np.cross(up, receiver[:, 3:]))
    sent, received = np.cross(line, axes[:, 1]), np.cross(line, left)
    sent, received = (
        x - line * np.sum(line * x, axis=1, keepdims=True) + turned
        for x, turned in ((axes[:, 0], -sent), (np.cross(left, up), received))
    )
    angle = np.arctan2(np.sum(line * np.cross(sent, received), axis=1), np.sum(sent * received, axis=1))
    is_known = np.isfinite(angle)
    angle[is_known] = np.unwrap(angle[is_known])
    return np.arccos(np.clip(np.sum(line * axes[:, 2], axis=1), -1, 1)), angle / (2 * np.pi)

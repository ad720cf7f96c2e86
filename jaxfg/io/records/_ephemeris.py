"""One object's tabulated orbit."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxfg._interface import EARTH_CENTRE, centre_of_frame, checks, summaries
from jaxfg.forces import ForceModel, Geopotential, Moon, Sun, full_moon
from jaxfg.frames import Epoch, checked_frame, lagrange_slopes, transform, usual_span
from jaxfg.io.records._frames import state_matrices
from jaxfg.io.records._gaps import bridged, is_long
from jaxfg.propagation import Model, fill_gaps

_STENCIL = 9


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Ephemeris:
    """Samples of an orbit. Those that a file marks as missing are left out.

    Attributes:
        epoch: The instant of time zero: in a file, that of its first record.
        times: `(T,)` seconds, increasing within each segment.
        positions: `(T, 3)` km.
        velocities: `(T, 3)` km/s, or None.
        frame: "GCRF", "EME2000", "TEME" or "ITRF"; or about the Moon "MOON_ICRF", "MOON_PA" or "MOON_ME".
        name: The object's name, if it has one.
        segments: Slices of the samples. A manoeuvre may lie between two, so they are never joined.
        lines: `(T,)`, each sample's line in its file, if that is a table.
        covariance_times: `(C,)` seconds, which need not be those of samples.
        covariances: `(C, 6, 6)` of the states at those times, in `frame`.
    """

    epoch: Epoch
    times: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray | None
    frame: str
    name: str = ""
    segments: tuple[slice, ...] = (slice(None),)
    lines: np.ndarray | None = None
    covariance_times: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    covariances: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 6, 6)))

    def __post_init__(self) -> None:
        object.__setattr__(self, "frame", checked_frame(self.frame))
        for name in "times", "positions", "velocities", "covariance_times", "covariances":
            if getattr(self, name) is not None:
                object.__setattr__(self, name, np.asarray(getattr(self, name), float))
        shapes = {np.shape(a) for a in (self.positions, self.velocities) if a is not None}
        if self.times.ndim != 1 or shapes != {(len(self.times), 3)}:
            raise ValueError(
                f"An ephemeris needs (T,) times and (T, 3) vectors, not {self.times.shape} and {shapes}."
            )
        if self.covariances.shape != (*self.covariance_times.shape, 6, 6) or self.covariance_times.ndim != 1:
            raise ValueError(
                f"An ephemeris needs (C,) covariance_times and (C, 6, 6) covariances, not "
                f"{self.covariance_times.shape} and {self.covariances.shape}."
            )

    def between(self, start: Epoch | float | None = None, end: Epoch | float | None = None) -> "Ephemeris":
        """The samples and covariances from `start` to `end`, with both ends: instants, or seconds from `epoch`.

        The part keeps the same `epoch`, and its share of each segment.
        """
        first, last = (
            limit
            if t is None
            else t - self.epoch
            if isinstance(t, Epoch)
            else float(checks.scalar("A time", t))
            for t, limit in ((start, -np.inf), (end, np.inf))
        )
        rows, others = ((first - 1e-6 <= t) & (t <= last + 1e-6) for t in (self.times, self.covariance_times))
        if not rows.any():
            raise ValueError(
                f"There is no sample from {first:g} to {last:g} s, only at {summaries.extent(self.times)} s."
            )
        ends = np.cumsum([count for s in self.segments if (count := rows[s].sum())]).tolist()
        columns = {name: getattr(self, name) for name in ("times", "positions", "velocities", "lines")}
        return dataclasses.replace(
            self,
            **{name: column[rows] for name, column in columns.items() if column is not None},
            segments=tuple(map(slice, [0, *ends], ends)),
            covariance_times=self.covariance_times[others],
            covariances=self.covariances[others],
        )

    def _covariances_in(self, frame: str) -> np.ndarray:
        if frame == self.frame or not len(self.covariances):
            return self.covariances
        matrices = state_matrices(self.frame, frame, self.epoch, self.covariance_times)
        return matrices @ self.covariances @ matrices.mT

    def _covariances_by_segment(self) -> list[np.ndarray]:
        """The indices of each segment's known covariances. Of two at a time where segments meet, each gets one."""
        (known,) = np.nonzero(np.isfinite(self.covariances).all(axis=(1, 2)))
        known = known[np.argsort(self.covariance_times[known], kind="stable")]
        times = self.covariance_times[known]
        ends = np.maximum.accumulate([self.times[s].max(initial=-np.inf) for s in self.segments])
        owners = np.searchsorted(ends, times - 1e-6) + (np.diff(times, prepend=np.nan) == 0)
        return [known[owners.clip(max=len(ends) - 1) == i] for i in range(len(ends))]

    @property
    def centre(self) -> str:
        """The name of the body that the positions are from."""
        return centre_of_frame(self.frame).name

    def columns(self) -> dict[str, np.ndarray]:
        """A row for each sample, in the ephemeris's own frame, for `pandas.DataFrame`."""
        segment = np.zeros(len(self.times), int)
        for number, rows in enumerate(self.segments):
            segment[rows] = number
        return {"time_s": self.times, **summaries.state_columns(self.states(self.frame)), "segment": segment}

    def __repr__(self) -> str:
        lines = {
            "epoch": repr(self.epoch),
            "samples": f"{len(self.times):,}"
            + (f", at {summaries.extent(self.times)} s" if len(self.times) else ""),
            "vectors": f"km{'' if self.velocities is None else ' and km/s'} in {self.frame}",
            "segments": len(self.segments),
            "covariances": len(self.covariances),
        }
        return summaries.summary(f"Ephemeris {self.name}".strip(), lines)

    def states(self, frame: str | None = None, *, subdaily: bool = False) -> np.ndarray:
        """The `(T, 6)` states, by default in GCRF, or in MOON_ICRF if they are about the Moon.

        Missing velocities are the derivatives of polynomials through nine samples.
        `subdaily` is as in `jaxfg.transform`.
        """
        velocities, frame = self.velocities, frame or centre_of_frame(self.frame).inertial_frame
        if velocities is None:
            velocities = np.concatenate(
                [_derivatives(self.times[s], self.positions[s]) for s in self.segments]
            )
        states = np.hstack([self.positions, velocities])
        if checked_frame(frame) == self.frame:
            return states
        if centre_of_frame(frame) == centre_of_frame(self.frame) == EARTH_CENTRE:
            matrices = state_matrices(self.frame, checked_frame(frame), self.epoch, self.times, subdaily)
            return (matrices @ states[..., None])[..., 0]
        return np.asarray(transform(states, self.epoch, self.times, self.frame, frame, subdaily=subdaily))

    def at(self, times: ArrayLike, model: Model | None = None) -> np.ndarray:
        """Inertial states at seconds from `epoch`, by `jaxfg.fill_gaps`. Outside the segments they are NaN.

        A `model` must have the ephemeris's epoch. The default is the Earth's field to degree 20 with the Sun and the
        Moon, or `full_moon`. A gap of over a quarter of a revolution then gets the precise model, from both its ends.
        If those two orbits do not meet, its states are NaN, with a warning.
        """
        wanted, states = np.asarray(checks.numbers_of("times", times), float), self.states()
        if isinstance(model, ForceModel) and model.centre != self.centre:
            raise ValueError(
                f"This ephemeris is about the {self.centre}, and the model about the {model.centre}."
            )
        result, centre = np.full((*wanted.shape, 6), np.nan), centre_of_frame(self.frame)
        for segment in self.segments:
            t, y = self.times[segment], states[segment]
            inside = (t[0] <= wanted) & (wanted <= t[-1])
            for i in np.flatnonzero(is_long(t, y[:, :3], centre)) if model is None else ():
                if (in_gap := (t[i] < wanted) & (wanted < t[i + 1])).any():
                    gap = self.epoch + t[i], t[i + 1] - t[i], y[i : i + 2]
                    result[in_gap], inside = bridged(*gap, wanted[in_gap] - t[i], centre), inside & ~in_gap
            if inside.any():
                result[inside] = (
                    fill_gaps(t, y, wanted[inside], model or self._usual_model) if len(t) > 1 else y
                )
        return result

    @functools.cached_property
    def _usual_model(self) -> ForceModel:
        span = usual_span((self.times.min(), self.times.max()), least_days=16)
        if self.centre == "Moon":
            return full_moon(self.epoch, span=span)
        return ForceModel(self.epoch, [Geopotential(20), Sun(), Moon()], span=span)

    def _edges(self) -> np.ndarray:
        """The times at which the orbit may start or stop being known: the ends of segments and of long gaps."""
        edges = []
        for segment in self.segments:
            t = self.times[segment]
            is_edge = np.pad(
                is_long(t, self.positions[segment], centre_of_frame(self.frame)), 1, constant_values=True
            )
            edges.append(t[is_edge[1:] | is_edge[:-1]])
        return np.concatenate(edges)


def joined(parts: Sequence[Ephemeris]) -> Ephemeris:
    """One ephemeris with the epoch and frame of the first part, and the segments of all."""
    first, plain = parts[0], any(part.velocities is None for part in parts)
    states = np.concatenate([part.states(first.frame) for part in parts])
    times = np.concatenate([part.times + (part.epoch - first.epoch) for part in parts])
    ends = np.cumsum([len(part.times[s]) for part in parts for s in part.segments]).tolist()
    segments = tuple(map(slice, [0, *ends], ends))
    return Ephemeris(
        first.epoch,
        times,
        states[:, :3],
        None if plain else states[:, 3:],
        first.frame,
        first.name,
        segments,
        covariance_times=np.concatenate(
            [part.covariance_times + (part.epoch - first.epoch) for part in parts]
        ),
        covariances=np.concatenate([part._covariances_in(first.frame) for part in parts]),
    )


def _derivatives(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    size = min(_STENCIL, len(times))
    if size < 2:
        return np.full_like(values, np.nan)
    # The nearest samples, so that a stencil does not reach across a gap if it need not.
    starts = np.clip(np.arange(len(times))[:, None] - np.arange(size), 0, len(times) - size)
    reach = np.maximum(times[:, None] - times[starts], times[starts + size - 1] - times[:, None])
    rows = starts[np.arange(len(times)), reach.argmin(axis=1), None] + np.arange(size)
    return np.einsum("tp,tpi->ti", lagrange_slopes(times[rows], times), values[rows])

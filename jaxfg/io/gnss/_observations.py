"""What a GNSS receiver recorded."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxfg._interface import summaries
from jaxfg.frames import Epoch


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GnssObservations:
    """A row for each satellite at each of the receiver's epochs, in the order of time.

    Attributes:
        epoch: The first time tag.
        times: `(R,)`, each row's time tag in seconds from it, by the receiver's clock.
        satellites: `(R,)` ids, such as "G05".
        values: By the file's own type, such as "C1C" or "P2", `(R,)` numbers in its units: metres for a code, and
            cycles for a phase. A missing one is NaN.
        lost_lock: For each type of phase, `(R,)` flags of a possible cycle slip since the satellite's last row.
        name: The marker's name.
        notes: What the header says that bears on their use.
    """

    epoch: Epoch
    times: np.ndarray
    satellites: np.ndarray
    values: dict[str, np.ndarray]
    lost_lock: dict[str, np.ndarray]
    name: str = ""
    notes: tuple[str, ...] = ()

    def columns(self) -> dict[str, np.ndarray]:
        """The rows, for `pandas.DataFrame`."""
        return {"time_s": self.times, "satellite": self.satellites, **self.values}

    def __repr__(self) -> str:
        lines = {
            "epoch": repr(self.epoch),
            "epochs": f"{len(np.unique(self.times)):,}, at {summaries.extent(self.times)} s",
            "rows": f"{len(self.times):,}, of {len(np.unique(self.satellites))} satellites",
            "types": " ".join(self.values),
        }
        return summaries.summary(f"GnssObservations {self.name}".strip(), lines)


def merged(parts: Sequence[GnssObservations]) -> GnssObservations:
    """All their rows in the order of time. Of a satellite's rows with one time tag, the first is kept."""
    epoch = min(part.epoch for part in parts)
    times = np.concatenate([part.times + (part.epoch - epoch) for part in parts]).round(9)
    satellites = np.concatenate([part.satellites for part in parts])
    order = np.lexsort((satellites, times))
    is_new = (np.diff(times[order]) != 0) | (satellites[order][1:] != satellites[order][:-1])
    order = order[np.append(True, is_new)]
    notes = [note for part in parts for note in part.notes]
    if repeated := len(times) - len(order):
        notes.append(f"{repeated:,} records repeat a satellite and a time, and are left out")

    def joined(field: str, missing: float | bool) -> dict[str, np.ndarray]:
        tables = [(getattr(part, field), np.broadcast_to(missing, part.times.shape)) for part in parts]
        kinds = dict.fromkeys(kind for table, _ in tables for kind in table)
        return {
            kind: np.concatenate([table.get(kind, blank) for table, blank in tables])[order] for kind in kinds
        }

    columns = times[order], satellites[order], joined("values", np.nan), joined("lost_lock", False)
    return GnssObservations(epoch, *columns, parts[0].name, tuple(dict.fromkeys(notes)))

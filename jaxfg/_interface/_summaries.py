"""What results share for people: a short summary, and columns for a table."""

import enum
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

STATE_COLUMNS = "x_km", "y_km", "z_km", "vx_km_s", "vy_km_s", "vz_km_s"


def state_columns(states: Any) -> dict[str, np.ndarray]:
    return dict(zip(STATE_COLUMNS, np.asarray(states).reshape(-1, 6).T, strict=True))


def names_of(codes: Any, kind: type[enum.IntEnum]) -> np.ndarray:
    return np.array([member.name for member in kind])[np.asarray(codes)]


def tally(codes: Any, kind: type[enum.IntEnum]) -> str:
    """Such as "OK" for one status, and "98 OK, 2 IMPACT" for many."""
    names, counts = np.unique(names_of(codes, kind), return_counts=True)
    pairs = sorted(zip(counts, names, strict=True), reverse=True)
    return ", ".join(f"{count:,} {name}" if np.ndim(codes) else name for count, name in pairs)


def extent(values: Any) -> str:
    """Such as "3" if all the values are, and else "3 to 7"."""
    least, most = np.min(np.asarray(values)), np.max(np.asarray(values))
    return f"{least:g}" if least == most else f"{least:g} to {most:g}"


def first_few(items: Sequence[Any] | np.ndarray, most: int) -> str:
    return ", ".join(map(str, items[:most])) + (", ..." if len(items) > most else "")


def state_text(state: Any) -> str:
    r, v = np.reshape(state, (2, 3))
    return "({:.3f}, {:.3f}, {:.3f}) km, ({:.6f}, {:.6f}, {:.6f}) km/s".format(*r, *v)


def summary(title: str, lines: Mapping[str, Any]) -> str:
    return "\n".join([title, *(f"  {name}: {value}" for name, value in lines.items())])


def is_readable(*arrays: Any) -> bool:
    """Whether these hold numbers now, and are not tracers, shapes or other stand-ins."""
    try:
        return all(np.asarray(array).dtype.kind in "biuf" for array in arrays)
    except Exception:
        return False


def extra_columns(extra: Any, rows: int) -> dict[str, np.ndarray]:
    """A column for each number of the extra variables, such as "extra_mass" or "extra_costates_0"."""
    named = extra if isinstance(extra, dict) else {} if extra is None else {"": extra}
    columns = {}
    for key, values in named.items():
        own = np.reshape(values, (rows, -1 if rows else 0)).T
        for index, column in enumerate(own):
            columns["_".join(filter(None, ["extra", key, str(index) if len(own) > 1 else ""]))] = column
    return columns

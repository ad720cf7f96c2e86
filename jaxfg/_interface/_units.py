"""Numbers that carry units, as plain ones in km, seconds and radians. No library of units is imported."""

import datetime
from typing import Any

import numpy as np

_PLAIN = float, int, np.float64


def plain(value: Any) -> Any:
    """`value` without its unit. Whatever involves a mass, such as an area for each kg, is in metres."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, datetime.timedelta):
        return plain(getattr(value, "to_timedelta64", lambda: np.timedelta64(value))())
    if getattr(getattr(value, "dtype", None), "kind", "") == "m":
        return np.asarray(value) / np.timedelta64(1, "s")
    if type(value).__name__ == "TimeDelta":
        return value.sec
    if hasattr(type(value), "decompose") and hasattr(value, "value"):  # Astropy.
        basic = value.decompose()
        powers = dict(zip(map(str, basic.unit.bases), basic.unit.powers, strict=True))
        return _in_km(basic.value * basic.unit.scale, powers.get("m", 0), "kg" in powers)
    if hasattr(type(value), "to_base_units"):  # Pint.
        powers = value.dimensionality
        return _in_km(value.to_base_units().magnitude, powers["[length]"], bool(powers["[mass]"]))
    return value


def _in_km(value: Any, lengths: Any, has_mass: bool) -> Any:
    return value if has_mass else value / 1000.0 ** float(lengths)

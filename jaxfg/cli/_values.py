"""The values that the commands' flags take."""

import argparse
import math
import re

_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "y": 365.25 * 86400}


def duration(text: str) -> float:
    match = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?) ?([a-z]*)", text.strip().lower())
    if (
        not match
        or match[2] not in _SECONDS
        or not math.isfinite(seconds := float(match[1]) * _SECONDS[match[2]])
    ):
        raise argparse.ArgumentTypeError(f"{text!r} is no duration. Write it as 90s, 15min, 12h, 1.5d or 1y")
    return seconds


def length(text: str) -> float:
    if (seconds := duration(text)) < 0:
        raise argparse.ArgumentTypeError(f"{text!r} is negative")
    return seconds


def positive(text: str) -> float:
    if (seconds := length(text)) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} must be more than zero")
    return seconds


def _number(text: str, name: str, least: float, most: float, unit: str) -> float:
    try:
        value = float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"the {name} {text.strip()!r} is no number") from None
    if not least <= value <= most:
        raise argparse.ArgumentTypeError(
            f"the {name} must be from {least:g} to {most:g} {unit}, not {text.strip()}"
        )
    return value


def site(text: str) -> tuple[float, float, float]:
    parts = text.split(",")
    if len(parts) not in (2, 3):
        raise argparse.ArgumentTypeError(
            f"{text!r} is no site. Write LAT,LON or LAT,LON,HEIGHT_M, such as -33.9,18.4"
        )
    latitude, longitude, height = [*parts, "0"][:3]
    return (
        _number(latitude, "latitude", -90, 90, "degrees north"),
        _number(longitude, "longitude", -180, 360, "degrees east"),
        _number(height, "height", -900, 49000, "metres"),
    )


def mask(text: str) -> float:
    return _number(text, "mask", -90, 90, "degrees")


def distance(text: str) -> float:
    return _number(text, "threshold", 1e-6, 1e6, "km")


def radius(text: str) -> float:
    return _number(text, "radius", 1e-3, 999, "metres")


def bstar(text: str) -> float:
    return _number(text, "B*", -1, 1, "inverse Earth radii")


def trials(text: str) -> int:
    return int(_number(text, "count", 1, 1e9, "trials"))


def leads(text: str) -> list[float]:
    return [*map(positive, text.split(","))]


def antenna_offset(text: str) -> tuple[float, ...]:
    """From metres to km."""
    try:
        metres = [float(part) for part in text.split(",")]
    except ValueError:
        metres = []
    if len(metres) != 3 or not math.hypot(*metres) < 100:
        raise argparse.ArgumentTypeError(f"{text!r} is not three lengths in metres, such as 0.414,0,0")
    return tuple(part / 1000 for part in metres)

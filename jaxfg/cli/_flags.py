"""The library's messages name its arguments in backticks. A command's user knows them as flags."""

import re

_SAME = """
    antenna_offset antex arc backtest biases bstar degree drag ephemeris epoch forecast initial limit model omm predict
    radiation radius start stations subdaily whole_path years
"""
_FLAGS = {name: name.replace("_", "-") for name in _SAME.split()} | {
    "field": "gravity",
    "fit_gnss": "gnss",
    "frame": "input-frame",
    "satellite": "sat",
    "sigmas": "sigma",
    "weather": "space-weather",
}


def with_flags(message: str) -> str:
    return re.sub(r"`(\w+)`", lambda name: f"--{_FLAGS[name[1]]}" if name[1] in _FLAGS else name[0], message)

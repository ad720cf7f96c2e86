"""What the commands have in common."""

import argparse
import contextlib
import importlib.util
import math
import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxfg.io import check_replaceable, one_line, read_gravity, read_space_weather
from jaxfg.workflows import BY_INPUT, ModelChoice

_LONGEST = 2 * 10**6  # Output times. One object's states, and the work on them, must fit in memory.
_PICTURES = ".png", ".pdf", ".svg"
_INPUT_FLAGS = (
    "file",
    "files",
    "gnss",
    "antex",
    "stations",
    "initial",
    "gravity",
    "forecast",
    "space_weather",
    "ephemeris",
)


def chosen_model(args: argparse.Namespace) -> ModelChoice:
    """An option of the precise model asks for that model too."""
    areas: dict[str, Any] = {name: getattr(args, name, None) for name in ("drag", "radiation")}
    field = read_gravity(args.gravity) if args.gravity else None
    weather = read_space_weather(args.space_weather) if args.space_weather else None
    choice = ModelChoice(
        args.model or "precise",
        args.degree,
        field,
        weather=weather,
        ephemeris=args.ephemeris,
        subdaily=args.subdaily,
        **areas,
    )
    return BY_INPUT if args.model is None and choice == ModelChoice() else choice


def warn_of_objects(reasons: Sequence[tuple[str, str]]) -> None:
    """Name the first few objects that failed, by id, and count the rest."""
    for id_, reason in reasons[:5]:
        print(f"jaxfg: warning: object {one_line(id_)}: {reason}", file=sys.stderr)
    if len(reasons) > 5:
        print(f"jaxfg: warning: {len(reasons) - 5:,} more objects failed", file=sys.stderr)


def checked_output(args: argparse.Namespace, kinds: Sequence[str]) -> str:
    """The kind of the output file, or nothing if there is none. It and any plot are checked before work is done."""
    plot = getattr(args, "plot", None)
    if _checked_target(args, plot, _PICTURES) and importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib. Install it with: pip install matplotlib")
    return _checked_target(args, args.output, kinds)


def _checked_target(args: argparse.Namespace, path: str | None, kinds: Sequence[str]) -> str:
    if path is None:
        return ""
    if (kind := Path(path).suffix.lower()) not in kinds:
        raise ValueError(f"{path}: the name must end with {' or '.join(kinds)}")
    if not Path(path).parent.is_dir():
        raise ValueError(f"{path}: there is no folder {Path(path).parent}")
    if os.path.exists(path) and any(os.path.samestat(status, os.stat(path)) for status in _inputs(args)):
        raise ValueError(f"{path}: this is an input, and would be overwritten")
    check_replaceable(path)
    return kind


def _inputs(args: argparse.Namespace) -> Iterator[os.stat_result]:
    for flag in _INPUT_FLAGS:
        given = getattr(args, flag, None) or []
        for name in [given] if isinstance(given, str) else given:
            with contextlib.suppress(OSError):  # Its reader will say what is wrong.
                yield os.fstat(0) if name == "-" else os.stat(name)


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count < 1e15 else f"{count / 1e9:.1e} GB"


def output_times(duration: float, step: float, objects: int, path: str | None) -> np.ndarray:
    """Times `step` apart that end at `duration`. A request that cannot fit is refused."""
    count = abs(duration) / step + 1
    size = objects * count * (48 if path is None or path.lower().endswith(".npz") else 150)
    request = f"{objects:,} objects at {count:,.0f} times need {_size(size)}"
    if path and size > (free := shutil.disk_usage(Path(path).parent).free):
        raise ValueError(f"{request}, and the disk has {_size(free)} free. Use a longer --step")
    if count > _LONGEST:
        raise ValueError(f"{request}, and the limit is {_LONGEST:,} times. Use a longer --step")
    inside = math.ceil(abs(duration) / step - 1e-9)
    return np.append(np.arange(inside) * math.copysign(step, duration), duration) + 0.0

"""The commands' arguments."""

import argparse
import math
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxfg import __version__

_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "y": 365.25 * 86400}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")

    def parse_known_args(self, args: Sequence[str] | None = None, namespace: Any = None) -> Any:  # type: ignore[override]
        words = list(sys.argv[1:] if args is None else args)
        for i in reversed(range(len(words) - 1)):
            if words[i] in ("--duration", "--site"):  # Or argparse would take "-1d" for a flag.
                words[i : i + 2] = [f"{words[i]}={words[i + 1]}"]
        return super().parse_known_args(words, namespace)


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


def _add_shared(command: argparse.ArgumentParser, model: str, degree: str) -> None:
    add = command.add_argument
    add(
        "--model",
        type=str.lower,
        choices=["two-body", "j2", "zonal", "full", "precise"],
        default=model,
        help=f"default: {model}",
    )
    add("--degree", type=int, help=f"of the gravity field (default: {degree})")
    add(
        "--gravity",
        metavar="FILE",
        help="an ICGEM .gfc field for the full or precise model, in place of EGM2008",
    )
    add(
        "--space-weather", metavar="FILE", help="CelesTrak's SW-All for the precise model (default: built in)"
    )
    add(
        "--ephemeris",
        metavar="NAME",
        help="DE440 or an SPK file, for the precise model's Sun, Moon and planets",
    )
    add(
        "--subdaily",
        action=argparse.BooleanOptionalAction,
        help="the precise model's sub-daily Earth orientation",
    )
    add(
        "--plot",
        metavar="FILE",
        nargs="?",
        const=f"{command.prog.split()[-1]}.png",
        help="save a picture (.png, .pdf, .svg)",
    )
    add("--no-cache", action="store_true", help="do not keep compiled programs between runs")


def _add_areas(command: argparse.ArgumentParser) -> None:
    command.add_argument("--drag", type=float, metavar="M2_KG", help="Cd A / m (default: 0.02)")
    command.add_argument("--radiation", type=float, metavar="M2_KG", help="Cr A / m (default: 0.02)")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="jaxfg", description="Propagate and fit satellite orbits with f and g series.")
    top.add_argument("--version", action="version", version=f"jaxfg {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    for name, text, describe in (
        ("propagate", "carry orbits through time", _propagate),
        ("fit", "fit orbits to ephemerides or tracking data", _fit),
        ("passes", "list the passes over a site", _passes),
        ("series", "print the formulas of Li's corrected series", _series),
    ):
        describe(commands.add_parser(name, help=text, description=text))
    return top


def _propagate(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "file",
        nargs="?",
        help="TLE, OMM, OPM, OEM, SP3 or a CSV of states, or - for standard input (default: an example)",
    )
    add("--duration", type=duration, default=86400.0, help="such as 12h, or -1d to go backward (default: 1d)")
    add("--step", type=positive, default=60.0, help="between output times (default: 60s)")
    add("--output", "-o", metavar="FILE", help=".npz, .csv or .oem (default: print the last states)")
    add("--epoch", help="the UTC start (default: the latest element set's, or the file's first)")
    add("--input-frame", type=str.upper, help="of a CSV that does not say: GCRF, EME2000, TEME or ITRF")
    add("--frame", type=str.upper, help="of the output: GCRF, EME2000, TEME or ITRF")
    add("--geodetic", action="store_true", help="add latitude, longitude and height")
    _add_areas(command)
    _add_shared(command, "j2", "6 or 70")


def _passes(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", nargs="?", help="any that propagate takes (default: an example)")
    add(
        "--site",
        type=site,
        required=True,
        metavar="LAT,LON[,HEIGHT_M]",
        help="in degrees north and east, on WGS 84",
    )
    add("--mask", type=mask, default=10.0, help="the least elevation in degrees (default: 10)")
    add("--duration", type=positive, default=86400.0, help="such as 12h or 2d (default: 1d)")
    add("--start", "--epoch", help="in UTC (default: the latest element set's epoch, or the file's first)")
    forms = command.add_mutually_exclusive_group()
    forms.add_argument("--json", action="store_true", help="print JSON in place of the table")
    forms.add_argument("--csv", action="store_true", help="print CSV in place of the table")
    add("--output", "-o", metavar="FILE", help="write a .json or a .csv")
    add("--input-frame", type=str.upper, help="of a CSV that does not say: GCRF, EME2000, TEME or ITRF")
    _add_areas(command)
    _add_shared(command, "j2", "6 or 70")


def _fit(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("files", nargs="*", help="SP3, OEM, TDM or a CSV of tracking data (default: a simulated example)")
    add(
        "--sat",
        metavar="ID",
        action="append",
        help="may be repeated or comma-separated, with * as a wildcard (default: all)",
    )
    add("--arc", type=positive, default=86400.0, help="the time to fit, from the first sample (default: 24h)")
    add("--predict", type=length, default=86400.0, help="the time to predict after that (default: 24h)")
    add("--json", action="store_true", help="print JSON in place of the report")
    add("--output", "-o", metavar="FILE", help="write the fitted and predicted orbit as .oem")
    add("--step", type=positive, default=60.0, help="between the OEM's states (default: 60s)")
    add(
        "--stations",
        metavar="FILE",
        help="for tracking data: a CSV of name, latitude_deg, longitude_deg, height_m",
    )
    add("--initial", metavar="FILE", help="for tracking data: a rough orbit (default: found from the angles)")
    add(
        "--sigma",
        metavar="KIND=VALUE",
        action="append",
        default=[],
        help="of range (km), range_rate (km/s), azel or radec (deg)",
    )
    add("--biases", action="store_true", help="for tracking data: fit a bias for each station and kind")
    add("--whole-path", action="store_true", help="for tracking data: two-way ranges in km are up plus down")
    add(
        "--refraction",
        type=str.lower,
        choices=["radio", "optical", "none"],
        help="for tracking data: of elevations",
    )
    _add_shared(command, "precise", "from the orbit")


def _series(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--order", type=int, default=10, help="of F and G (default: 10)")
    add("--j2-order", type=int, help="of F1, G1, F2 and G2 (default: two less)")
    add("--format", type=str.lower, choices=["text", "latex", "python", "fortran"], default="text")

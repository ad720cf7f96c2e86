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
        if "--duration" in words[:-1]:  # Or argparse would take "-1d" for a flag.
            i = words.index("--duration")
            words[i : i + 2] = [f"--duration={words[i + 1]}"]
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


def _add_shared(command: argparse.ArgumentParser, model: str, degree: str) -> None:
    add = command.add_argument
    add(
        "--model",
        type=str.lower,
        choices=["two-body", "j2", "zonal", "full"],
        default=model,
        help=f"default: {model}",
    )
    add("--degree", type=int, help=f"of the zonal or full model's gravity (default: {degree})")
    add("--gravity", metavar="FILE", help="an ICGEM .gfc field for the full model, in place of EGM2008")
    add(
        "--plot",
        metavar="FILE",
        nargs="?",
        const=f"{command.prog.split()[-1]}.png",
        help="save a picture (.png, .pdf, .svg)",
    )
    add("--no-cache", action="store_true", help="do not keep compiled programs between runs")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="jaxfg", description="Propagate and fit satellite orbits with f and g series.")
    top.add_argument("--version", action="version", version=f"jaxfg {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    text = "carry orbits through time"
    command = commands.add_parser("propagate", help=text, description=text)
    add = command.add_argument
    add(
        "file",
        nargs="?",
        help="TLE, OMM, OPM, OEM, SP3 or a CSV of states, gzipped or not (default: an example)",
    )
    add("--duration", type=duration, default=86400.0, help="such as 12h, or -1d to go backward (default: 1d)")
    add("--step", type=positive, default=60.0, help="between output times (default: 60s)")
    add("--output", "-o", metavar="FILE", help=".npz, .csv or .oem (default: print the last states)")
    add("--epoch", help="the UTC start (default: the latest element set's, or the file's first)")
    add("--input-frame", type=str.upper, help="of a CSV that does not say: GCRF, EME2000, TEME or ITRF")
    add("--frame", type=str.upper, help="of the output: GCRF, EME2000, TEME or ITRF")
    add("--drag", type=float, metavar="M2_KG", help="the full model's Cd A / m (default: 0.02)")
    add("--radiation", type=float, metavar="M2_KG", help="the full model's Cr A / m (default: 0.02)")
    _add_shared(command, "j2", "6 or 70")

    text = "fit orbits to ephemerides or tracking data"
    command = commands.add_parser("fit", help=text, description=text)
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
    _add_shared(command, "full", "from the orbit")

    text = "print the formulas of Li's corrected series"
    command = commands.add_parser("series", help=text, description=text)
    add = command.add_argument
    add("--order", type=int, default=10, help="of F and G (default: 10)")
    add("--j2-order", type=int, help="of F1, G1, F2 and G2 (default: two less)")
    add("--format", type=str.lower, choices=["text", "latex", "python", "fortran"], default="text")
    return top

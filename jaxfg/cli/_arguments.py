"""The commands' arguments."""

import argparse
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxfg import __version__
from jaxfg.cli._values import (
    antenna_offset,
    bstar,
    distance,
    duration,
    leads,
    length,
    mask,
    positive,
    radius,
    site,
    trials,
)

_FILES = "TLE, OMM, OPM, OEM, SP3, Horizons or a CSV of states, or - for standard input"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")

    def parse_known_args(self, args: Sequence[str] | None = None, namespace: Any = None) -> Any:  # type: ignore[override]
        words = list(sys.argv[1:] if args is None else args)
        for i in reversed(range(len(words) - 1)):
            # Or argparse would take "-1d" for a flag.
            if words[i] in (
                "--duration",
                "--site",
                "--bstar",
                "--antenna-offset",
            ):
                words[i : i + 2] = [f"{words[i]}={words[i + 1]}"]
        return super().parse_known_args(words, namespace)


def _add_model(command: argparse.ArgumentParser, model: str, degree: str) -> None:
    add = command.add_argument
    add(
        "--model",
        type=str.lower,
        choices=["two-body", "j2", "zonal", "full", "precise"],
        help=f"the force model (default: {model})",
    )
    add("--degree", type=int, help=f"the degree and order of the gravity field (default: {degree})")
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


def _add_plot(command: argparse.ArgumentParser) -> None:
    default = f"{command.prog.split()[-1]}.png"
    command.add_argument(
        "--plot", metavar="FILE", nargs="?", const=default, help="save a picture (.png, .pdf, .svg)"
    )


def _add_for_states(command: argparse.ArgumentParser) -> None:
    """How states are read and propagated."""
    add = command.add_argument
    add(
        "--input-frame",
        type=str.upper,
        help="the frame of a CSV that does not say: GCRF, EME2000, TEME or ITRF",
    )
    add(
        "--drag",
        type=float,
        metavar="M2_KG",
        help="Cd A / m, for atmospheric drag (default: the file's, or 0.02)",
    )
    add(
        "--radiation",
        type=float,
        metavar="M2_KG",
        help="Cr A / m, for solar radiation pressure (default: the file's, or 0.02)",
    )
    _add_model(
        command, "SGP4 for element sets, precise for dated states, and else j2", "from the orbit, or 6"
    )


def _add_listing(command: argparse.ArgumentParser) -> None:
    """The span of a search, and how its results are listed."""
    add = command.add_argument
    add("--duration", type=positive, default=86400.0, help="such as 12h or 2d (default: 1d)")
    add("--start", help="in UTC (default: the latest element set's epoch, or the file's first)")
    forms = command.add_mutually_exclusive_group()
    forms.add_argument("--json", action="store_true", help="print JSON in place of the table")
    forms.add_argument("--csv", action="store_true", help="print CSV in place of the table")
    add("--output", "-o", metavar="FILE", help="write a .json or a .csv")
    _add_for_states(command)
    _add_plot(command)


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="jaxfg", description="Satellite propagation, orbit determination and conjunction assessment."
    )
    top.add_argument("--version", action="version", version=f"jaxfg {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    for name, text, describe in (
        ("propagate", "propagate orbits, and write their ephemerides", _propagate),
        ("fit", "determine orbits from ephemerides, tracking data or GNSS, by batch least squares", _fit),
        ("passes", "list the passes over a ground station", _passes),
        ("screen", "list the close approaches in a catalogue", _screen),
        ("risk", "compute the probability of collision, and plan an avoidance burn", _risk),
        ("tle", "fit a two-line element set to an orbit", _tle),
        ("lifetime", "predict when orbits re-enter", _lifetime),
        ("series", "print the formulas of Li's corrected series", _series),
    ):
        describe(command := commands.add_parser(name, help=text, description=text))
        if name != "series":
            command.add_argument(
                "--no-cache", action="store_true", help="do not keep compiled programs between runs"
            )
    return top


def _propagate(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", nargs="?", help=f"{_FILES} (default: an example)")
    add("--duration", type=duration, default=86400.0, help="such as 12h, or -1d to go backward (default: 1d)")
    add("--step", type=positive, default=60.0, help="the interval between output times (default: 60s)")
    add("--output", "-o", metavar="FILE", help=".npz, .csv or .oem (default: print the last states)")
    add("--epoch", help="the UTC start (default: the latest element set's, or the file's first)")
    add(
        "--frame",
        type=str.upper,
        help="the frame of the output: GCRF, EME2000, TEME, ITRF, MOON_ICRF, MOON_PA or MOON_ME",
    )
    add("--geodetic", action="store_true", help="add latitude, longitude and height")
    _add_for_states(command)
    _add_plot(command)


def _passes(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", nargs="?", help=f"{_FILES} (default: an example)")
    add(
        "--site",
        type=site,
        required=True,
        metavar="LAT,LON[,HEIGHT_M]",
        help="in degrees north and east, on WGS 84",
    )
    add("--mask", type=mask, default=10.0, help="the elevation mask in degrees (default: 10)")
    _add_listing(command)


def _screen(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("files", nargs="*", help=f"{_FILES} (default: an example)")
    add(
        "--threshold",
        type=distance,
        default=5.0,
        metavar="KM",
        help="the greatest miss distance (default: 5)",
    )
    add(
        "--primary",
        metavar="ID",
        action="append",
        default=[],
        help="an id, a name with * as a wildcard, or one of the files; may be repeated (default: all against all)",
    )
    _add_listing(command)


def _risk(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("files", nargs="*", help="CCSDS conjunction data messages, KVN or XML (default: an example)")
    add(
        "--radius",
        type=radius,
        metavar="METRES",
        help="the combined hard-body radius (default: the message's)",
    )
    add("--monte-carlo", type=trials, default=0, metavar="TRIALS", help="check by Monte Carlo, such as 1e6")
    add(
        "--limit",
        type=float,
        metavar="PC",
        help="find the smallest burn that meets this probability, such as 1e-6",
    )
    add(
        "--lead",
        type=leads,
        metavar="TIMES",
        help="the lead times of that burn, such as 2h,6h (default: 0.5 to 15.5 revolutions)",
    )
    add("--along-track", action="store_true", help="burn only along the track, forward or backward")
    add(
        "--output",
        "-o",
        metavar="FILE",
        help="write the orbit after the smallest burn as an .oem, to screen it",
    )
    add("--json", action="store_true", help="print JSON in place of the report")
    _add_plot(command)


def _tle(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", nargs="?", help=f"a CSV of time, x, y and z, or {_FILES} (default: an example)")
    add("--sat", metavar="ID", help="the object, if the file has several")
    add("--start", help="the start of the arc, in UTC (default: the file's first time)")
    add("--arc", type=positive, default=86400.0, help="the time to fit (default: 24h)")
    add("--epoch", help="the epoch of the element set, in UTC (default: the start of the arc)")
    add("--name", help="for the title line (default: the object's)")
    add("--number", help="the catalogue number (default: the object's, or 99999)")
    add("--omm", action="store_true", help="give an OMM in place of a TLE")
    add("--output", "-o", metavar="FILE", help="write a .tle, .txt or .omm")
    add(
        "--bstar",
        type=bstar,
        metavar="VALUE",
        help="hold B* at this value (default: fit it if the arc can tell)",
    )
    _add_for_states(command)


def _lifetime(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", nargs="?", help=f"a history of element sets, or {_FILES} (default: an example)")
    add("--sat", metavar="ID", help="may be comma-separated, with * as a wildcard (default: all)")
    add(
        "--drag", type=float, metavar="M2_KG", help="Cd A / m (default: the file's, or fitted to its history)"
    )
    add(
        "--radiation",
        type=float,
        metavar="M2_KG",
        help="Cr A / m (default: the file's, or 0.59 of the drag's)",
    )
    add("--years", type=float, default=100.0, help="how long to follow an orbit (default and limit: 100)")
    add("--epoch", help="in UTC: leave out element sets and samples after it (default: the file's last)")
    add("--forecast", metavar="FILE", help="NASA's MSAFE table of the future Sun (default: past cycles)")
    add("--space-weather", metavar="FILE", help="CelesTrak's SW-All, for the past (default: built in)")
    add("--input-frame", type=str.upper, help="the frame of a CSV that does not say")
    add("--json", action="store_true", help="print JSON in place of the report")
    _add_plot(command)
    command.set_defaults(output=None)


def _fit(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "files",
        nargs="*",
        help="SP3, OEM, TDM, a CSV of tracking data, or RINEX (default: a simulated example)",
    )
    add(
        "--sat",
        metavar="ID",
        action="append",
        help="may be repeated or comma-separated, with * as a wildcard (default: all)",
    )
    add("--start", help="the start of the arc, in UTC (default: the first sample)")
    add("--arc", type=positive, default=86400.0, help="the time to fit (default: 24h)")
    add("--predict", type=length, default=86400.0, help="the time to predict after that (default: 24h)")
    add(
        "--backtest",
        type=positive,
        nargs="?",
        const=3 * 3600.0,
        metavar="STEP",
        help="for ephemerides: fit and predict windows that start this far apart, and sum up the errors (default: 3h)",
    )
    add("--json", action="store_true", help="print JSON in place of the report")
    add("--output", "-o", metavar="FILE", help="write the orbit as .oem, or its prediction as .tle or .omm")
    add("--step", type=positive, default=60.0, help="the interval between the OEM's states (default: 60s)")
    add(
        "--stations",
        metavar="FILE",
        help="for tracking data: a CSV of name, latitude_deg, longitude_deg, height_m",
    )
    add(
        "--initial",
        metavar="FILE",
        help="for tracking data: an initial orbit (default: from the angles, by Gauss's method)",
    )
    add(
        "--sigma",
        metavar="KIND=VALUE",
        action="append",
        default=[],
        help="the standard deviation of range (km), range_rate (km/s), azel or radec (deg); "
        "for GNSS of code, phase (km) or acceleration (km/s^2)",
    )
    add("--biases", action="store_true", help="for tracking data: fit a bias for each station and kind")
    add(
        "--whole-path",
        action="store_true",
        help="for tracking data: two-way ranges in km and their rates are up plus down",
    )
    add(
        "--refraction",
        type=str.lower,
        choices=["radio", "optical", "none"],
        help="for tracking data: the refraction in the elevations",
    )
    _add_gnss(command.add_argument_group("for a GNSS receiver's RINEX files"))
    _add_model(command, "precise", "from the orbit")
    _add_plot(command)


def _add_gnss(group: Any) -> None:
    add = group.add_argument
    add(
        "--gnss",
        metavar="FILE",
        nargs="+",
        action="extend",
        help="the navigation satellites' SP3 and clock files",
    )
    add("--antex", metavar="FILE", help="the ANTEX file of their antennas")
    add(
        "--antenna-offset",
        type=antenna_offset,
        metavar="R,T,N",
        help="metres from the centre of mass to the receiver's phase centre: radial, along-track and cross-track",
    )
    add("--code-only", action="store_true", help="ignore the carrier phase")
    add("--single-frequency", action="store_true", help="ignore all but the first frequency")
    add("--interval", type=positive, help="the least time between the epochs that are fitted (default: 30s)")


def _series(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--order", type=int, default=10, help="the order of F and G (default: 10)")
    add("--j2-order", type=int, help="the order of F1, G1, F2 and G2 (default: two less)")
    add("--format", type=str.lower, choices=["text", "latex", "python", "fortran"], default="text")

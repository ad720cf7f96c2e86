"""`jaxfg fit`."""

import argparse
import math
import sys
from collections.abc import Collection

import numpy as np

from jaxfg.cli import _fit_report, _shared, _tle
from jaxfg.cli._flags import with_flags
from jaxfg.frames import Epoch
from jaxfg.io import whole_file, write_oem
from jaxfg.solvers import Verdict
from jaxfg.workflows import (
    GNSS_SIGMAS,
    SIGMAS,
    Fitted,
    ModelChoice,
    example_ephemeris,
    fit_element_set,
    fit_files,
    fit_gnss,
    joined_orbit,
    plot_backtest,
    plot_residuals,
    save,
)

_ELEMENT_SETS = ".tle", ".omm"
_SIMULATED = "This example is simulated: a navigation satellite, with 5 cm of noise."
_QUICK = " It has J2 alone, which compiles soonest. For all forces, add --model precise."


def _sigmas(given: list[str], kinds: Collection[str]) -> dict[str, float]:
    sigmas = {}
    for text in given:
        kind, _, value = text.partition("=")
        try:
            sigma = float(value)
        except ValueError:
            sigma = math.nan
        if kind not in kinds or not 0 < sigma < math.inf:
            raise ValueError(f"--sigma {text}: write one of {', '.join(kinds)}, then = and a positive number")
        sigmas[kind] = math.radians(sigma) if kind in ("azel", "radec") else sigma
    return sigmas


def _write_element_sets(args: argparse.Namespace, results: list[Fitted], kind: str) -> None:
    """Each is fitted to the prediction, or to the arc if there is no prediction."""
    arc = args.arc if results[0].times is None else results[0].times[-1]
    first, length = (arc, args.predict) if args.predict else (0.0, arc)
    with whole_file(args.output) as file:
        for i, result in enumerate(results):
            orbit = result.ephemeris(first + np.linspace(0, length, 1024))
            spare = None if result.id.isdecimal() else 99999 - i
            found = fit_element_set({result.id: orbit}, arc=length, number=spare)
            file.write(found.elements.omm() if kind == ".omm" else found.elements.tle())
            _tle.report(found)


def _refuse(args: argparse.Namespace, flags: str, reason: str) -> None:
    if given := [flag for flag in flags.split() if getattr(args, flag.replace("-", "_"))]:
        raise ValueError(f"--{given[0]} {reason}")


def _fit_receiver(args: argparse.Namespace, kind: str) -> list[Fitted]:
    _refuse(
        args,
        "sat stations initial biases whole-path refraction backtest",
        "is not for a GNSS receiver's data",
    )
    if not args.files:
        raise ValueError("give the receiver's RINEX files first, before --gnss")
    return fit_gnss(
        args.files,
        args.gnss,
        _shared.chosen_model(args),
        antex=args.antex,
        antenna_offset=args.antenna_offset,
        code_only=args.code_only,
        single_frequency=args.single_frequency,
        start=args.start,
        arc=args.arc,
        predict=args.predict if kind in _ELEMENT_SETS else 0.0,
        sigmas=_sigmas(args.sigma, GNSS_SIGMAS),
        **({"interval": args.interval} if args.interval else {}),
    )


def _fit_files(args: argparse.Namespace, is_bare_example: bool) -> list[Fitted]:
    _refuse(args, "antex antenna-offset code-only single-frequency interval", "needs --gnss")
    model, files = _shared.chosen_model(args), args.files
    is_quick = is_bare_example and model == ModelChoice()  # No other option asks for the precise model.
    if is_quick:
        model, files = ModelChoice("j2"), {"simulated": example_ephemeris(args.arc + args.predict, "j2")}
    if not args.files:
        print(_SIMULATED + _QUICK if is_quick else _SIMULATED, file=sys.stderr if args.json else sys.stdout)
    options = {
        name: getattr(args, name)
        for name in ("stations", "initial", "biases", "whole_path", "refraction", "start", "backtest")
    }
    sigmas = _sigmas(args.sigma, SIGMAS)
    return fit_files(
        files, model, satellites=args.sat, arc=args.arc, predict=args.predict, sigmas=sigmas, **options
    )


def run(args: argparse.Namespace) -> int:
    kind = _shared.checked_output(args, [".oem", *_ELEMENT_SETS])
    if args.backtest and kind:
        raise ValueError("a backtest has many orbits of one satellite, so it takes no --output")
    args.start = args.start and Epoch.parse(args.start)
    is_bare_example = not args.files and args.model is None
    args.model = args.model or "precise"
    times = _shared.output_times(args.arc + args.predict, args.step, 1, args.output) if kind == ".oem" else ()
    results = _fit_receiver(args, kind) if args.gnss else _fit_files(args, is_bare_example)
    for result in results:
        result.notes = [*map(with_flags, result.notes)]
    as_text = _fit_report.backtest_text if args.backtest else _fit_report.as_text
    print(_fit_report.as_json(results, not args.files) if args.json else as_text(results))

    good = [result for result in results if result.status == Verdict.OK]
    if kind in _ELEMENT_SETS and good:
        _write_element_sets(args, good[-1:] if args.gnss else good, kind)
    elif good and kind and args.gnss:
        write_oem(args.output, {good[0].id: joined_orbit(good)})
    elif good and kind:
        write_oem(args.output, {result.id: result.ephemeris(times, covariances=True) for result in good})
    if args.plot and good and args.backtest:
        save(plot_backtest(results), args.plot)
    elif args.plot and good:
        title = "Data less the fitted orbit" + ("" if args.files else " (simulated)")
        save(plot_residuals(results, math.inf if args.gnss else args.arc, title), args.plot)
    if failed := len(results) - len(good):
        print(f"jaxfg: warning: {failed} of {len(results)} fits failed", file=sys.stderr)
    return 0 if good else 1

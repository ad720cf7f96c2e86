"""`jaxfg fit`."""

import argparse
import math
import sys

import numpy as np

from jaxfg.cli import _fit_report, _shared, _tle
from jaxfg.io import whole_file, write_oem
from jaxfg.solvers import Verdict
from jaxfg.workflows import (
    SIGMAS,
    Fitted,
    ModelChoice,
    example_ephemeris,
    fit_element_set,
    fit_files,
    plot_residuals,
    save,
)

_SIMULATED = "This example is simulated: a navigation satellite, with 5 cm of noise."
_QUICK = " It has J2 alone, which compiles soonest. For all forces, add --model precise."


def _sigmas(given: list[str]) -> dict[str, float]:
    sigmas = {}
    for text in given:
        kind, _, value = text.partition("=")
        try:
            sigma = float(value)
        except ValueError:
            sigma = math.nan
        if kind not in SIGMAS or not 0 < sigma < math.inf:
            raise ValueError(
                f"--sigma {text}: write one of {', '.join(SIGMAS)}, then = and a positive number"
            )
        sigmas[kind] = math.radians(sigma) if kind in ("azel", "radec") else sigma
    return sigmas


def _write_element_sets(args: argparse.Namespace, results: list[Fitted], kind: str) -> None:
    """Each is fitted to the prediction, or to the arc if there is no prediction."""
    first, length = (args.arc, args.predict) if args.predict else (0.0, args.arc)
    with whole_file(args.output) as file:
        for i, result in enumerate(results):
            orbit = result.ephemeris(first + np.linspace(0, length, 1024))
            spare = None if result.id.isdecimal() else 99999 - i
            found = fit_element_set({result.id: orbit}, arc=length, number=spare)
            file.write(found.elements.omm() if kind == ".omm" else found.elements.tle())
            _tle.report(found)


def run(args: argparse.Namespace) -> int:
    kind = _shared.checked_output(args.output, [".oem", ".tle", ".omm"], args.files)
    _shared.check_plot(args.plot)
    is_bare_example = not args.files and args.model is None
    args.model = args.model or "precise"
    model, span = _shared.chosen_model(args), args.arc + args.predict
    is_quick = is_bare_example and model == ModelChoice()  # No other option asks for the precise model.
    files = args.files
    if is_quick:
        model, files = ModelChoice("j2"), {"simulated": example_ephemeris(span, "j2")}
    times = _shared.output_times(span, args.step, 1, args.output) if kind == ".oem" else ()
    if not args.files:
        print(_SIMULATED + _QUICK * is_quick, file=sys.stderr if args.json else sys.stdout)
    tracking = {
        "stations": args.stations,
        "initial": args.initial,
        "sigmas": _sigmas(args.sigma),
        "biases": args.biases,
        "whole_path": args.whole_path,
        "refraction": args.refraction,
    }
    results = fit_files(files, model, satellites=args.sat, arc=args.arc, predict=args.predict, **tracking)
    print(_fit_report.as_json(results, not args.files) if args.json else _fit_report.as_text(results))

    good = [result for result in results if result.status == Verdict.OK]
    if kind in (".tle", ".omm") and good:
        _write_element_sets(args, good, kind)
    elif good and kind:
        write_oem(args.output, {result.id: result.ephemeris(times) for result in good})
    if args.plot and good:
        title = "Data less the fitted orbit" + " (simulated)" * (not args.files)
        save(plot_residuals(results, args.arc, title), args.plot)
    if failed := len(results) - len(good):
        print(f"jaxfg: warning: {failed} of {len(results)} fits did not converge", file=sys.stderr)
    return 0 if good else 1

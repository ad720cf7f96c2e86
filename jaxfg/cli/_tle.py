"""`jaxfg tle`."""

import argparse
import sys
from typing import Any

from jaxfg.cli import _shared
from jaxfg.frames import Epoch
from jaxfg.io import FileError, whole_file
from jaxfg.workflows import FittedSet, ModelChoice, example_states, fit_element_set


def run(args: argparse.Namespace) -> int:
    kind = _shared.checked_output(args.output, [".tle", ".txt", ".omm"], [args.file])
    start, epoch = (text and Epoch.parse(text) for text in (args.start, args.epoch))
    is_default, args.model = args.model is None, args.model or "full"
    model = _shared.chosen_model(args)
    choice: dict[str, Any] = {} if is_default and model == ModelChoice("full") else {"model": model}
    try:
        found = fit_element_set(
            args.file or example_states(start),
            satellite=args.sat or (None if args.file else "low"),
            start=start,
            arc=args.arc,
            epoch=epoch,
            name=args.name,
            number=args.number,
            frame=args.input_frame,
            bstar=args.bstar,
            **choice,
        )
    except ValueError as error:
        is_named = isinstance(error, FileError) or not args.file
        raise ValueError(str(error) if is_named else f"{args.file}: {error}") from None
    text = found.elements.omm() if args.omm or kind == ".omm" else found.elements.tle()
    if args.output:
        with whole_file(args.output) as file:
            file.write(text)
    else:
        print(text, end="")
    report(found)
    return 0


def report(found: FittedSet) -> None:
    print(
        f"Element set as written: RMS {found.rms_m:.1f} m, largest error {found.max_m:.1f} m, over "
        f"{found.samples:,} positions in {found.arc / 3600:.1f} h, against {found.reference}.",
        *found.notes,
        sep="\n",
        file=sys.stderr,
    )

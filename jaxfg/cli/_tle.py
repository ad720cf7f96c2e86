"""`jaxfg tle`."""

import argparse
import sys

from jaxfg.cli import _shared
from jaxfg.cli._flags import with_flags
from jaxfg.frames import Epoch
from jaxfg.io import FileError, MeanElements, catalogue_number, whole_file
from jaxfg.workflows import FittedSet, example_states, fit_element_set


def run(args: argparse.Namespace) -> int:
    kind = _shared.checked_output(args, [".tle", ".txt", ".omm"])
    is_omm = args.omm or kind == ".omm"
    number = args.number and catalogue_number(args.number)
    if args.number is not None and not isinstance(number, int):
        raise ValueError(f"{args.number!r} is no catalogue number. Write up to nine digits, or as A0001")
    if not is_omm and number:
        MeanElements._check_for_tle(number)
    start, epoch = (text and Epoch.parse(text) for text in (args.start, args.epoch))
    model = _shared.chosen_model(args)
    try:
        found = fit_element_set(
            args.file or example_states(start),
            model,
            satellite=args.sat or (None if args.file else "low"),
            start=start,
            arc=args.arc,
            epoch=epoch,
            name=args.name,
            number=number,
            frame=args.input_frame,
            bstar=args.bstar,
        )
    except ValueError as error:
        is_named = isinstance(error, FileError) or not args.file
        raise ValueError(str(error) if is_named else f"{args.file}: {error}") from None
    text = found.elements.omm() if is_omm else found.elements.tle()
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
        *map(with_flags, found.notes),
        sep="\n",
        file=sys.stderr,
    )

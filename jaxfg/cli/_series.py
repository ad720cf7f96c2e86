"""`jaxfg series`."""

import argparse

from jaxfg.series import formulas


def run(args: argparse.Namespace) -> int:
    j2_order = max(args.order - 2, 2) if args.j2_order is None else args.j2_order
    print(formulas(args.order, j2_order, args.format), end="")
    return 0

"""Printing or writing a list of results as a table, as JSON or as CSV."""

import argparse
import contextlib
import csv
import json
import math
import sys
from collections.abc import Iterator, Mapping
from typing import IO, Any

import numpy as np

from jaxfg.cli import _shared
from jaxfg.io import guarded, whole_file


def chosen_form(args: argparse.Namespace) -> str:
    """ ".json", ".csv", or nothing for the table. It is checked before any work is done."""
    kind = _shared.checked_output(args, [".csv", ".json"])
    if (args.json and kind == ".csv") or (args.csv and kind == ".json"):
        raise ValueError(f"{args.output}: its name contradicts --{'json' if args.json else 'csv'}")
    return kind or (".json" if args.json else ".csv" if args.csv else "")


@contextlib.contextmanager
def destination(path: str | None, what: str, sources: str) -> Iterator[IO[str]]:
    print(f"jaxfg: each orbit is from {sources}", file=sys.stderr)
    with whole_file(path) if path else contextlib.nullcontext(sys.stdout) as file:
        yield file
    if path:
        print(f"Wrote {what} to {path}")


def write_records(
    file: IO[str], form: str, columns: Mapping[str, np.ndarray], version: int, digits: int
) -> None:
    """As JSON or CSV. Numbers get `digits` decimals, and NaN and None are missing values."""

    def plain(value: Any) -> Any:
        if not isinstance(value, float):
            return value
        return None if math.isnan(value) else round(value, digits)

    def cell(value: Any) -> Any:
        if isinstance(value, float):
            return f"{value:.{digits}f}"
        if isinstance(value, bool):
            return json.dumps(value)
        return value and guarded(value)

    names = [*columns, "format_version"]
    rows = zip(*(map(plain, column.tolist()) for column in columns.values()), strict=True)
    if form == ".csv":
        table = csv.writer(file, lineterminator="\n")
        table.writerow(names)
        table.writerows([*map(cell, row), version] for row in rows)
    else:
        print(json.dumps([dict(zip(names, (*row, version), strict=True)) for row in rows]), file=file)


def as_json(value: Any) -> str:
    """Indented, with null for what is not finite."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list | np.ndarray):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not np.isfinite(value) else value

    return json.dumps(finite(value), indent=2, allow_nan=False)

"""Printing or writing a list of results as a table, as JSON or as CSV."""

import argparse
import contextlib
import functools
import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxfg.cli import _shared
from jaxfg.io import cell, whole_file


def chosen_form(args: argparse.Namespace) -> str:
    """ ".json", ".csv", or nothing for the table. It is checked before any work is done."""
    kind = _shared.checked_output(args, [".csv", ".json"])
    if (args.json and kind == ".csv") or (args.csv and kind == ".json"):
        raise ValueError(f"{args.output}: its name contradicts --{'json' if args.json else 'csv'}")
    return kind or (".json" if args.json else ".csv" if args.csv else "")


def write(lines: Iterable[str], path: str | None, what: str, sources: str) -> None:
    print(f"jaxfg: each orbit is from {sources}", file=sys.stderr)
    with whole_file(path) if path else contextlib.nullcontext(sys.stdout) as file:
        file.writelines(f"{line}\n" for line in lines)
    if path:
        print(f"Wrote {what} to {path}")


def records(form: str, columns: Mapping[str, np.ndarray], version: int, digits: int) -> Iterator[str]:
    """The lines of JSON or CSV. Numbers get `digits` decimals, and NaN and None are missing values."""
    missing, names = "null" if form == ".json" else "", [*columns, "format_version"]
    quoted: Callable[[str], str] = functools.lru_cache(2**18)(json.dumps if form == ".json" else cell)

    def text(value: Any) -> str:
        if isinstance(value, float):
            return missing if math.isnan(value) else f"{value:.{digits}f}"
        return quoted(value) if isinstance(value, str) else missing if value is None else json.dumps(value)

    rows = zip(*(map(text, column.tolist()) for column in columns.values()), strict=True)
    if form == ".csv":
        yield ",".join(names)
        yield from (",".join([*row, str(version)]) for row in rows)
        return
    template, count = "{{" + ", ".join(f'"{name}": {{}}' for name in names) + "}}", len(columns[names[0]])
    yield "["
    yield from (template.format(*row, version) + "," * (i < count) for i, row in enumerate(rows, 1))
    yield "]"


def as_json(value: Any) -> str:
    """Indented, with null for what is not finite."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list | np.ndarray):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not np.isfinite(value) else value

    return json.dumps(finite(value), indent=2, allow_nan=False)

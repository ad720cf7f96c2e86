"""Describe the installed jaxfg's public surface, and write one small output in each format.

    python tests/promises/record.py FOLDER

Run it on a release, never on later work: the tests hold every commit to what it wrote.
"""

import contextlib
import enum
import inspect
import json
import sys
from pathlib import Path

import jaxfg
from jaxfg.cli import main
from jaxfg.cli._arguments import parser

MODULES = [jaxfg, *(thing for name in jaxfg.__all__ if inspect.ismodule(thing := getattr(jaxfg, name)))]
PROPAGATE = ["propagate", "--model", "j2", "--duration", "120s", "--no-cache", "--output"]
FIT = ["fit", "--model", "j2", "--arc", "2h", "--predict", "1h", "--json", "--no-cache"]
PASSES = ["passes", "--model", "j2", "--site", "48.1,11.3", "--duration", "12h", "--no-cache", "--output"]
SCREEN = ["screen", "--model", "j2", "--duration", "3h", "--threshold", "20", "--no-cache", "--output"]
RISK = ["risk", "--limit", "1e-6", "--lead", "2h", "--json", "--no-cache"]
TLE = ["tle", "--model", "j2", "--number", "270001", "--no-cache", "--output"]


def default_of(parameter):
    if parameter.default is parameter.empty:
        return "required"
    plain = isinstance(parameter.default, int | float | str | tuple | None)
    return repr(parameter.default) if plain else "optional"


def signature_of(function):
    parameters = inspect.signature(function).parameters.values()
    return [f"{p.name} {p.kind.name} {default_of(p)}" for p in parameters if p.name != "self"]


def described(thing):
    """The signature of each way to call `thing`, and the names that it holds."""
    if not isinstance(thing, type):
        return {"calls": {"": signature_of(thing)}, "holds": []}
    if issubclass(thing, enum.Enum):
        return {"calls": {}, "holds": [f"{one.name}={one.value}" for one in thing]}
    if issubclass(thing, Exception):
        return {"calls": {}, "holds": [base.__name__ for base in thing.__mro__]}
    fields = [*getattr(thing, "_fields", ()), *getattr(thing, "__dataclass_fields__", ())]
    names = [name for name in dict.fromkeys([*fields, *dir(thing)]) if not name.startswith("_")]
    methods = [
        name for name in names if inspect.isroutine(getattr(thing, name, None)) and not hasattr((), name)
    ]
    calls = {name: signature_of(getattr(thing, name)) for name in methods if name not in fields}
    maker = signature_of(thing if issubclass(thing, tuple) else thing.__init__)
    if not any(word.startswith("_") and word.endswith("required") for word in maker):
        calls[""] = maker
    places = [f"a tuple of {len(fields)}"] if issubclass(thing, tuple) else []
    return {"calls": calls, "holds": names + places}


def names():
    things = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
    return {name: described(thing) for name, thing in things.items() if not inspect.ismodule(thing)}


def flags():
    (commands,) = (action.choices for action in parser()._actions if action.dest == "command")
    return {
        f"{name} {flag}": {"values": action.nargs, "choices": list(action.choices or [])}
        for name, command in commands.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


def write_outputs(folder):
    for kind in "npz", "csv", "oem":
        assert main([*PROPAGATE, str(folder / f"states.{kind}")]) == 0
    for kind in "json", "csv":
        assert main([*PASSES, str(folder / f"passes.{kind}")]) == 0
        assert main([*SCREEN, str(folder / f"approaches.{kind}")]) == 0
    for kind in "tle", "omm":
        assert main([*TLE, str(folder / f"elements.{kind}")]) == 0
    with (folder / "fit.json").open("w") as file, contextlib.redirect_stdout(file):
        assert main(FIT) == 0


def write_risk(folder):
    with (folder / "risk.json").open("w") as file, contextlib.redirect_stdout(file):
        assert main(RISK) == 0


if __name__ == "__main__":
    target = Path(sys.argv[1])
    rows = [f"{json.dumps(name)}: {json.dumps(what)}" for name, what in (names() | flags()).items()]
    (target / "surface.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
    write_outputs(target)
    write_risk(target)

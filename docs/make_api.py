"""Write api.md from the package's docstrings: python docs/make_api.py"""

import enum
import inspect
from pathlib import Path

import jaxfg

MODULES = [
    jaxfg,
    jaxfg.series,
    jaxfg.events,
    jaxfg.forces,
    jaxfg.estimation,
    jaxfg.conjunctions,
    jaxfg.io,
    jaxfg.workflows,
]
HEAD = """# API reference

Units are km, km/s, seconds and radians. These are all the public names. `docs/make_api.py` writes this page.
"""


def shown(value):
    if isinstance(value, jaxfg.Body | jaxfg.FG):
        return "earth()" if isinstance(value, jaxfg.Body) else "FG()"
    if isinstance(value, jaxfg.workflows.ModelChoice):
        return f"ModelChoice({value.kind!r})"
    return getattr(value, "__name__", None) or repr(value.tolist() if hasattr(value, "tolist") else value)


def signature(function):
    words = []
    for p in inspect.signature(function).parameters.values():
        if p.kind == p.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        default = "" if p.default is p.empty else f"={shown(p.default)}"
        stars = {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        words += [stars + p.name + default] * (p.name != "self")
    return f"({', '.join(words)})"


def prose(thing):
    """The docstring, with its Args and Attributes as lists."""
    lines = []
    for line in inspect.cleandoc(thing.__doc__).splitlines():
        if line in ("Args:", "Attributes:", "Returns:"):
            lines += [line, ""]
        elif line.startswith(" " * 8):
            lines.append("  " + line.strip())
        elif line.startswith(" " * 4):
            name, colon, rest = line.strip().partition(": ")
            lines.append(f"- `{name}`: {rest}" if colon and name.isidentifier() else line.strip())
        else:
            lines.append(line)
    return "\n".join(lines)


def entry(name, thing):
    if not isinstance(thing, type):
        return [f"### `{name}{signature(thing)}`", prose(thing)]
    if issubclass(thing, enum.Enum):
        return [f"### `{name}`", prose(thing), ", ".join(f"`{one.name}` = {one.value}" for one in thing)]
    maker = signature(thing if issubclass(thing, tuple) else thing.__init__)
    made_by_users = not issubclass(thing, Exception) and "(_" not in maker and " _" not in maker
    parts = [f"### `{name}{maker * made_by_users}`", prose(thing)]
    for attribute, member in vars(thing).items():
        is_method = isinstance(member, classmethod) or callable(member)
        if (attribute[0] != "_" or attribute == "__call__") and (is_method or isinstance(member, property)):
            member = getattr(thing, attribute)
            if member.__doc__:
                parts.append(
                    f"**`{name}.{attribute}{signature(member) if is_method else ''}`** {prose(member)}"
                )
    return parts


def page():
    parts = [HEAD.strip()]
    for module in MODULES:
        parts.append(f"## {module.__name__}")
        for name in sorted(module.__all__, key=str.lower):
            if not inspect.ismodule(thing := getattr(module, name)):
                parts += entry(name, thing)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")

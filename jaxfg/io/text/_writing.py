"""Writing files whole or not at all, and keeping users' text as text."""

import contextlib
import html
import os
import re
import stat
import uuid
from collections.abc import Iterator
from typing import IO, Any

from jaxfg.io.text._text import Path

_unfinished: set[str] = set()
# Text that only looks guarded is guarded again, so that one apostrophe can always be taken off.
_FORMULA = re.compile(r"'*(\s*[-=+@]|[\t\r])")


def discard_unfinished() -> None:
    """Remove the files that are being written, for a process that is about to be ended."""
    for partial in list(_unfinished):
        with contextlib.suppress(OSError):
            os.remove(partial)


def check_replaceable(path: Path) -> None:
    """A file is replaced through its folder, so the system would not heed its own protection."""
    if not os.path.exists(path):
        return
    mode = os.stat(path).st_mode
    if not stat.S_ISREG(mode):
        raise ValueError(f"{os.fspath(path)} is not a regular file, so it cannot be replaced")
    if not (mode & 0o222 and os.access(path, os.W_OK)):
        raise ValueError(f"{os.fspath(path)} is read-only, so it is not replaced")


@contextlib.contextmanager
def whole_file(path: Path, binary: bool = False) -> Iterator[IO[Any]]:
    """A file that takes the place of `path` only once it has been written without an error."""
    check_replaceable(path)
    target = os.path.realpath(path)
    partial = os.path.join(os.path.dirname(target), f".{uuid.uuid4().hex}.part")
    _unfinished.add(partial)
    try:
        with open(partial, "xb") if binary else open(partial, "x", encoding="utf-8", newline="") as file:
            if os.path.exists(target):
                os.chmod(partial, stat.S_IMODE(os.stat(target).st_mode))
            yield file
        os.replace(partial, target)
    except OSError as error:
        if error.filename in (partial, None):  # A full disk names no file.
            error.filename = os.fspath(path)
        raise
    finally:
        with contextlib.suppress(OSError):
            os.remove(partial)
        _unfinished.discard(partial)


def guarded(text: str) -> str:
    """`text` for a cell, in a form that a spreadsheet will not run as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def unguarded(text: str) -> str:
    """The text that `guarded` was given."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def in_ascii(text: str) -> str:
    """`text` on one line, with XML's character references for all that is not ASCII."""
    return one_line(text).encode("ascii", "xmlcharrefreplace").decode()


def from_ascii(text: str) -> str:
    return re.sub(r"&#\d{3,7};", lambda reference: html.unescape(reference[0]), text)


def one_line(text: str) -> str:
    """`text` with spaces for its line breaks and control characters."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())

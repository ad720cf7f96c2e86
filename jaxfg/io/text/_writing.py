"""Writing files whole or not at all, and keeping users' text as text."""

import contextlib
import os
import stat
import uuid
from collections.abc import Iterator
from typing import IO, Any

from jaxfg.io.text._text import Path

_unfinished: set[str] = set()


def discard_unfinished() -> None:
    """Remove the files that are being written, for a process that is about to be ended."""
    for partial in list(_unfinished):
        with contextlib.suppress(OSError):
            os.remove(partial)


@contextlib.contextmanager
def whole_file(path: Path, binary: bool = False) -> Iterator[IO[Any]]:
    """A file that takes the place of `path` only once it has been written without an error."""
    target = os.path.realpath(path)
    if os.path.exists(target) and not stat.S_ISREG(os.stat(target).st_mode):
        raise ValueError(f"{os.fspath(path)} is not a regular file, so it cannot be replaced")
    partial = os.path.join(os.path.dirname(target), f".{uuid.uuid4().hex}.part")
    _unfinished.add(partial)
    try:
        with open(partial, "xb") if binary else open(partial, "x", encoding="utf-8", newline="") as file:
            if os.path.exists(target):
                os.chmod(partial, stat.S_IMODE(os.stat(target).st_mode))
            yield file
        os.replace(partial, target)
    except OSError as error:
        if error.filename == partial:
            error.filename = os.fspath(path)
        raise
    finally:
        with contextlib.suppress(OSError):
            os.remove(partial)
        _unfinished.discard(partial)


def cell(text: str) -> str:
    """`text` as a CSV cell that a spreadsheet will not run as a formula."""
    if text.lstrip()[:1] in ("=", "+", "-", "@") or text[:1] in ("\t", "\r"):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if any(c in text for c in ',;"\t\r\n') else text


def one_line(text: str) -> str:
    """`text` with spaces for its line breaks and control characters."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())

"""The one place where bytes become text and text becomes numbers."""

import contextlib
import datetime
import gzip
import io
import math
import os
import re
import sys
import unicodedata
import zlib
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import charset_normalizer
import ncompress

from jaxfg.frames import DAY, MJD_ZERO, Epoch

Path = str | os.PathLike[str]

LARGEST = 256 * 2**20  # Bytes, after decompression.
_FIRST_DAY, _LAST_DAY = 35839, 124593  # Other dates are from another zero, as GMAT's modified ones are.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_ARCHIVES = {rb"PK\x03\x04": "zip (or a spreadsheet)", rb"BZh\d1AY": "bzip2", rb"\xfd7zXZ": "xz"}
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?", re.IGNORECASE | re.ASCII)
_PLAIN = str.maketrans("dD,", "ee.")
_WIDE = {
    code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)
}  # Full-width forms, from East Asian keyboards.
# What word processors and web pages put in place of spaces and minus signs.
_TYPESET = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None})


class FileError(ValueError):
    """A file cannot be read. The message names the file, the line and the cause."""


class LineError(ValueError):
    """A fault at a line, raised where the file's name is not known."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


@contextlib.contextmanager
def at_line(line: int) -> Iterator[None]:
    """Give any `ValueError` this line."""
    try:
        yield
    except LineError:
        raise
    except (ValueError, OverflowError) as error:
        raise LineError(line, str(error)) from None


@contextlib.contextmanager
def reading(path: Path) -> Iterator[str]:
    """The file's text, or standard input's for "-", with line feeds. Any `ValueError` becomes a `FileError`."""
    try:
        yield _decode(_bytes(path))
    except FileError:
        raise
    except ValueError as error:
        raise FileError(f"{os.fspath(path)}{',' if isinstance(error, LineError) else ':'} {error}") from None


class _Bounded(io.BytesIO):
    def write(self, data: Any) -> int:
        if self.tell() > LARGEST:
            raise OverflowError
        return super().write(data)


def _uncompressed(file: Any) -> bytes:
    """The content of Unix compress (.Z) data, or enough of it to show that it is too large."""
    content = _Bounded()
    try:
        ncompress.decompress(io.BytesIO(file.read(LARGEST + 1)), content)
    except OverflowError:
        pass
    except ValueError as error:
        raise ValueError(f"the compress (.Z) data is corrupt ({error})") from None
    return content.getvalue()


def _bytes(path: Path) -> bytes:
    with open(sys.stdin.fileno(), "rb", closefd=False) if path == "-" else open(path, "rb") as file:
        magic = file.peek(2)[:2]
        source: Any = gzip.GzipFile(fileobj=file) if magic == b"\x1f\x8b" else file
        try:
            content = _uncompressed(file) if magic == b"\x1f\x9d" else source.read(LARGEST + 1)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"the gzip data is cut short or corrupt ({error})") from None
    if len(content) > LARGEST:
        raise ValueError(f"it is larger than the limit of {LARGEST // 2**20} MiB, after decompression")
    return content


def _decode(content: bytes) -> str:
    for magic, packer in _ARCHIVES.items():
        if re.match(magic, content):
            raise ValueError(f"it is packed with {packer}: unpack it, or save it as text")
    readings = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf)
    if not readings:
        raise ValueError("it is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8")
    # Among numbers a name is too short to judge by, so bytes that are valid Unicode are Unicode.
    text = str(min(readings, key=lambda one: not any("utf" in name for name in one.could_be_from_charset)))
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if binary := re.search(r"[\x00-\x08\x0e-\x19]", text):
        raise LineError(text.count("\n", 0, binary.start()) + 1, "this is binary data, not text")
    if not text.strip():
        raise ValueError("the file is empty")
    return text if text.isascii() else text.translate(_TYPESET)


def lines_of(text: str) -> list[tuple[int, str]]:
    """The numbered lines that are not blank, without trailing spaces."""
    return [(n, line) for n, line in enumerate(map(str.rstrip, text.split("\n")), 1) if line]


def number(text: str, name: str, line: int) -> float:
    """A finite number, which may have a `D` exponent or a decimal comma."""
    text = (text if text.isascii() else text.translate(_WIDE)).strip()
    if len(text) < 100 and _NUMBER.fullmatch(text) and math.isfinite(value := float(text.translate(_PLAIN))):
        return value
    raise LineError(line, f"{name} must be a number, not {text[:40]!r}" if text else f"{name} has no value")


def instant(text: str, scale: str, line: int) -> Epoch:
    with at_line(line):
        return Epoch.parse(text, scale)


def julian_instant(text: str, scale: str, is_modified: bool) -> Epoch:
    """From a Julian date. It is read as a decimal, since a float holds it only to 40 microseconds."""
    if (
        len(text := text.strip()) > 100
        or not _NUMBER.fullmatch(text)
        or not 0 < float(text.translate(_PLAIN)) < 1e7
    ):
        raise ValueError(f"{text[:40]!r} is no Julian date")
    modified = Decimal(text.translate(_PLAIN)) - Decimal("0" if is_modified else "2400000.5")
    day = math.floor(modified)
    if not _FIRST_DAY < day < _LAST_DAY:
        kind = "modified Julian date, which counts from 1858" if is_modified else "Julian date"
        raise ValueError(f"{text[:40]} is not from 1957 to 2200 as a {kind}")
    return Epoch._from_calendar(datetime.date.fromordinal(MJD_ZERO + day), float(modified - day) * DAY, scale)


def is_blank(cell: str) -> bool:
    """Whether a cell is empty, or says that it has no value."""
    return cell.strip().lower() in ("", "nan", "-nan", "n/a", "na", "#n/a", "null", "none", "-", "--")


def name_key(name: str) -> str:
    """The same for all the ways in which one name can be typed."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def check_last_number(text: str, line: int, rows: list[list[str]]) -> None:
    """Raise if the file stops inside the last number of `rows`: the others of its column all have more digits.

    Where the writer drops trailing zeros, as other numbers show, it may have up to two fewer.
    """
    if len(rows) < 3 or not text.endswith(rows[-1][-1]):
        return
    digits = [sum(map(str.isdigit, row[-1])) for row in rows]
    decimals = ({len(word.partition(".")[2]) for word in column} for column in zip(*rows[:-1], strict=False))
    if digits[-1] < min(digits[:-1]) - 2 * any(len(counts) > 1 for counts in decimals):
        raise LineError(line, "the file ends in the middle of a number. If it is whole, end the line")

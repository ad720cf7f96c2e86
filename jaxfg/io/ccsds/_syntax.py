"""CCSDS messages, in KVN or XML, as one stream of records that keep their line numbers."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple
from xml.parsers import expat

import numpy as np

from jaxfg.frames import SCALES, Epoch
from jaxfg.io.records import FRAMES, about_centre, frame_named, in_usual_frame
from jaxfg.io.text import LineError, at_line, from_ascii, instant, is_blank, lines_of, number

DEEPEST = 32  # Nested XML elements.
STATE_KEYS = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")

_MARKER = re.compile(r"(META|DATA|COVARIANCE)_(START|STOP)")
_VERSION = re.compile(r"CCSDS_([A-Z]{3})_VERS")
_XML_BLOCKS = {"METADATA": "META", "DATA": "DATA", "COVARIANCEMATRIX": "COVARIANCE"}
_XML_MESSAGES = ("OEM", "OPM", "OMM", "TDM", "CDM", "OCM", "AEM", "APM", "ACM", "RDM")

# Keywords that several messages share, for their tables.
HEADER = r"CCSDS_..._VERS CLASSIFICATION CREATION_DATE ORIGINATOR MESSAGE_ID (META|DATA|STATE|COVARIANCE)_(START|STOP)"
CENTRE_NAMES = "EARTH", "MOON"
METADATA = "OBJECT_NAME OBJECT_ID CENTER_NAME REF_FRAME REF_FRAME_EPOCH TIME_SYSTEM"
COVARIANCE = "COV_REF_FRAME C[XYZ](_DOT)?_[XYZ](_DOT)?"
SPACECRAFT = "MASS (SOLAR_RAD|DRAG)_(AREA|COEFF)"


class Record(NamedTuple):
    """`key = value`, a marker with no value, or a line of data with no key."""

    key: str
    value: str
    line: int


def kinds_of(text: str) -> list[str]:
    """Those of the CCSDS messages in `text`, such as "OEM" and "TDM", each once and in order."""
    if not is_xml(text[:20000]):
        if "CCSDS_" not in text[:20000].upper():
            return []
        found = re.findall(r"^[ \t]*CCSDS_([A-Z]{3})_VERS[ \t]*=", text, re.IGNORECASE | re.MULTILINE)
    elif not (found := re.findall(rf"<(?:\w+:)?({'|'.join(_XML_MESSAGES)})[\s>]", text, re.IGNORECASE)):
        _xml(text)
        raise LineError(1, "this XML holds no CCSDS message")
    return list(dict.fromkeys(kind.upper() for kind in found))


def is_xml(text: str) -> bool:
    return text.lstrip().startswith("<")


def messages(text: str, kind: str) -> list[list[Record]]:
    """The records of each message of one kind, starting with its version."""
    found: list[list[Record]] = []
    current: list[Record] = []  # Anything before the first message is a title.
    for record in _xml(text) if is_xml(text) else _kvn(text):
        if version := _VERSION.fullmatch(record.key):
            current = []
            if version[1] == kind:
                found.append(current)
        if not record.key.startswith("USER_DEFINED"):
            current.append(record)
    if not found:
        raise LineError(1, f"there is no {kind} message")
    return found


def keywords_of(messages: Iterable[list[Record]]) -> Iterator[tuple[str, int]]:
    """Those that have a value, with their lines."""
    return ((record.key, record.line) for records in messages for record in records if record.value)


def _kvn(text: str) -> Iterator[Record]:
    for line, content in lines_of(text):
        key, equals, value = (part.strip() for part in content.partition("="))
        if not re.match(r"COMMENT\b|#", key, re.IGNORECASE):
            value = from_ascii(value) if key.upper().startswith("OBJECT_") else value
            is_data = not equals and not _MARKER.fullmatch(key.upper())
            yield Record("", key, line) if is_data else Record(key.upper(), value, line)


def _xml(text: str) -> list[Record]:
    parser, text_start = expat.ParserCreate("utf-8"), text[: len(text) - len(text.lstrip())].count("\n")
    records: list[Record] = []
    open_elements: list[tuple[int, str]] = []  # Where each one's records start, and its unit.
    content: list[str] = []

    def line() -> int:
        return parser.CurrentLineNumber + text_start

    def start(tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(":")[2].upper()
        if len(open_elements) >= DEEPEST:
            raise LineError(line(), f"the XML is nested deeper than the limit of {DEEPEST}")
        if name in _XML_MESSAGES:
            records.append(Record(f"CCSDS_{name}_VERS", attributes.get("version", ""), line()))
        elif name in _XML_BLOCKS:
            records.append(Record(f"{_XML_BLOCKS[name]}_START", "", line()))
        open_elements.append((len(records), attributes.get("units", "")))
        content.clear()

    def end(tag: str) -> None:
        name, (first, unit) = tag.rpartition(":")[2].upper(), open_elements.pop()
        if name in _XML_BLOCKS:
            records.append(Record(f"{_XML_BLOCKS[name]}_STOP", "", line()))
        elif name == "OBSERVATION":
            fields = Fields(records[first:], line())
            records[first:] = [
                r._replace(value=f"{fields.text('EPOCH')} {r.value}")
                for r in records[first:]
                if r.key != "EPOCH"
            ]
        elif name == "STATEVECTOR":
            records.insert(first, Record("STATE_START", "", line()))
        elif first == len(records) and name != "COMMENT":
            records.append(Record(name, "".join(content).strip() + (f" [{unit}]" if unit else ""), line()))
        content.clear()

    def refuse(*_: object) -> None:
        raise LineError(line(), "XML with a DOCTYPE or entities is refused: they are never expanded")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = content.append, refuse
    try:
        parser.Parse(text.lstrip().encode(), True)
    except expat.ExpatError as error:
        raise LineError(
            error.lineno + text_start, f"the XML is cut short or corrupt: {expat.ErrorString(error.code)}"
        ) from None
    return records


class Fields:
    """Records by key. `line` is where to report one that is missing."""

    def __init__(self, records: Iterable[Record], line: int) -> None:
        self.records: dict[str, Record] = {}
        self.line = line
        for record in records:
            if not record.key:
                raise LineError(record.line, f"expected KEY = value, not {record.value[:40]!r}")
            if self.records.setdefault(record.key, record).value != record.value:
                raise LineError(record.line, f"{record.key} is given twice")

    def __contains__(self, key: str) -> bool:
        return key in self.records and self.records[key].value != ""

    def has_value(self, key: str) -> bool:
        """Whether the key is there with more than a unit, or a word such as NaN."""
        return not is_blank(self.text(key, "").partition("[")[0])

    def line_of(self, key: str) -> int:
        return self.records[key].line if key in self.records else self.line

    def text(self, key: str, default: str | None = None) -> str:
        if key in self:
            return self.records[key].value
        if default is None:
            raise LineError(self.line_of(key), f"{key} is missing")
        return default

    def number(self, key: str, unit: str | None = None, default: float | None = None) -> float:
        """A number, which if it states a unit must state `unit`."""
        if key not in self and default is not None:
            return default
        value, _, stated = self.text(key).partition("[")
        if unit and stated and re.sub(r"[\s*^\]]", "", stated.lower()) != unit.replace("*", ""):
            raise LineError(
                self.line_of(key), f"{key} is in {stated.strip(' ]')}, and the standard says {unit}"
            )
        return number(value, key, self.line_of(key))

    def choice(self, key: str, choices: Iterable[str], default: str | None = None) -> str:
        """A word, which is refused by name unless it is among `choices`."""
        word = self.text(key, default).upper()
        if word not in choices:
            raise LineError(
                self.line_of(key), f"{key} = {word[:40]} is not supported, only {', '.join(choices)}"
            )
        return word

    def scale(self, default: str | None = None) -> str:
        return self.choice("TIME_SYSTEM", SCALES, default)

    def epoch(self, key: str, scale: str) -> Epoch:
        return instant(self.text(key), scale, self.line_of(key))

    def frame(self, key: str = "REF_FRAME") -> str:
        if (frame := frame_named(self.text(key))) is None:
            raise LineError(
                self.line_of(key), f"{key} = {self.text(key)[:40]} is not supported, only {', '.join(FRAMES)}"
            )
        return frame

    def converted(self, states: np.ndarray, epoch: Epoch, times: np.ndarray) -> tuple[np.ndarray, str]:
        """States in this metadata's centre and frame, as states in one of the usual frames, and its name."""
        with at_line(self.line_of("REF_FRAME")):
            states, frame = about_centre(states, self.frame(), self.choice("CENTER_NAME", CENTRE_NAMES))
        return in_usual_frame(states, frame, epoch, times, self.held_epoch())

    def held_epoch(self) -> Epoch | None:
        """The instant at which the axes of a frame of date are held, if they are."""
        is_held = "REF_FRAME_EPOCH" in self and self.frame() in ("TEME", "TOD", "MOD")
        return self.epoch("REF_FRAME_EPOCH", self.scale()) if is_held else None

    def state(self) -> list[float]:
        return [self.number(key, "km/s" if "DOT" in key else "km") for key in STATE_KEYS]


def segments(message: list[Record]) -> Iterator[tuple[Fields, list[Record]]]:
    """The metadata of each segment, and the records after it."""
    starts = [i for i, record in enumerate(message) if record.key == "META_START"]
    for record in message[: starts[0] if starts else None]:
        if record.key in ("", "META_STOP"):
            raise LineError(
                record.line, f"expected the header or META_START, not {(record.value or record.key)[:40]!r}"
            )
    if not starts:
        raise LineError(message[-1].line, "the message ends before its META_START")
    for start, end in zip(starts, [*starts[1:], len(message)], strict=True):
        stop = next((i for i in range(start, end) if message[i].key == "META_STOP"), None)
        if stop is None:
            raise LineError(message[end - 1].line, "META_STOP is missing")
        yield Fields(message[start + 1 : stop], message[stop].line), message[stop + 1 : end]

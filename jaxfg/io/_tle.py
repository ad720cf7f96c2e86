"""Two-line element sets."""

import datetime
import re
from collections.abc import Iterator

from sgp4.api import WGS72, Satrec

from jaxfg.frames import Epoch
from jaxfg.io.records import ElementSet, catalogue_number, check_ephemeris_type
from jaxfg.io.text import LineError, at_line, lines_of

_WIDTH = 69
_CATALOGUE = r"([A-HJ-NP-Z\d ][\d ]{3}\d)"
_ANGLE = r"[ \d]{3}\.\d{4}"
_EXPONENTIAL = r"[-+ ][ \d]{5}[-+ ]\d"
_LINES = {
    "1": re.compile(
        rf"1 {_CATALOGUE}. .{{8}} \d\d[ \d]{{3}}\.\d{{8}} [-+ 0]\.\d{{8}} {_EXPONENTIAL} {_EXPONENTIAL} . [ \d]{{4}}\d",
        re.ASCII,
    ),
    "2": re.compile(
        rf"2 {_CATALOGUE} {_ANGLE} {_ANGLE} [ \d]{{7}} {_ANGLE} {_ANGLE} [ \d]\d\.\d{{8}}[ \d]{{5}}\d",
        re.ASCII,
    ),
}
# The columns of digits after an implied point or a year, in which `sgp4` misreads a blank.
_DIGITS = {"1": [(20, 23), (45, 50), (54, 59)], "2": [(26, 33)]}
_ELEMENT_LINE = re.compile(r"\s*([12])\s+[A-Za-z]?\d{1,5}[A-Za-z]?(\s+\S|$)")
_MANGLED_LINE = re.compile(r".{40,}\d[.,]\d{4}|.*\d[.,]\d{8}")
_CHECKSUM_VALUES = bytes(int(c) if c in "0123456789" else c == "-" for c in map(chr, range(256)))

Line = tuple[int, str]


def is_tle(text: str) -> bool:
    pattern = r"^[ \t]*1[ \t]+[A-Za-z]?\d+[A-Za-z ]\s.{0,12}\d\d[ \d]{3}[.,]\d{8}"
    return bool(re.search(pattern, text[:20000], re.MULTILINE))


def starts_with_title(text: str) -> bool:
    """Whether the second line is a TLE's first, however much the one before it looks like another format."""
    return is_tle("".join(text[:20000].lstrip().split("\n")[1:2]))


def read(text: str) -> list[ElementSet]:
    groups = list(_groups([pair for pair in lines_of(text) if not pair[1].startswith("#")]))
    if not groups:
        raise LineError(1, "there is no element set")
    line, content = groups[-1][max(groups[-1])]
    if "2" not in groups[-1] or len(content.strip()) < _WIDTH:
        raise LineError(
            line,
            f"the last set is not whole, in {_WIDTH} columns: the file is cut short, or its spaces were changed",
        )
    return list(map(_element_set, groups))


def _groups(lines: list[Line]) -> Iterator[dict[str, Line]]:
    """Each object's lines by their number, with 0 for its name. Some may be missing."""
    group: dict[str, Line] = {}
    is_title = True
    for line, content in lines:
        if match := _ELEMENT_LINE.match(content):
            which = match[1]
        elif _MANGLED_LINE.match(content) and not is_title:
            which = "2" if max(group, default="") == "1" else "1"
        else:
            which = "0"
        if group and which <= max(group):
            yield from () if is_title else [group]
            group = {}
        group[which], is_title = (line, content), is_title and which == "0"
    yield from [group] if group else ()


def _element_set(group: dict[str, Line]) -> ElementSet:
    name = group["0"][1].strip().removeprefix("0 ").strip() if "0" in group else ""
    try:
        first, second = (_checked_line(group, which) for which in "12")
        if first[2:7].replace(" ", "0") != second[2:7].replace(" ", "0"):
            raise LineError(
                group["2"][0], f"this line is of object {second[2:7]}, and the one before of {first[2:7]}"
            )
        with at_line(group["1"][0]):
            check_ephemeris_type(first[62])
            days, fraction = divmod(float(first[20:32]), 1)
            if not 1 <= days <= 366:
                raise ValueError(f"a year has no day {days:.0f}")
            date = datetime.date(1957 + (int(first[18:20]) - 57) % 100, 1, 1) + datetime.timedelta(days - 1)
            epoch = Epoch._from_calendar(date, round(fraction * 86400, 6), "UTC")
            satellite = Satrec.twoline2rv(first, second, WGS72)
        return ElementSet(str(satellite.satnum), name, epoch, satellite, designator=first[9:17].strip())
    except LineError as fault:
        return ElementSet(_number_of(group) or name, name, fault=fault)


def _number_of(group: dict[str, Line]) -> str:
    """The catalogue number of a faulty set, with Alpha-5 spelled out."""
    number = catalogue_number(group[max(group)][1].strip()[2:7])
    return "" if number is None else str(number)


def _checked_line(group: dict[str, Line], which: str) -> str:
    if which not in group:
        raise LineError(min(group.values())[0], f"line {which} of this element set is missing")
    line, content = group[which]
    content = content.strip().upper().replace(",", ".")
    if len(content) < _WIDTH:
        raise LineError(
            line,
            f"a TLE line has 69 columns, and this has {len(content)}: it is cut, or its spaces were changed",
        )
    if content[2] in "IO":
        raise LineError(line, f"{content[2:7]} is no catalogue number: Alpha-5 has no I and no O")
    if not _LINES[which].match(content):
        raise LineError(line, "a field of this TLE line is corrupt or out of its columns")
    checksum = sum(content[:68].encode("ascii", "replace").translate(_CHECKSUM_VALUES)) % 10
    if checksum != int(content[68]):
        raise LineError(line, f"the checksum is {content[68]}, and the line adds up to {checksum}")
    for start, end in _DIGITS[which]:
        content = content[:start] + content[start:end].replace(" ", "0") + content[end:]
    return content[:_WIDTH]

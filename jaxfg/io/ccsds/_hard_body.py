"""The hard-body radius of a conjunction data message, which version 1 can only give in a comment."""

import bisect
import re

from jaxfg.io.ccsds._syntax import Fields
from jaxfg.io.text import LineError, is_blank, number

_COMMENT = re.compile(
    r"COMMENT>?\s*((?:EFFECTIVE[_ ]|COMBINED[_ ])?HBR|(?:OPERATOR )?HARD[ -]BODY RADIUS)\s*[=:](.*?)(?:</|$)",
    re.IGNORECASE | re.MULTILINE,
)
_TERM = re.compile(
    r"\s*([-+]?[\d.,]+(?:[eE][-+]?\d+)?)\s*[\[(<]?\s*(k?m|(?:kilo)?met(?:re|er)s?)?\s*[\])>]?\s*"
)


def _length(text: str, line: int) -> float:
    """The km of a length or a sum of lengths. A term without a unit has the next one's, or else is in metres."""
    total, scale = 0.0, 1e-3
    plain = text.lower().replace("&lt;", "<").replace("&gt;", ">")
    for term in reversed(re.split(r"(?<=[^e])\+", plain.strip())):
        if not (match := _TERM.fullmatch(term)) or (value := number(match[1], "HBR", line)) < 0:
            raise LineError(
                line, f"the comment's HBR must be a positive length in m or km, not {text.strip()[:40]!r}"
            )
        if match[2]:
            scale = 1.0 if match[2].startswith("k") else 1e-3
        total += value * scale
    return total


def _in_comments(text: str, objects: list[Fields]) -> list[float | None]:
    """The radius that comments give in the header, and under each object in the order of the file."""
    starts = sorted(fields.line_of("OBJECT") for fields in objects)
    radii: list[float | None] = [None] * 3
    for match in _COMMENT.finditer(text):
        if is_blank(match[2].partition("[")[0]):
            continue
        line = text.count("\n", 0, match.start()) + 1
        part, radius = bisect.bisect(starts, line), _length(match[2], line)
        if radius and radii[part] not in (None, radius):
            raise LineError(line, "two comments give different values of HBR")
        radii[part] = radius or radii[part]
    return radii


def hard_body_radius(text: str, header: Fields, objects: list[Fields]) -> float | None:
    """The combined radius in km: the header's, or the sum of the objects' own. Keywords come before comments."""
    if header.has_value("HBR"):
        return header.number("HBR", "m") / 1000 or None
    stated = [fields.number("HBR", "m") / 1000 for fields in objects if fields.has_value("HBR")]
    if len(stated) == 2:
        return sum(stated) or None
    combined, *own = _in_comments(text, objects)
    commented = [radius for radius in own if radius]
    if (
        combined
        and commented
        and not (sum(commented) <= combined * (1 + 1e-9) or set(commented) == {combined})
    ):
        raise LineError(
            objects[0].line_of("OBJECT"), "the objects' comments give more HBR than the comment in the header"
        )
    if combined or len(commented) == 2:
        return combined or sum(commented)
    return None

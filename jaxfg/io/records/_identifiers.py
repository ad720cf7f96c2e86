"""The two kinds of identifier that catalogues give an object, in all their spellings."""

import re

_ALPHA5_LETTERS = "ABCDEFGHJKLMNPQRSTUVWXYZ"


def catalogue_number(text: str) -> int | None:
    """The number that up to nine digits or the Alpha-5 form spell, or None."""
    text = text.strip().upper()
    if match := re.fullmatch(rf"([{_ALPHA5_LETTERS}])(\d{{4}})", text, re.ASCII):
        return 10_000 * (10 + _ALPHA5_LETTERS.index(match[1])) + int(match[2])
    return int(match[1]) if (match := re.fullmatch(r"0*(\d{1,9})", text, re.ASCII)) else None


def international_designator(text: str) -> str:
    """A designator such as 98067A or 1998-067-A in the form 1998-067A, or "" if `text` is none."""
    match = re.fullmatch(r"(19|20)?(\d\d)[- ]?(\d{3})[- ]?([A-Z]{1,3})", text.strip().upper(), re.ASCII)
    if not match:
        return ""
    century, year, launch, piece = match.groups()
    return f"{century or ('19' if year >= '57' else '20')}{year}-{launch}{piece}"

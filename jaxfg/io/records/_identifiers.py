"""The two kinds of identifier that catalogues give an object, in all their spellings."""

import re

from sgp4.alpha5 import from_alpha5


def catalogue_number(text: str) -> int | None:
    """The number that up to nine digits or the Alpha-5 form spell, or None."""
    match = re.fullmatch(r"0*(\d{1,9})|([A-HJ-NP-Z]\d{4})", text.strip().upper(), re.ASCII)
    return match and from_alpha5(match[1] or match[2])


def international_designator(text: str) -> str:
    """A designator such as 98067A or 1998-067-A in the form 1998-067A, or "" if `text` is none."""
    match = re.fullmatch(r"(19|20)?(\d\d)[- ]?(\d{3})[- ]?([A-Z]{1,3})", text.strip().upper(), re.ASCII)
    if not match:
        return ""
    century, year, launch, piece = match.groups()
    return f"{century or ('19' if year >= '57' else '20')}{year}-{launch}{piece}"

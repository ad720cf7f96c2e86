"""What a reader does with each keyword of its format, so that none is skipped in silence."""

import re
import warnings
from collections.abc import Iterable, Mapping

from jaxfg.io.text._text import LineError


class Keywords:
    """Each group is a text of regular expressions with spaces between.

    Args:
        honoured: Those that the reader acts on, or refuses by their value.
        harmless: Those that change the meaning of no number that is read.
        refused: Those that refuse the file, each with the reason.
    """

    def __init__(self, *, honoured: str, harmless: str, refused: Mapping[str, str] | None = None) -> None:
        self._known = re.compile("|".join(f"{honoured} {harmless}".split()))
        self._refused = refused or {}

    def check(self, found: Iterable[tuple[str, int]]) -> None:
        """Raise for a refused keyword among these, which come with their lines, and warn of unknown ones."""
        unknown = set()
        for key, line in found:
            if key and not self._known.fullmatch(key):
                for pattern, reason in self._refused.items():
                    if re.fullmatch(pattern, key):
                        raise LineError(line, f"{key} is not supported: {reason}")
                unknown.add(key[:40])
        if unknown:
            names = ", ".join(sorted(unknown)[:8])
            warnings.warn(f"These keywords are not in the standard, and are ignored: {names}.", stacklevel=2)

"""What objects are called, and the one rule by which every job chooses among them."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from jaxfg._interface import summaries
from jaxfg.io import Orbits, States, catalogue_number, international_designator, name_key


class Label(NamedTuple):
    """An object's id and name, and its catalogue number and international designator if its file states them."""

    id: str
    name: str = ""
    number: int | None = None
    designator: str = ""
    is_row_number: bool = False

    @classmethod
    def of(cls, id_: str, name: str = "", designator: str = "") -> "Label":
        return cls(id_, name, catalogue_number(id_), international_designator(designator or id_))

    def is_same_object(self, other: "Label") -> bool:
        if self.is_row_number or other.is_row_number:
            return False
        if self.number is not None and other.number is not None:
            return self.number == other.number
        if self.designator and other.designator:
            return self.designator == other.designator
        return self.id == other.id or (bool(self.name) and name_key(self.name) == name_key(other.name))


def labels_of(orbits: Orbits) -> list[Label]:
    if isinstance(orbits, States):
        pairs = enumerate(zip(orbits.ids, orbits.names, strict=True))
        return [
            Label(*pair, is_row_number=True) if i in orbits.unnamed else Label.of(*pair) for i, pair in pairs
        ]
    if isinstance(orbits, dict):
        return [Label.of(id_, one.name) for id_, one in orbits.items()]
    return [Label.of(one.id, one.name, one.designator) for one in orbits]


def _tests(pattern: str) -> Iterator[Callable[[Label], bool]]:
    """The ways in which a label can match, from the strictest."""
    yield lambda label: pattern == label.id
    yield lambda label: pattern == label.name
    number, designator = catalogue_number(pattern), international_designator(pattern)
    if number is not None:
        yield lambda label: number == catalogue_number(label.id)
    if designator:
        yield lambda label: designator == label.designator
    wildcard = re.compile(".*".join(map(re.escape, re.split(r"\*+", name_key(pattern)))), re.DOTALL)
    yield lambda label: any(wildcard.fullmatch(name_key(word)) for word in label[:2] if word)


def matching(labels: Sequence[Label], pattern: str) -> list[int]:
    """The indices of the objects that `pattern` names. The strictest reading that names any is taken.

    It is an id or a name as written; a catalogue number or a designator in any spelling; an id or a name in any
    letter case, with `*` for any text; or several of these with commas between.
    """
    pattern = pattern.strip()
    for test in _tests(pattern):
        if found := [i for i, label in enumerate(labels) if test(label)]:
            return found
    parts = [matching(labels, part) for part in pattern.split(",")] if "," in pattern else []
    return list(dict.fromkeys(i for part in parts for i in part)) if all(parts) else []


def only_match(labels: Sequence[Label], pattern: str | None) -> int:
    """The index of the one object that `pattern` names, or without a pattern, of the only one."""
    found = list(range(len(labels))) if pattern is None else matching(labels, pattern)
    if len(found) != 1:
        choices = [labels[i] for i in found] or labels
        some = summaries.first_few([label.id for label in choices], 8)
        cause = "there are several objects" if found else f"there is no object {pattern}"
        raise ValueError(f"{cause}. Choose one with `satellite`, among {some}")
    return found[0]

"""SpaceX's ephemerides, in the modified ITC format: EME2000 states in UTC, each with three lines of covariance."""

import re

import numpy as np

from jaxfg.io.records import Ephemeris, check_kilometres
from jaxfg.io.text import LineError, instant, lines_of, number

_SPAN = re.compile(
    r"^\s*ephemeris_start: *(.+?) +ephemeris_stop: *(.+?) +step_size", re.MULTILINE | re.IGNORECASE
)
_STAMP = re.compile(r"(\d{4})(\d{3})(\d\d)(\d\d)(\d\d(?:\.\d*)?)", re.ASCII)


def is_starlink(text: str) -> bool:
    return bool(_SPAN.search(text[:2000]))


def read(text: str, file_name: str) -> dict[str, Ephemeris]:
    """The file does not say what it is of, but its name does: MEME_number_name_..."""
    lines = [(line, content.split()) for line, content in lines_of(text)]
    first = next((i for i, (_, words) in enumerate(lines) if _STAMP.fullmatch(words[0])), len(lines))
    epochs, states = [], []
    for line, words in lines[first:]:
        if len(words) != 7:
            raise LineError(line, "expected 7 numbers: this row is cut short or corrupt")
        if stamp := _STAMP.fullmatch(words[0]):
            epochs.append(instant("{}-{}T{}:{}:{}".format(*stamp.groups()), "UTC", line))
            states.append([number(word, "a coordinate", line) for word in words[1:]])
            check_kilometres(states[-1], line)
            if len(epochs) > 1 and epochs[-1] <= epochs[-2]:
                raise LineError(line, "this time is not after the last")
    span = _SPAN.search(text)
    assert span is not None
    if not epochs or instant(span[2], "UTC", text.count("\n", 0, span.end()) + 1) - epochs[-1] > 1:
        raise LineError(
            lines[-1][0], f"the states end before ephemeris_stop {span[2]}: the file is cut short"
        )
    if len(lines) - first != 4 * len(epochs):
        raise LineError(
            lines[-1][0], "each state needs three lines of covariance: the file is cut short or corrupt"
        )
    named, rows = re.match(r"MEME_(\d+)_([^_.]+)", file_name), np.array(states)
    id_, name = named.groups() if named else (file_name.partition(".")[0], "")
    times = np.array([epoch - epochs[0] for epoch in epochs])
    return {id_: Ephemeris(epochs[0], times, rows[:, :3], rows[:, 3:], "EME2000", name)}

"""From bytes to text, numbers and tables, and back to whole files."""

from jaxfg.io.text._keywords import Keywords
from jaxfg.io.text._tables import Table, key
from jaxfg.io.text._text import (
    LARGEST,
    FileError,
    LineError,
    Path,
    at_line,
    check_last_number,
    instant,
    is_blank,
    julian_instant,
    lines_of,
    name_key,
    number,
    reading,
)
from jaxfg.io.text._writing import (
    cell,
    check_replaceable,
    discard_unfinished,
    from_ascii,
    in_ascii,
    one_line,
    whole_file,
)

__all__ = [
    "LARGEST",
    "FileError", "Keywords", "LineError", "Path", "Table", "at_line", "cell", "check_last_number", "check_replaceable",
    "discard_unfinished", "from_ascii", "in_ascii", "instant", "is_blank", "julian_instant", "key", "lines_of",
    "name_key", "number", "one_line", "reading", "whole_file",
]  # fmt: skip

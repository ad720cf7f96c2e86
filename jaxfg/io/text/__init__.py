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
    lines_of,
    name_key,
    number,
    reading,
)
from jaxfg.io.text._writing import cell, discard_unfinished, one_line, whole_file

__all__ = [
    "LARGEST",
    "FileError", "Keywords", "LineError", "Path", "Table", "at_line", "cell", "check_last_number",
    "discard_unfinished", "instant", "is_blank", "key", "lines_of", "name_key", "number", "one_line",
    "reading", "whole_file",
]  # fmt: skip

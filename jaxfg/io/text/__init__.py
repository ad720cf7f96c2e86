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
    check_replaceable,
    discard_unfinished,
    from_ascii,
    guarded,
    in_ascii,
    one_line,
    whole_file,
)

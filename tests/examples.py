"""The manual's Python examples, and the output that it shows after each.

    python -m tests.examples [PAGE ...]

runs them, and writes their output into the pages.
"""

import contextlib
import io
import re
import sys
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"(```python\n((?:(?!```).)*)```\n\n```text\n)(.*?)```", re.DOTALL)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()
]


def outputs(page):
    """What each example prints, and what the page shows. A page's examples share their names."""
    names = {}
    with np.printoptions():
        for _, code, shown in EXAMPLE.findall(page.read_text()):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(code, names)
            yield printed.getvalue(), shown


def renew(page):
    printed = iter([text for text, _ in outputs(page)])
    page.write_text(EXAMPLE.sub(lambda match: f"{match[1]}{next(printed)}```", page.read_text()))


if __name__ == "__main__":
    for page in [*map(Path, sys.argv[1:])] or PAGES:
        renew(page)

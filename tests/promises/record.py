"""Keep the examples of the manual, and one small output in each format.

    python -m tests.promises.record FOLDER

Run it on a release, never on later work: the tests hold every commit to what it wrote.
"""

import contextlib
import json
import re
import sys
from pathlib import Path

from jaxfg.cli import main

PROPAGATE = ["propagate", "--model", "j2", "--duration", "120s", "--no-cache", "--output"]
FIT = ["fit", "--model", "j2", "--arc", "2h", "--predict", "1h", "--json", "--no-cache"]
PASSES = ["passes", "--model", "j2", "--site", "48.1,11.3", "--duration", "12h", "--no-cache", "--output"]
SCREEN = ["screen", "--model", "j2", "--duration", "3h", "--threshold", "20", "--no-cache", "--output"]
RISK = ["risk", "--limit", "1e-6", "--lead", "2h", "--json", "--no-cache"]
TLE = ["tle", "--model", "j2", "--number", "270001", "--no-cache", "--output"]


def manual_of(root):
    """The Python examples of each page, and the commands that the pages show."""
    pages = {page.name: page.read_text() for page in [root / "README.md", *sorted(root.glob("docs/*.md"))]}
    examples = {name: re.findall(r"```python\n(.*?)```", text, re.DOTALL) for name, text in pages.items()}
    commands = re.findall(r"^    jaxfg (.*)", "".join(pages.values()), re.MULTILINE)
    return {"examples": {name: codes for name, codes in examples.items() if codes}, "commands": commands}


def write_outputs(folder):
    for kind in "npz", "csv", "oem":
        assert main([*PROPAGATE, str(folder / f"states.{kind}")]) == 0
    for kind in "json", "csv":
        assert main([*PASSES, str(folder / f"passes.{kind}")]) == 0
        assert main([*SCREEN, str(folder / f"approaches.{kind}")]) == 0
    for kind in "tle", "omm":
        assert main([*TLE, str(folder / f"elements.{kind}")]) == 0
    with (folder / "fit.json").open("w") as file, contextlib.redirect_stdout(file):
        assert main(FIT) == 0


def write_risk(folder):
    with (folder / "risk.json").open("w") as file, contextlib.redirect_stdout(file):
        assert main(RISK) == 0


if __name__ == "__main__":
    target = Path(sys.argv[1])
    (target / "manual.json").write_text(json.dumps(manual_of(Path.cwd()), indent=1) + "\n")
    write_outputs(target)
    write_risk(target)

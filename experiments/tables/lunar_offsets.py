"""Make the built-in table of the Moon's position in DE440 less that of ERFA's series, and check it between its rows.

python -m experiments.tables.lunar_offsets
"""

from pathlib import Path

import erfa
import numpy as np

from jaxfg.frames import _planets

FIRST, LAST = 33282, 88069  # The modified Julian dates of 1950 and 2100.


def by_jpl(days):
    return _planets._by_jpl(["Moon"], (np.full(len(days), erfa.DJM0), days), "DE440")[0]


if __name__ == "__main__":
    days = np.arange(FIRST, LAST + 1.0)
    metres = np.round(1000 * (by_jpl(days) - _planets.AU * erfa.moon98(erfa.DJM0, days)["p"]))
    np.savez_compressed(
        Path(_planets.__file__).with_name("lunar_offsets.npz"),
        first_day=FIRST,
        units=np.round(metres / 2).astype(np.int16),
        km_per_unit=0.002,
        credit="From DE440: Park, Folkner, Williams and Boggs (JPL).",
        format_version=1,
    )
    between = np.random.default_rng(0).uniform(FIRST + 10, LAST - 10, 5000)
    (ours,) = _planets._by_series(["Moon"], (np.full(len(between), erfa.DJM0), between))
    error = 1000 * np.linalg.norm(ours - by_jpl(between), axis=1).max()
    print(f"The offsets reach {abs(metres).max():.0f} m, and leave {error:.1f} m at most")

"""Comparing solvers at equal error."""

import dataclasses
import time
from collections.abc import Callable

import jax
import numpy as np


@dataclasses.dataclass
class Entry:
    """A solver at one setting."""

    name: str
    setting: str
    run: Callable
    first_s: float = np.nan
    error: float = np.nan
    seconds: float = np.nan


def clock(run: Callable) -> tuple[float, object]:
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - start, result


def race(entries: list[Entry], budget: float = 3.0) -> None:
    """Set each entry's median time, from interleaved repeats. A slow entry gets fewer, but three."""
    wanted = [int(np.clip(budget / entry.seconds, 3, 101)) for entry in entries]
    samples = [[] for _ in entries]
    for turn in range(max(wanted)):
        for entry, count, times in zip(entries, wanted, samples, strict=True):
            if turn * count // max(wanted) < (turn + 1) * count // max(wanted):
                # Very short calls are timed in runs, as a user's loop would make them.
                calls = 20 if entry.seconds < 5e-3 else 1
                times.append(np.mean([clock(entry.run)[0] for _ in range(calls)]))
    for entry, times in zip(entries, samples, strict=True):
        entry.seconds = float(np.median(times))

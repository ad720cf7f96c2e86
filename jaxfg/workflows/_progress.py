"""Progress bars."""

from typing import Any

from tqdm import tqdm


def progress(total: int, is_brief: bool, unit: str = "object") -> Any:
    """A bar on standard error, which shows after two seconds. Off a terminal it does so only for long work."""
    return tqdm(total=total, unit=unit, delay=2, leave=False, disable=None if is_brief else False)

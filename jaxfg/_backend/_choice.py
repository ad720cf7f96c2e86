"""Which layout serves which platform."""

import contextlib
import dataclasses
from collections.abc import Iterator

import jax

from jaxfg._backend._cpu import Cpu
from jaxfg._backend._gpu import Gpu
from jaxfg._backend._layout import PLAIN, Layout

LAYOUTS = {"cpu": Cpu(), "gpu": Gpu(), "plain": PLAIN}
_forced: list[str] = []


def layout_for(platform: str, quick: bool = False) -> Layout:
    """A `quick` layout compiles sooner and runs slower."""
    layout = LAYOUTS[_forced[-1] if _forced else platform]
    return dataclasses.replace(layout, unroll_limit=0) if quick else layout


@contextlib.contextmanager
def forcing(name: str) -> Iterator[None]:
    """Within this, every platform gets the layout `name`. It clears JAX's caches on the way in and out."""
    if name not in LAYOUTS:
        raise ValueError(f"The layout must be one of {', '.join(LAYOUTS)}, not {name!r}.")
    _forced.append(name)
    jax.clear_caches()
    try:
        yield
    finally:
        _forced.pop()
        jax.clear_caches()

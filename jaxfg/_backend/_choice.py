"""Which layout serves which platform."""

import jax

from jaxfg._backend._cpu import Cpu
from jaxfg._backend._gpu import Gpu
from jaxfg._backend._layout import PLAIN, Layout

LAYOUTS = {"cpu": Cpu(), "gpu": Gpu(), "plain": PLAIN}
_forced: list[str] = []


def default_platform() -> str:
    """That of the device which JAX computes on now, which `jax.default_device` can change."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    if device is None:
        return jax.default_backend()
    return device if isinstance(device, str) else device.platform


def layout_for(platform: str) -> Layout:
    """The plain one serves any other platform."""
    return LAYOUTS.get(_forced[-1] if _forced else platform, PLAIN)


def force_layout(name: str) -> None:
    """Give every platform the layout `name`, or with "auto" its own. A change clears JAX's caches."""
    if name not in (*LAYOUTS, "auto"):
        raise ValueError(f"The layout must be auto or one of {', '.join(LAYOUTS)}, not {name!r}.")
    if (forced := [name] if name in LAYOUTS else []) != _forced:
        _forced[:] = forced
        jax.clear_caches()


def cores() -> int:
    """How many cores this process may use, within any container's quota."""
    import joblib  # It takes as long to import as the rest of jaxfg, and only large batches need it.

    return int(joblib.cpu_count())

"""The opt-in global settings, and the choice of floating-point type."""

import os
import re
import warnings
from typing import Any

import equinox  # noqa: F401 (Importing it changes JAX's trace context, so that must not happen within a trace.)
import jax
import numpy as np

from jaxfg._backend import (
    KNOWN_FLAGS,
    XLA_FLAGS,
    cores,
    default_platform,
    force_layout,
    mend_arctangent,
    mend_lapack,
)
from jaxfg._interface import checks
from jaxfg._runtime._cache import keep_programs

_DOUBLE = np.dtype(np.float64)
# XLA ends the process if one core waits 40 s for another, and a share of a batch may well take longer than the rest.
_WAIT_FLAGS = (
    "--xla_cpu_collective_call_terminate_timeout_seconds=31536000",
    "--xla_cpu_collective_call_warn_stuck_timeout_seconds=31536000",
    "--xla_cpu_collective_timeout_seconds=31536000",
)
_shared = [1]  # How many cores a batch is spread over.


def configure(*, cache: bool = False, layout: str | None = None, cores: int | str | None = None) -> None:
    """Turn on float64 and the fastest XLA CPU settings.

    Call it before the first JAX computation: XLA reads its settings once. A later call still
    turns on float64, and warns about the rest. Flags already in `XLA_FLAGS` are left alone.

    Args:
        cache: Whether to keep compiled programs on disk, as the commands do.
        layout: "gpu" runs the GPU's program on any device, to check it, and so do "cpu" and "plain"
            for theirs. "auto" goes back to choosing by the device.
        cores: How many CPU cores a large batch uses under your own `jit`, `vmap` and `grad`, or "all".
            JAX gets a CPU device for each. Results then lie on all of them, and arguments must not be
            committed to one with `jax.device_put(x, device)`.
    """
    if cores is not None:
        _share(cores)
    if layout is not None:
        force_layout(layout)
    if cache:
        keep_programs()
    jax.config.update("jax_enable_x64", True)
    mend_arctangent()
    mend_lapack()
    before = os.environ.get("XLA_FLAGS")
    given = (before or "").split()
    names = {flag.split("=")[0] for flag in given}
    may_wait = _shared != [1] and not _backend_started() and KNOWN_FLAGS
    wanted = [*XLA_FLAGS, *(_WAIT_FLAGS if may_wait else ())]
    missing = [flag for flag in wanted if flag.split("=")[0] not in names]
    if not missing or any(not flag.startswith("--") for flag in given[:1]):
        return  # A value that does not start with "--" names the user's own flag file.
    if _backend_started():
        warnings.warn(
            f"jaxfg.configure() came after JAX's first computation, too late for "
            f"{' '.join(missing)}. Float64 is on and results are the same, but large batches are "
            "slower. Call it right after your imports.",
            RuntimeWarning,
            stacklevel=2,
        )
        return
    os.environ["XLA_FLAGS"] = " ".join([before or "", *missing]).strip()


def _share(wanted: int | str) -> None:
    if isinstance(wanted, str) and wanted != "all":
        raise ValueError(f'cores must be a number or "all", not {wanted!r}.')
    count = cores() if wanted == "all" else checks.whole("cores", wanted, 1)
    if count > cores():
        warnings.warn(
            f"cores={count}, but this process may use only {cores()}.", RuntimeWarning, stacklevel=3
        )
        count = cores()
    if not _backend_started():
        flagged = re.search(r"--xla_force_host_platform_device_count=(\d+)", os.environ.get("XLA_FLAGS", ""))
        if not flagged:
            jax.config.update("jax_num_cpu_devices", max(count, jax.config.values["jax_num_cpu_devices"]))
        elif int(flagged[1]) < count:
            message = f"cores={count}, but XLA_FLAGS asks for a device count of {flagged[1]}, which is kept."
            warnings.warn(message, RuntimeWarning, stacklevel=3)
            count = int(flagged[1])
    elif len(jax.local_devices(backend="cpu")) < count:
        raise RuntimeError(
            f"configure(cores={wanted!r}) came after JAX's first computation, which fixed the number of "
            "CPU devices. Call it right after your imports; in a notebook, restart the kernel first."
        )
    if _shared != [count]:
        _shared[:] = [count]
        jax.clear_caches()


def shared_cores() -> list[Any]:
    """The devices that a batch is spread over, if `configure` asked for several."""
    if _shared == [1] or default_platform() != "cpu":
        return []
    return jax.local_devices(backend="cpu")[: _shared[0]]


def _backend_started() -> bool:
    # JAX has no public query for this, but it refuses a new device count once started.
    count = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", max(count, 0) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", count)
    return False


def working_dtype(dtype: Any = None) -> np.dtype:
    """The type to compute in: float64, unless the caller asks for float32."""
    chosen = _DOUBLE if dtype is None else np.dtype(dtype)
    if chosen not in (_DOUBLE, np.float32):
        raise ValueError(f"dtype must be float64 or float32, not {chosen}.")
    if chosen == _DOUBLE and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise RuntimeError(
            "jaxfg needs float64, which JAX leaves off by default. Call jaxfg.configure() after "
            "your imports, or pass dtype=jnp.float32 to a propagation to accept far larger "
            "errors."
        )
    return chosen

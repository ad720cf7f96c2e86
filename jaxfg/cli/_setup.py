"""The process's settings for a command."""

import contextlib
import functools
import os
import sys
import threading
from typing import Any

import jax

from jaxfg._runtime import configure

# s. JAX reports the same stage when it only loads a program from the cache, which is quicker.
_PATIENCE = 2.0
_COMPILING = "/jax/core/compile/backend_compile_duration"
_LEAST_FOR_GPU = 1024  # Objects. Fewer would leave most of a GPU's threads idle.


def prepare(cache: bool, has_batches: bool) -> None:
    """`has_batches` says whether the command may have work for a GPU. If not, it does not even open one."""
    # By default JAX takes three quarters of a GPU's memory, whatever it needs.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if not jax.config.values["jax_platforms"]:
        # One orbit is thousands of tiny kernels in a row, and a GPU has a cost for each.
        jax.config.update("jax_default_device" if has_batches else "jax_platforms", "cpu")
    configure(cache=cache)
    if not cache:
        jax.config.update("jax_enable_compilation_cache", False)
    _announce_compilations(cache and bool(jax.config.values["jax_compilation_cache_dir"]))


def device_for(objects: int) -> contextlib.AbstractContextManager[Any]:
    """Within this, a batch that is large enough runs on JAX's first device, which is a GPU if there is one."""
    return jax.default_device(jax.devices()[0]) if objects >= _LEAST_FOR_GPU else contextlib.nullcontext()


@functools.cache
def _announce_compilations(is_kept: bool) -> None:
    timers: list[threading.Timer] = []

    @functools.cache
    def say() -> None:
        later = "The next run like this one will not." if is_kept else "With no cache, every run does."
        print(f"jaxfg: compiling, which can take a minute. {later}", file=sys.stderr, flush=True)

    def started(event: str, *_: Any, **__: Any) -> None:
        if event == _COMPILING:
            timers.append(timer := threading.Timer(_PATIENCE, say))
            timer.start()

    def ended(event: str, *_: Any, **__: Any) -> None:
        if event == _COMPILING:
            timers.pop().cancel()

    jax.monitoring.register_scalar_listener(started)
    jax.monitoring.register_event_duration_secs_listener(ended)

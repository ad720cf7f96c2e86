"""The process's settings for a command."""

import functools
import gc
import sys
import threading
from typing import Any

import jax

from jaxfg._config import configure

_PATIENCE = 2.0  # Seconds of one stage of a compilation, after which the user is told.
_STAGES = "/jax/core/compile/jaxpr_to_mlir_module_duration", "/jax/core/compile/backend_compile_duration"


def prepare(cache: bool) -> None:
    # Tracing makes millions of objects that all live on, and are slow to look over.
    gc.set_threshold(100_000)
    configure(cache=cache)
    if not cache:
        jax.config.update("jax_enable_compilation_cache", False)
    _announce_compilations(cache and bool(jax.config.values["jax_compilation_cache_dir"]))


@functools.cache
def _announce_compilations(is_kept: bool) -> None:
    timers: dict[str, threading.Timer] = {}

    @functools.cache
    def say() -> None:
        later = "The next run like this one will be quick." if is_kept else "With no cache, every run does."
        print(f"jaxfg: compiling, which can take up to a minute. {later}", file=sys.stderr, flush=True)

    def started(event: str, *_: Any, **__: Any) -> None:
        if event in _STAGES and event not in timers:
            timers[event] = timer = threading.Timer(_PATIENCE, say)
            timer.daemon = True
            timer.start()

    def ended(event: str, *_: Any, **__: Any) -> None:
        if timer := timers.pop(event, None):
            timer.cancel()

    jax.monitoring.register_scalar_listener(started)
    jax.monitoring.register_event_duration_secs_listener(ended)

"""The process's settings for a command."""

import contextlib
import functools
import os
import sys
import threading
import traceback
from typing import Any

import jax

from jaxfg._config import configure

_PATIENCE = 1.0  # Seconds between looks at what a stage of a compilation is doing.
_STAGES = "/jax/core/compile/jaxpr_to_mlir_module_duration", "/jax/core/compile/backend_compile_duration"
# JAX reports the same stages when it only loads a program from the cache. These functions run when it does not.
_COMPILERS = "backend_compile", "_lowered_afresh"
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


def _is_compiling() -> bool:
    stacks = map(traceback.walk_stack, sys._current_frames().values())
    return any(frame.f_code.co_name.startswith(_COMPILERS) for stack in stacks for frame, _ in stack)


@functools.cache
def _announce_compilations(is_kept: bool) -> None:
    stages: dict[str, threading.Event] = {}

    @functools.cache
    def say() -> None:
        later = "The next run like this one will not." if is_kept else "With no cache, every run does."
        print(f"jaxfg: compiling, which can take a minute or two. {later}", file=sys.stderr, flush=True)

    def watch(end: threading.Event) -> None:
        while not end.wait(_PATIENCE):
            if _is_compiling():
                return say()

    def started(event: str, *_: Any, **__: Any) -> None:
        if event in _STAGES and event not in stages:
            stages[event] = threading.Event()
            threading.Thread(target=watch, args=[stages[event]], daemon=True).start()

    def ended(event: str, *_: Any, **__: Any) -> None:
        if end := stages.pop(event, None):
            end.set()

    jax.monitoring.register_scalar_listener(started)
    jax.monitoring.register_event_duration_secs_listener(ended)

"""Direct calls on threads. XLA runs each loop on one core, and does not notice Ctrl-C while it does."""

import contextlib
import functools
import math
import queue
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfg._runtime import cores, shared_cores

# The settings that act when a program is compiled or run. All others have acted when it is lowered.
_RUN_TIME_SETTINGS = "enable_x64", "debug_nans", "debug_infs", "default_device", "log_compiles"
_MOST_PARTS_A_THREAD = 16


def on_threads(function: Callable[[Any], Any], items: Sequence[Any], threads: int) -> list[Any]:
    """`function` of each item, with the caller's JAX settings. After an interrupt no further item starts."""
    settings = [(getattr(jax, name), getattr(jax.config, f"jax_{name}")) for name in _RUN_TIME_SETTINGS]
    waiting = list(enumerate(items))[::-1]
    finished: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()

    def work() -> None:
        with contextlib.ExitStack() as stack, contextlib.suppress(IndexError):
            for setting, value in settings:
                stack.enter_context(setting(value))
            while True:
                index, item = waiting.pop()
                try:
                    finished.put((index, function(item)))
                except BaseException as error:
                    finished.put((index, error))

    results: dict[int, Any] = {}
    try:
        for _ in range(threads):
            threading.Thread(target=work, daemon=True).start()
        while len(results) < len(items):
            with contextlib.suppress(queue.Empty):
                index, results[index] = finished.get(timeout=0.2)
                if isinstance(results[index], BaseException):
                    raise results[index]
    finally:
        waiting.clear()
    return [results[index] for index in range(len(items))]


@functools.partial(jax.jit, static_argnums=1)
def _deal(states: Array, hands: int) -> list[Array]:
    """Members go round as cards do, so a sorted batch is shared fairly."""
    rows = states.reshape(-1, states.shape[-1])
    rows = jnp.pad(rows, ((0, -len(rows) % hands), (0, 0)), mode="edge")
    return [rows[i::hands] for i in range(hands)]


@functools.partial(jax.jit, static_argnums=1)
def _collect(results: list[Any], batch: tuple[int, ...]) -> Any:
    def join(*parts: Array) -> Array:
        rest = parts[0].shape[1:]
        rows = jnp.stack(parts, axis=1).reshape(len(parts) * len(parts[0]), *rest)
        return rows[: math.prod(batch)].reshape(batch + rest)

    return jax.tree.map(join, *results)


def on_cores(function: Any, states: Array, others: Any, static: Any, shares: int) -> Any:
    """The jitted `function(states, others, static)`, on as many as `shares` threads."""
    shares = 1 if shared_cores() else shares  # The program then spreads over them by itself.
    threads = max(min(shares, cores()), 1)
    # With several parts a thread, a core that is busy with other work does not hold up the rest.
    hands = threads * min(max(shares // (3 * threads), 1), _MOST_PARTS_A_THREAD)
    parts = _deal(states, hands) if hands > 1 else [states]
    (compiled,) = on_threads(lambda lowered: lowered.compile(), [function.lower(parts[0], others, static)], 1)
    results = on_threads(lambda part: jax.block_until_ready(compiled(part, others)), parts, threads)
    return _collect(results, states.shape[:-1]) if hands > 1 else results[0]

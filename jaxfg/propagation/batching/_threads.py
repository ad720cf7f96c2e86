"""Spreading a large batch over a CPU's cores. XLA runs each loop on one, however long it is."""

import functools
import math
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfg import _checks


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.partial(jax.jit, static_argnums=1)
def _deal(states: Array, hands: int) -> list[Array]:
    """Members go round as cards do, so a sorted batch is shared fairly."""
    rows = states.reshape(-1, 6)
    rows = jnp.pad(rows, ((0, -len(rows) % hands), (0, 0)), mode="edge")
    return [rows[i::hands] for i in range(hands)]


@functools.partial(jax.jit, static_argnums=1)
def _collect(results: list[Any], batch: tuple[int, ...]) -> Any:
    def join(*parts: Array) -> Array:
        rest = parts[0].shape[1:]
        rows = jnp.stack(parts, axis=1).reshape(len(parts) * len(parts[0]), *rest)
        return rows[: math.prod(batch)].reshape(batch + rest)

    return jax.tree.map(join, *results)


def on_cores(function: Any, states: Array, others: Any, static: Any, least: int) -> Any:
    """The jitted `function(states, others, static)`, on a thread for each `least` members or more.

    Only a direct call can be spread. Under a transformation the caller's program holds the loop.
    """
    shares = math.prod(states.shape) // (6 * least)
    if shares < 2 or (threads := min(shares, cores())) < 2:
        return function(states, others, static)
    leaves = [jnp.asarray(0.0) + 0, *jax.tree.leaves((states, others))]  # The first shows a `jit` above.
    if _checks.is_traced(leaves) or not all(map(_on_one_cpu, leaves)):
        return function(states, others, static)
    # With several parts a thread, a core that is busy with other work does not hold up the rest.
    parts = _deal(states, threads * min(max(shares // (3 * threads), 1), 8))
    compiled = function.lower(parts[0], others, static).compile()
    with ThreadPoolExecutor(threads) as pool:
        results = list(pool.map(lambda part: jax.block_until_ready(compiled(part, others)), parts))
    return _collect(results, states.shape[:-1])


def _on_one_cpu(x: Any) -> bool:
    devices: Any = x.devices() if isinstance(x, jax.Array) else None
    return devices is None or [device.platform for device in devices] == ["cpu"]

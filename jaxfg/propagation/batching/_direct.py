"""How a call outside any JAX transformation is run: in a quickly compiled program, on threads, or just as it is.

A small job first gets a program for one member and a round number of times. That compiles fast and
serves all like shapes. When the calls of one shape have spent about what a compilation costs, they
get the full program.
"""

import dataclasses
import functools
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfg import _checks
from jaxfg.propagation.batching._threads import on_cores

_PATIENCE = 1.5  # Seconds that the calls of one shape may spend in the quick program.
_CALL = 1e-3  # Seconds that it adds to each call.
_LONG = 0.3  # Seconds. A longer call is left to a thread, so that it can be interrupted.
_TIME_COUNTS = 1, 256, 4096


class Effort(NamedTuple):
    """What a member will cost, roughly.

    Attributes:
        seconds: In the full program.
        quick_seconds: In the quick one, which is infinite if there is none.
        least: The fewest members that repay a thread of their own.
        per_time: The fields of a result that have a row for each time.
    """

    seconds: float
    quick_seconds: float
    least: int
    per_time: tuple[str, ...]


@dataclasses.dataclass
class _Ledger:
    spent: float = 0.0
    compiled: bool = False


@functools.lru_cache(maxsize=512)
def _ledger(*key: Hashable) -> _Ledger:
    return _Ledger()


def directly(jitted: Any, states: Any, others: tuple[Any, Any], program: Any, effort: Effort) -> Any:
    """A function of `(states, (times, arrays), program)`, `jitted` in full and for fast compilation."""
    function, quick = jitted
    count, ledger = math.prod(states.shape[:-1]), _ledger(program, states.shape, others[0].shape)
    is_brief = ledger.compiled and count * effort.seconds < _LONG and count < 2 * effort.least
    if is_brief or not count or not _is_on_one_cpu((states, others)):
        return function(states, others, program)
    ledger.spent += _CALL + count * effort.quick_seconds
    if not ledger.compiled and ledger.spent < _PATIENCE and 0 < others[0].size <= _TIME_COUNTS[-1]:
        return _with_fast_compilation(quick, states, others, program.for_fast_compilation(), effort.per_time)
    result = on_cores(function, states, others, program, count // effort.least)
    ledger.compiled = True
    return result


def _is_on_one_cpu(arguments: Any) -> bool:
    probe = jax.device_put(False)  # It is traced under a caller's `jit`.
    if _checks.is_traced(probe) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return False
    devices = {
        d for x in jax.tree.leaves((probe, arguments)) if isinstance(x, jax.Array) for d in x.devices()
    }
    return [device.platform for device in devices] == ["cpu"] and jax.sharding.get_abstract_mesh().empty


def _with_fast_compilation(
    function: Any, states: Any, others: tuple[Any, Any], program: Any, per_time: Any
) -> Any:
    times, batch = np.asarray(others[0]), states.shape[:-1]
    padded = times
    if per_time:
        room = next(size for size in _TIME_COUNTS if size >= times.size)
        padded = np.pad(times.reshape(-1), (0, room - times.size), mode="edge")
    shared = jax.device_put((padded, [np.asarray(x) for x in others[1]]))
    results = [function(state, shared, program) for state in np.asarray(states).reshape(-1, 6)]

    def join(path: Any, *parts: Any) -> np.ndarray:
        rows = np.stack([np.asarray(part) for part in parts])
        if path[0].name in per_time:
            return rows[:, : times.size].reshape(batch + times.shape + rows.shape[2:])
        return rows.reshape(batch + rows.shape[1:])

    return jax.device_put(jax.tree.map_with_path(join, *results))

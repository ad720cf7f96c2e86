"""How a call outside any JAX transformation is run. That follows from its shapes alone.

On a CPU, a few members of a zonal problem run one by one, with their times padded to a round number, so that one
program serves all like calls. Any other call has a program of its own, which runs on threads if the call is large or
long. On a GPU, both the members and the times are padded.
"""

import functools
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfg._backend import layout_for
from jaxfg._interface import checks
from jaxfg._runtime import padded, room_for_members, room_for_times
from jaxfg.propagation.batching._threads import on_cores

_FEW_MEMBERS, _MOST_PADDED_TIMES = 32, 4096
_MOST_PADDED_ROWS = 2**20  # Members times times. The padding of a larger call could fill the device's memory.
_LONG = 0.3  # Seconds. A longer call is left to a thread, so that it can be interrupted.


class Effort(NamedTuple):
    """What a member will cost, roughly.

    Attributes:
        seconds: Its run time.
        least: The fewest members that repay a thread of their own.
        per_time: The fields of a result that have a row for each time.
        may_share: Whether a member costs so little that a few may share the program of one.
    """

    seconds: float
    least: int
    per_time: tuple[str, ...]
    may_share: bool


def directly(function: Any, states: Any, others: tuple[Any, Any], program: Hashable, effort: Effort) -> Any:
    """The jitted `function(states, (times, arrays), program)`."""
    count = math.prod(states.shape[:-1])
    device = _only_device((states, others)) if count else None
    if device and layout_for(device.platform).pads_calls:
        return _as_round_batch(function, states, others, program, effort.per_time)
    if not device or device.platform != "cpu":
        return function(states, others, program)
    is_brief = count * effort.seconds < _LONG and count < 2 * effort.least
    run = function if is_brief else functools.partial(on_cores, function, shares=count // effort.least)
    if effort.may_share and count <= _FEW_MEMBERS and 0 < others[0].size <= _MOST_PADDED_TIMES:
        return _one_by_one(run, states, others, program, effort.per_time)
    return run(states, others, program)


def _only_device(arguments: Any) -> Any:
    """The device that the call will run on, or None if it is traced or sharded."""
    probe = jax.device_put(False)  # It is traced under a caller's `jit`.
    if checks.is_traced(probe) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return None
    devices = {
        d for x in jax.tree.leaves((probe, arguments)) if isinstance(x, jax.Array) for d in x.devices()
    }
    return devices.pop() if len(devices) == 1 and jax.sharding.get_abstract_mesh().empty else None


def _padded_times(times: np.ndarray, per_time: tuple[str, ...]) -> np.ndarray:
    if not per_time or not times.size:
        return times
    return padded(times.ravel(), room_for_times(times.size)) if times.size > 1 else times.reshape(())


def _unpadded(result: Any, batch: tuple[int, ...], times: np.ndarray, per_time: tuple[str, ...]) -> Any:
    """A result with one axis of members, cut to the caller's shapes. On the host, that compiles nothing."""

    def cut(path: Any, rows: Any) -> np.ndarray:
        rows = np.asarray(rows)[: math.prod(batch)]
        if path[0].name not in per_time:
            return rows.reshape(batch + rows.shape[1:])
        rows = rows[:, None] if times.size == 1 else rows[:, : times.size]
        return rows.reshape(batch + times.shape + rows.shape[2:])

    return jax.tree.map_with_path(cut, result)


def _one_by_one(function: Any, states: Any, others: tuple[Any, Any], program: Hashable, per_time: Any) -> Any:
    times, batch = np.asarray(others[0]), states.shape[:-1]
    if not batch and not times.ndim:
        return function(states, others, program)
    shared = _padded_times(times, per_time), [np.asarray(x) for x in others[1]]
    results = [function(state, shared, program) for state in np.asarray(states).reshape(-1, 6)]
    joined = jax.tree.map(lambda *parts: np.stack([np.asarray(part) for part in parts]), *results)
    return jax.device_put(_unpadded(joined, batch, times, per_time))


def _as_round_batch(
    function: Any, states: Any, others: tuple[Any, Any], program: Hashable, per_time: Any
) -> Any:
    times, batch = np.asarray(others[0]), states.shape[:-1]
    given, room = _padded_times(times, per_time), room_for_members(math.prod(batch))
    if not per_time or room * given.size > _MOST_PADDED_ROWS:
        return function(states, others, program)
    result = function(
        padded(np.asarray(states).reshape(-1, states.shape[-1]), room), (given, others[1]), program
    )
    return jax.device_put(_unpadded(result, batch, times, per_time))

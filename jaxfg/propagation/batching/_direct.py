"""How a call outside any JAX transformation is run. That follows from its shapes alone.

A few members of a zonal problem run one by one, with their times padded to a round number, so that one program serves
all like calls. Any other call has a program of its own, which runs on threads if the call is large or long.
"""

import functools
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfg import _checks
from jaxfg._padding import padded, room_for_times
from jaxfg.propagation.batching._threads import on_cores

_FEW_MEMBERS, _MOST_PADDED_TIMES = 32, 4096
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
    if not count or not _is_on_one_cpu((states, others)):
        return function(states, others, program)
    is_brief = count * effort.seconds < _LONG and count < 2 * effort.least
    run = function if is_brief else functools.partial(on_cores, function, shares=count // effort.least)
    if effort.may_share and count <= _FEW_MEMBERS and 0 < others[0].size <= _MOST_PADDED_TIMES:
        return _one_by_one(run, states, others, program, effort.per_time)
    return run(states, others, program)


def _is_on_one_cpu(arguments: Any) -> bool:
    probe = jax.device_put(False)  # It is traced under a caller's `jit`.
    if _checks.is_traced(probe) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return False
    devices = {
        d for x in jax.tree.leaves((probe, arguments)) if isinstance(x, jax.Array) for d in x.devices()
    }
    return [device.platform for device in devices] == ["cpu"] and jax.sharding.get_abstract_mesh().empty


def _one_by_one(function: Any, states: Any, others: tuple[Any, Any], program: Hashable, per_time: Any) -> Any:
    times, batch = np.asarray(others[0]), states.shape[:-1]
    if not batch and not times.ndim:
        return function(states, others, program)
    given = times
    if per_time:
        given = padded(times.ravel(), room_for_times(times.size)) if times.size > 1 else times.reshape(())
    shared = given, [np.asarray(x) for x in others[1]]
    results = [function(state, shared, program) for state in np.asarray(states).reshape(-1, 6)]

    def join(path: Any, *parts: Any) -> np.ndarray:
        rows = np.stack([np.asarray(part) for part in parts])
        if path[0].name not in per_time:
            return rows.reshape(batch + rows.shape[1:])
        rows = rows[:, : times.size] if given.ndim else rows[:, None]
        return rows.reshape(batch + times.shape + rows.shape[2:])

    return jax.device_put(jax.tree.map_with_path(join, *results))

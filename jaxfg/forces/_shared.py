"""One compiled propagation for all that the commands do with one orbit: predictions, fits, and the gaps of a file."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxfg._backend import LONE_ORBIT_OPTIONS
from jaxfg._runtime import HostProgram, padded
from jaxfg._tracing import on_host, replaced
from jaxfg.forces._model import ForceModel
from jaxfg.forces._piecewise import NEVER, Piecewise, with_padded_pieces
from jaxfg.forces._thrust import Empirical
from jaxfg.functions import is_all_built_in
from jaxfg.propagation import Model, Solution, Status, propagate, shifted

_ROOM = 4096  # Times. They cost little beside the steps.
_LOW_FIELD = 12  # The degree for an orbit that is high enough to get empirical terms in the Sun's axes.
_propagated = HostProgram(lambda state, times, model: propagate(state, times, model), LONE_ORBIT_OPTIONS)


def rtn_pieces(edges: Any) -> Piecewise:
    """Accelerations in RTN axes that are constant between each two edges."""
    return Piecewise(Empirical(), edges, lambda force: force.constant)


_IDLE_TERMS = {axes: Empirical(axes=axes) for axes in ("RTN", "DYB")}
_IDLE_PIECES = rtn_pieces([NEVER, 2 * NEVER])


def in_shared_form(model: Model) -> Model:
    """The same model, with idle forces where a fit's has empirical terms and pieces."""
    if not isinstance(model, ForceModel):
        return model
    if (field := model._field()) is not None and Piecewise not in (kinds := set(map(type, model.forces))):
        terms = () if Empirical in kinds else (_IDLE_TERMS["DYB" if field._degree <= _LOW_FIELD else "RTN"],)
        model = model._with(forces=(*model.forces, *terms, _IDLE_PIECES))
    return with_padded_pieces(model)


def propagate_alone(state: ArrayLike, times: np.ndarray, model: Model) -> Solution:
    """`propagate` for one state and `(T,)` times, in NumPy's arrays. Any number of times uses the same program."""
    if isinstance(model, ForceModel) and model._tilts is None:  # A fit's model has been through this already.
        with on_host(False):
            model._check_times(times)
            model = model._traced(float)
    model = in_shared_form(model)
    distinct, places = np.unique(times, return_inverse=True)
    states, is_kept = np.full((len(distinct), 6), np.nan), is_all_built_in(model)
    nothing: Any = states, np.int32(Status.OK), np.int32(0), np.zeros(())
    ending = Solution(*nothing)
    for leg in np.flatnonzero(distinct < 0)[::-1], np.flatnonzero(~(distinct < 0)):
        start, now = np.asarray(state, float), 0.0
        for first in range(0, len(leg), _ROOM):  # Each part starts where the last one ended.
            rows = leg[first : first + _ROOM]
            later = shifted(model, now) if now else model
            part = _propagated(start, padded(distinct[rows] - now, _ROOM), later, is_kept=is_kept)
            states[rows] = part.states[: len(rows)]
            if part.status != Status.OK or ending.status == Status.OK:
                ending = replaced(part, steps=ending.steps + part.steps, t_stop=now + part.t_stop)
            if part.status != Status.OK:
                break
            start, now = states[rows[-1]], distinct[rows[-1]]
    return replaced(ending, states=states[places])

"""Mean orbits over any span, in windows of a few years that share one compiled program and their tables."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfg import forces
from jaxfg._runtime import HostProgram, padded
from jaxfg._tracing import replaced, standard_promotion
from jaxfg.averaging import REENTRY, mean_solution, mean_state
from jaxfg.bodies import Elements, earth, from_elements, to_elements
from jaxfg.frames import DAY, Epoch, environment_tables
from jaxfg.propagation import MAX_STEPS, Status
from jaxfg.workflows.lifetime._futures import Suns

BODY = earth(9)  # The odd zonals up to this one set a low orbit's eccentricity within a few hundred metres.
RADIUS = float(BODY.radius)
_WINDOW = 2000 * DAY  # Its tables are just short of a power of two.
_BEFORE = 100 * DAY  # The first window starts so long before the epoch, for a fit to a history.
ROOM = 128  # Times in a window.


def _propagated(elements: Elements, start: Any, times: Any, model: forces.ForceModel) -> Any:
    state = from_elements(elements, BODY.mu)
    return mean_solution(state, times - start, model.shifted(start), BODY.radius + REENTRY, MAX_STEPS)


@standard_promotion
def _mean_elements(state: Any, pole: Any) -> Elements:
    return to_elements(mean_state(state, BODY, pole), BODY.mu)


_propagation = HostProgram(_propagated)
_conversion = HostProgram(lambda rows: jax.vmap(_mean_elements)(*rows))


def mean_elements(states: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """`(N, 6)` rows of `Elements`, from GCRF states and the poles of their dates."""
    return np.column_stack(_conversion.by_rows((states, poles), ROOM, is_kept=True))


class Areas(NamedTuple):
    """Cd A / m and Cr A / m, in m^2/kg."""

    drag: float
    radiation: float


class Decay(NamedTuple):
    """The `(T,)` semi-major axes and eccentricities, which are NaN after the time `t_stop` of a failure."""

    a: np.ndarray
    e: np.ndarray
    status: int
    t_stop: float


class Sky:
    """The Sun, the Moon and the air of each future, in seconds from `epoch`. Tables are made when they are needed."""

    def __init__(self, epoch: Epoch, suns: Suns) -> None:
        self.epoch, self.suns = epoch, suns
        self._plain = forces.ForceModel(epoch, body=earth(0), span=0.0)._traced(float)
        self._tables: dict[int, Any] = {}
        self._air: dict[tuple[int, int], forces.Thermosphere] = {}

    def _model(self, future: int, window: int, areas: Areas) -> forces.ForceModel:
        span = window * _WINDOW - _BEFORE, (window + 1) * _WINDOW - _BEFORE
        if window not in self._tables:
            self._tables[window] = environment_tables(self.epoch, *span)
        if (future, window) not in self._air:
            self._air[future, window] = forces.Thermosphere(self.epoch, self.suns.weather(future), span=span)
        # A sail's area may look like a bare coefficient, of which the constructors would warn.
        drag = replaced(forces.Drag(0.0, self._air[future, window]), area_to_mass=np.array(areas.drag))
        sunlight = replaced(forces.RadiationPressure(0.0), area_to_mass=np.array(areas.radiation))
        own = forces.Sun(), forces.Moon(), drag, sunlight
        return self._plain._with(
            body=BODY, forces=own, _tables=self._tables[window], _span=np.array(span), _tilts=True
        )

    def followed(
        self, elements: np.ndarray, start: float, times: np.ndarray, areas: Areas, future: int
    ) -> Decay:
        """From the `elements` at `start`, to `times` that lead away from it in one direction."""
        found, direction = np.full((2, len(times)), np.nan), 1 if times[-1] >= start else -1
        done, outcome = 0, (int(Status.OK), start)
        while done < len(times) and outcome[0] == Status.OK:
            window = math.floor((start + direction + _BEFORE) / _WINDOW)
            edge = (window + (direction > 0)) * _WINDOW - _BEFORE
            own = times[done : done + ROOM - 1]
            own = own[direction * own <= direction * edge]
            end = own[-1] if done + len(own) == len(times) or len(own) == ROOM - 1 else edge
            arguments = (
                Elements(*elements),
                start,
                padded(np.append(own, end), ROOM),
                self._model(future, window, areas),
            )
            part = _propagation(*arguments, is_kept=True)
            found[:, done : done + len(own)] = part.a[: len(own)], part.e[: len(own)]
            done, outcome = done + len(own), (int(part.status), start + float(part.t_stop))
            a, e, *angles = (x[-1] for x in (part.a, part.e, part.i, part.raan, part.argp))
            elements, start = np.array([a * (1 - e * e), e, *angles, 0.0]), end
        return Decay(found[0], found[1], *outcome)

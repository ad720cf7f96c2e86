"""The mean rates of an orbit under a model's forces, each kind averaged in the way that suits it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfg import forces
from jaxfg._tracing import replaced
from jaxfg.averaging._revolution import NODES, Revolution, changes_a_radian, length, seconds_a_radian
from jaxfg.bodies import Body
from jaxfg.forces import ForceModel
from jaxfg.propagation import Sides, perturbation

# The nodes resolve so many. Higher ones move a frozen orbit's perigee by a few hundred metres.
_HIGHEST_ZONAL = 30
# Nodes. Costly forces are taken at one block of them on a circle, and at all on a narrow ellipse.
_BLOCK = 16
_ECCENTRICITIES = np.array([0.04, 0.15])  # Above each, the blocks double.
_SHARES = (
    7 * np.arange(_BLOCK) % _BLOCK
) / _BLOCK  # Of a window of time. Neighbours in longitude lie far apart.


class Rates(NamedTuple):
    """All but the `states` of the revolution are `(2, 3)`, as an orbit is.

    Attributes:
        unknown: The part of the `total` that comes from forces whose pace in time is not known.
        gross: The mean size of what all but the zonals and the drag do at each point, before any of it cancels.
        unknown_gross: That of the unknown forces alone.
    """

    total: Array
    unknown: Array
    gross: Array
    unknown_gross: Array
    to_time_mean: Array
    states: Array


class Window(NamedTuple):
    """An evaluation's time `t`, and the `length` of time from `start` whose weather it stands for.

    `turn` counts the evaluations of a step, and `jitter` is a share that differs between steps. The unknown forces are
    taken `aside` from `t` by so many seconds.
    """

    t: Array
    start: Array
    length: Array
    turn: Array
    jitter: Array
    aside: Array


class AveragedModel:
    """A traced model, with its forces sorted.

    Attributes:
        body: With the zonals of any field. The Earth's other harmonics average away, unless they resonate.
        tesserals: Such a field.
        weather: Drag. Its points are spread over time, so that the weather of every day counts.
        steady: Built-in forces that change with the Sun and the Moon, and so are taken at one time.
        unknown: Users' forces, and fields that turn slowly or as the user says. Error control watches them.
    """

    def __init__(self, model: ForceModel) -> None:
        self.model, self.body, self.tesserals = model, model.body, None
        self.is_tilted, self.nodes = model._has_tilted_zonals(), NODES
        kinds: dict[str, list[Any]] = {"weather": [], "steady": [], "unknown": []}
        for force in model.forces:
            if isinstance(force, forces.Geopotential) and force.rotation is None and model.centre == "Earth":
                self.body, self.is_tilted = _with_zonals(model.body, force), True
                self.tesserals = force if force.cosines.shape[1] > 1 and force._degree > 1 else None
            elif isinstance(force, forces.Tides):
                kinds["steady"] += force._elastic_part()
            else:
                kinds[_kind_of(force)].append(force)
                if isinstance(force, forces.Geopotential):
                    self.nodes *= -(-(2 * force._degree + 4) // NODES)
        self.body = replaced(self.body, zonals=self.body.zonals[: _HIGHEST_ZONAL - 1])
        parts = (model._with(forces=tuple(own), _tilts=False)._prepared() for own in kinds.values())
        self.weather, self.steady, self.unknown = parts

    def revolution(self, orbit: Array, start: Array, t: Array) -> tuple[Revolution, Array | None]:
        """With the pole of date, if that is not the z axis."""
        pole = self.model._environment(t[None]).to_fixed[0, 2] if self.is_tilted else None
        return Revolution.of(orbit, start, self.body, pole, self.nodes), pole

    def rates(self, orbit: Array, start: Array, window: Window, within: Array) -> Rates:
        """`start` is the direction of the first point, and `within` a time between the same two jumps of the forces."""
        (revolution, pole), mu = self.revolution(orbit, start, window.t), self.body.mu
        states, zero = revolution.states, jnp.zeros((2, 3))
        zonal = changes_a_radian(states, self.body._gravity(states[:, :3], central=0.0, pole=pole), mu)
        unknown = zero[None]
        if self.unknown.forces:
            unknown = changes_a_radian(
                states, _at_one_time(self.unknown, window.t + window.aside, states, within), mu
            )
        others, gross = zero, zero
        if self.weather.forces or self.steady.forces:
            others, gross = self._by_blocks(states, length(orbit[1]), window, within)
        rate = 1 / jnp.mean(seconds_a_radian(states))
        own, own_gross = rate * unknown.mean(axis=0), rate * abs(unknown).mean(axis=0)
        total = rate * (zonal.mean(axis=0) + others) + own
        return Rates(total, own, rate * gross + own_gross, own_gross, revolution.to_time_mean, states)

    def _by_blocks(self, states: Array, e: Array, window: Window, within: Array) -> tuple[Array, Array]:
        """The mean change in a radian by the built-in forces, and the gross one by the steady ones."""
        interleaved, count = states.reshape(_BLOCK, -1, 6), 2 ** jnp.sum(e > _ECCENTRICITIES)
        stride = interleaved.shape[1] // 4

        def add(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            # Over the four turns of a step, every point is taken equally often.
            index = (window.turn + number * (4 // count)) % 4
            some = lax.dynamic_index_in_dim(interleaved, index * stride, 1, keepdims=False)
            steady = drag = jnp.zeros((_BLOCK, 3))
            if self.steady.forces:
                steady = _at_one_time(self.steady, window.t, some, within)
            if self.weather.forces:
                times = window.start + window.length * ((_SHARES + window.jitter + 0.377 * number) % 1)
                sides = _sides(self.weather, within)
                drag = jax.vmap(lambda t, state: perturbation(self.weather, t, state, sides))(times, some)
            both, own = (changes_a_radian(some, x, self.body.mu) for x in (steady + drag, steady))
            return sums[0] + both.mean(axis=0) / count, sums[1] + abs(own).mean(axis=0) / count

        return lax.fori_loop(0, count, add, (jnp.zeros((2, 3)), jnp.zeros((2, 3))))


def _kind_of(force: Any) -> str:
    inner = forces.innermost(force)
    if isinstance(inner, forces.UserForce | forces.ThirdBody | forces.Geopotential):
        return "unknown"
    has_drag = isinstance(inner, forces.Drag) or (isinstance(inner, forces.Plates) and inner.drag is not None)
    return "weather" if has_drag else "steady"


def _with_zonals(body: Body, field: forces.Geopotential) -> Body:
    degrees = np.arange(2, field._degree + 1)
    scales = field.mu / body.mu * (field.radius / body.radius) ** degrees
    return replaced(body, zonals=-np.sqrt(2 * degrees + 1) * field.cosines[2:, 0] * scales)


def _sides(model: ForceModel, t: Array) -> Sides:
    return Sides((model._jump_times() <= t).astype(t.dtype), jnp.zeros(0))


def _at_one_time(model: ForceModel, t: Array, states: Array, within: Array) -> Array:
    environment = jax.tree.map(lambda x: jnp.repeat(x, len(states), axis=0), model._environment(t[None]))
    field, others = model._accelerations(environment, states, _sides(model, within))
    return field + others

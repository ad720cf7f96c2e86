"""One step of a mean orbit, by the classical Runge-Kutta method in axes that precess as J2 turns the orbit.

In those axes the rates are small, so that a step can be days long.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfg._backend import cos_sin
from jaxfg.averaging._rates import AveragedModel, Rates, Window
from jaxfg.averaging._revolution import length
from jaxfg.bodies import Body

_POLE = np.array([0.0, 0.0, 1.0])
# For each stage: its share of the step, the start and the length of the window of time that its weight stands for, and
# the side to which its unknown forces are moved in time. At even times alone, a fast force could look like a slow one.
_STAGES = np.array(
    [[0, 0, 1 / 6, 0], [1 / 2, 1 / 6, 1 / 3, -1], [1 / 2, 1 / 2, 1 / 3, 1], [1, 5 / 6, 1 / 6, 0]]
)
_ASIDE = 0.03  # The least share of the step by which they are moved, and half of the most.
# s. The first and last stages take them so far within the step, since a user's force may jump at either end.
_INSIDE = 1e-2
# From the stages to the first three powers of the share of the step.
_DENSE = np.array([[1, 0, 0, 0], [-3 / 2, 1, 1, -1 / 2], [2 / 3, -2 / 3, -2 / 3, 2 / 3]])
_GOLDEN = (5**0.5 - 1) / 2


class Shape(NamedTuple):
    """Those of an orbit, in km and radians a second."""

    axis: Array
    perigee: Array
    motion: Array

    @classmethod
    def of(cls, orbit: Array, mu: Array) -> "Shape":
        p, e = jnp.sum(orbit[0] ** 2) / mu, length(orbit[1])
        axis = p / (1 - e * e)
        return cls(axis, p / (1 + e), jnp.sqrt(mu / axis**3))


def _turned(vectors: Array, axis: Array, angle: Array) -> Array:
    cosine, sine = cos_sin(angle)
    along = jnp.sum(vectors * axis, axis=-1, keepdims=True) * axis
    return along + (vectors - along) * cosine + jnp.cross(axis, vectors) * sine


class Precession(NamedTuple):
    """The rates of the `node` about the pole, and of the `perigee` about the `normal`. Any would do."""

    node: Array
    perigee: Array
    normal: Array

    @classmethod
    def of(cls, orbit: Array, body: Body) -> "Precession":
        normal, p = orbit[0] / length(orbit[0]), jnp.sum(orbit[0] ** 2) / body.mu
        rate = 0.75 * jnp.sum(body.zonals[:1]) * (body.radius / p) ** 2 * Shape.of(orbit, body.mu).motion
        return lax.stop_gradient(cls(-2 * rate * normal[2], rate * (5 * normal[2] ** 2 - 1), normal))

    def forward(self, orbit: Array, elapsed: Array) -> Array:
        """From the precessing axes to the inertial ones."""
        in_plane = jnp.stack([orbit[0], _turned(orbit[1], self.normal, self.perigee * elapsed)])
        return _turned(in_plane, jnp.asarray(_POLE), self.node * elapsed)

    def back(self, orbit: Array, elapsed: Array) -> Array:
        in_plane = _turned(orbit, jnp.asarray(_POLE), -self.node * elapsed)
        return jnp.stack([in_plane[0], _turned(in_plane[1], self.normal, -self.perigee * elapsed)])

    def own_rates(self, orbit: Array, rates: Array, elapsed: Array) -> Array:
        """In the precessing axes, from the inertial `rates` of an `orbit` that is given in them."""
        inertial = self.forward(orbit, elapsed)
        own = self.back(rates - self.node * jnp.cross(_POLE, inertial), elapsed)
        return jnp.stack([own[0], own[1] - self.perigee * jnp.cross(self.normal, orbit[1])])


class Step(NamedTuple):
    """`h` seconds from the orbit `start`. The `stages` have a leading axis of four, and so have their `slopes`."""

    start: Array
    h: Array
    precession: Precession
    slopes: Array
    stages: Rates
    aside: Array

    @classmethod
    def of(cls, model: AveragedModel, t: Array, orbit: Array, h: Array, number: Array) -> "Step":
        """The points of each step start at another longitude and time, so that no error of theirs builds up."""
        precession, jitter = Precession.of(orbit, model.body), number * _GOLDEN % 1
        other_jitter = number * 2**0.5 % 1
        aside = _ASIDE * (1 + other_jitter)
        start = _turned(in_plane(precession.normal), precession.normal, 2 * np.pi * jitter)

        def stage(slope: Array, row: Any) -> tuple[Array, tuple[Array, Rates]]:
            (share, begins, lasts, side), turn = row
            elapsed = share * h
            moved = side * aside * h + jnp.clip(h / 2 - elapsed, -_INSIDE, _INSIDE)
            window = Window(t + elapsed, t + begins * h, lasts * h, turn, other_jitter, moved)
            now = orbit + elapsed * slope
            first = _turned(start, jnp.asarray(_POLE), precession.node * elapsed)
            rates = model.rates(precession.forward(now, elapsed), first, window, t + h / 2)
            slope = precession.own_rates(now, rates.total, elapsed)
            return slope, (slope, rates._replace(to_time_mean=precession.back(rates.to_time_mean, elapsed)))

        slopes, stages = lax.scan(stage, jnp.zeros((2, 3)), (_STAGES, np.array([1, 0, 2, 3])))[1]
        return cls(orbit, h, precession, slopes, stages, aside)

    def own(self, share: Array) -> Array:
        """The orbit at a share of the step, in the precessing axes."""
        weights = share * (_DENSE[0] + share * (_DENSE[1] + share * _DENSE[2]))
        return self.start + self.h * jnp.sum(weights[:, None, None] * self.slopes, axis=0)

    @property
    def end(self) -> Array:
        momentum, eccentricity = self.precession.forward(self.own(jnp.ones(())), self.h)
        return jnp.stack(
            [momentum, eccentricity - momentum * (momentum @ eccentricity) / (momentum @ momentum)]
        )

    def time_mean(self, share: Array) -> Array:
        """The orbit as `to_mean_elements` has it."""
        first, last = self.stages.to_time_mean[0], self.stages.to_time_mean[-1]
        return self.precession.forward(self.own(share) + first + share * (last - first), share * self.h)


def in_plane(normal: Array) -> Array:
    """Some unit vector that is normal to this one."""
    across = jnp.cross(normal, jnp.where(abs(normal[2]) < 0.9, _POLE, _POLE[::-1]))
    return across / length(across)

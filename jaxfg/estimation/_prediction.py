"""The filter's time update: the estimate, its transition matrix, and the noise that the motion gathers.

Noise that enters at a time s reaches the end through the transition matrix from s. So the covariance
is an integral along the orbit, which is taken by Gauss's rule in pieces of about a radian.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfg._autodiff import value_and_jacobian
from jaxfg._backend import PLAIN
from jaxfg.frames import orbit_axes
from jaxfg.propagation import choose

_NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(6)) + np.array([[1], [0]])) / 2
# A loop of fixed length can be differentiated in reverse. This many rounds of this many pieces are on offer.
_TURNS = 32
_LONGEST_PIECE = 6.0  # Radians. A gap that needs longer ones, two months in low orbit, gives NaN.

# From an estimate, its time, and `(T,)` seconds after that, to `(T, N)` estimates.
Motion = Callable[[Array, Array, Array], Array]


class Noise(NamedTuple):
    """Spectral densities: one of the acceleration or three in RTN axes, and those of the other unknowns."""

    acceleration: Array
    others: Array

    def density(self, x: Array) -> Array:
        """`(N, N)`, at the estimate `x`."""
        axes = orbit_axes(x[:6]) if self.acceleration.ndim else jnp.eye(3)
        walks = jnp.eye(len(x) - 6) * self.others
        return jax.scipy.linalg.block_diag(jnp.zeros((3, 3)), (axes.T * self.acceleration) @ axes, walks)


class Update(NamedTuple):
    t: Array
    x: Array
    matrix: Array
    covariance: Array
    """What the noise has added."""


def updated(motion: Motion, noise: Noise | None, mu: Array, x: Array, start: Array, end: Array) -> Update:
    """The estimate `x` of time `start`, carried to `end`."""
    nothing = jnp.zeros((len(x), len(x)))
    if noise is None:
        moved, matrices = value_and_jacobian(lambda x: motion(x, start, (end - start)[None]), x)
        return Update(end, moved[0], matrices[0], nothing)

    def piece(now: Update, number: Array) -> Update:
        left, radian = end - now.t, jnp.sqrt(jnp.linalg.norm(now.x[:3]) ** 3 / mu)
        longest = lax.stop_gradient(jnp.maximum(radian, abs(left) / (_TURNS**2 - number)))
        is_last = ~(abs(left) > longest)
        length = jnp.where(is_last, left, jnp.sign(left) * longest)
        length *= jnp.where(longest > _LONGEST_PIECE * radian, jnp.nan, 1)
        moved, matrices = value_and_jacobian(lambda x: motion(x, now.t, np.append(_NODES, 1) * length), now.x)
        whole, densities = matrices[-1], jax.vmap(noise.density)(moved[:-1])
        onward = jnp.linalg.solve(matrices[:-1].mT, jnp.broadcast_to(whole.T, densities.shape)).mT
        added = abs(length) * jnp.tensordot(_WEIGHTS, onward @ densities @ onward.mT, 1)
        t = jnp.where(is_last, end, now.t + length)
        later = Update(t, moved[-1], whole @ now.matrix, whole @ now.covariance @ whole.T + added)
        return choose(is_due(now, number), later, now)

    def is_due(now: Update, number: Array) -> Array:
        return (now.t != end) | (number == 0)

    def turns(turn: Callable[[Update, Array], Update], now: Update, numbers: Array) -> Update:
        def if_due(now: Update, number: Array) -> tuple[Update, None]:
            return lax.cond(
                PLAIN.any_member(is_due(now, number)), turn, lambda now, _: now, now, number
            ), None

        return lax.scan(jax.checkpoint(if_due), now, numbers)[0]

    numbers, first = jnp.arange(_TURNS), Update(start, x, jnp.eye(len(x)), nothing)
    return turns(lambda now, number: turns(piece, now, number + numbers), first, _TURNS * numbers)

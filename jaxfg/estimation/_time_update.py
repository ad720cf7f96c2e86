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
from jax.scipy.linalg import block_diag

from jaxfg._backend import PLAIN
from jaxfg._tracing import choose
from jaxfg.estimation._orbits import states_and_partials
from jaxfg.estimation._problem import EstimationProblem
from jaxfg.estimation._unknowns import Unknowns
from jaxfg.frames import orbit_axes
from jaxfg.propagation import body_of

_NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(6)) + np.array([[1], [0]])) / 2
# A loop of fixed length can be differentiated in reverse. This many rounds of this many pieces are on offer.
_ROUNDS = 32
# In units of the usual piece. A gap that needs longer ones, two months in low orbit, gives NaN.
_LONGEST_PIECE = 6.0
_PIECES_A_TIME_CONSTANT = 5


class Noise(NamedTuple):
    """What the unknowns gather with time.

    Attributes:
        acceleration: The spectral density of a white acceleration: one for all axes, or three in RTN axes.
        densities: Those of the unknowns after the states.
        rates: For those, the inverses of the time constants with which they return to their first guesses, or None.
    """

    acceleration: Array
    densities: Array
    rates: Array | None


class Update(NamedTuple):
    """The estimate `x` at time `t`, its transition `matrix`, and the `covariance` that the noise has added."""

    t: Array
    x: Array
    matrix: Array
    covariance: Array


def _mean_decay(exponent: Array) -> Array:
    """The mean of exp(-s) for s from 0 to `exponent`."""
    is_small = exponent < 1e-8
    return jnp.where(is_small, 1 - exponent / 2, -jnp.expm1(-exponent) / jnp.where(is_small, 1, exponent))


class Dynamics(NamedTuple):
    """How the unknowns of `problem` change with time. The moving ones, the states and the parameters, come first."""

    problem: EstimationProblem
    unknowns: Unknowns
    noise: Noise | None

    @property
    def _states(self) -> int:
        """With their extra variables."""
        return self.unknowns.carried

    @property
    def _moving(self) -> int:
        return sum(part.size for part in self.unknowns.dynamic)

    def updated(self, x: Array, start: Array, end: Array) -> Update:
        """The estimate `x` of time `start`, carried to `end`."""
        moving, others = jnp.split(x, [self._moving])
        first = Update(start, moving, jnp.eye(len(moving)), jnp.zeros((len(moving), len(moving))))
        if self.noise is None:
            values, matrices = self._motion(moving, start, (end - start)[None])
            later, decay, variances = (
                Update(end, values[0], matrices[0], first.covariance),
                1 + 0 * others,
                0 * others,
            )
        else:
            later, own = self._in_pieces(first, end), slice(self._moving - self._states, None)
            exponents = 0 * others if self.noise.rates is None else self.noise.rates[own] * abs(end - start)
            decay, guesses = jnp.exp(-exponents), self.unknowns.of(self.problem)[self._moving :]
            variances = self.noise.densities[own] * abs(end - start) * _mean_decay(2 * exponents)
            others = others + (guesses - others) * (1 - decay)
        return Update(
            end,
            jnp.concatenate([later.x, others]),
            block_diag(later.matrix, jnp.diag(decay)),
            block_diag(later.covariance, jnp.diag(variances)),
        )

    def _motion(self, x: Array, t: Array, elapsed: Array) -> tuple[Array, Array]:
        """The `(T, n)` moving unknowns at `(T,)` seconds after `t`, and their transition matrices."""
        guesses, count, size = self.unknowns.of(self.problem), self.problem.count, len(x)
        means, parameters = guesses[self._states : size], x[self._states :]
        decays, mean_decay = jnp.ones((len(elapsed), len(means))), jnp.ones(len(means))
        if self.noise is not None and self.noise.rates is not None:
            # A force has one value of its parameter throughout a piece: the mean.
            exponents = abs(elapsed[:, None]) * self.noise.rates[: len(means)]
            decays, mean_decay = jnp.exp(-exponents), _mean_decay(exponents[-1])
        effective = parameters + (means - parameters) * (1 - mean_decay)
        now = self.unknowns.put(jnp.concatenate([x[: self._states], effective, guesses[size:]]), self.problem)
        times = jnp.broadcast_to(t + elapsed, (count, len(elapsed)))
        states, partials = states_and_partials(now._replace(starts=jnp.full(count, t)), self.unknowns, times)

        if count > 1:
            placement = (self.unknowns.orbit_columns()[..., None] == np.arange(size)).astype(float)
            partials = partials @ placement[:, None]
        width = states.shape[2]
        states, partials = (
            x.swapaxes(0, 1).reshape(len(elapsed), -1, *x.shape[3:]) for x in (states, partials)
        )
        if count > 1 and width > 6:  # Among the unknowns, all the states come before any extra variable.
            order = np.argsort(self.unknowns.orbit_columns()[:, :width].ravel())
            states, partials = states[:, order], partials[:, order]
        of_states = partials * jnp.append(jnp.ones(self._states), mean_decay)
        of_parameters = decays[..., None] * np.eye(size)[self._states :]
        values = [
            states,
            parameters + (means - parameters) * (1 - decays),
        ]
        return jnp.hstack(values), jnp.concatenate([of_states, of_parameters], axis=1)

    def _density(self, noise: Noise, x: Array) -> Array:
        """The `(n, n)` spectral density of the moving unknowns' noise."""

        def of_orbit(state: Array) -> Array:
            axes = orbit_axes(state) if noise.acceleration.ndim else jnp.eye(3)
            return block_diag(jnp.zeros((3, 3)), (axes.T * noise.acceleration) @ axes)

        size = self.problem.state.size
        blocks = jax.vmap(of_orbit)(x[:size].reshape(-1, 6))
        of_states = jnp.einsum("nij,nm->nimj", blocks, np.eye(len(blocks))).reshape(size, size)
        of_others = jnp.pad(noise.densities[: len(x) - self._states], (self._states - size, 0))
        return block_diag(of_states, jnp.diag(of_others))

    def _usual_piece(self, noise: Noise, x: Array) -> Array:
        """In seconds: a radian of the fastest orbit, and a small part of any force parameter's time constant."""
        radii = jnp.linalg.norm(x[: self.problem.state.size].reshape(-1, 6)[:, :3], axis=1)
        rate = jnp.max(jnp.sqrt(body_of(self.problem.model).mu / radii**3))
        if noise.rates is not None:
            rate = jnp.max(_PIECES_A_TIME_CONSTANT * noise.rates[: len(x) - self._states], initial=rate)
        return lax.stop_gradient(1 / rate)

    def _in_pieces(self, first: Update, end: Array) -> Update:
        noise = self.noise
        assert noise is not None

        def piece(now: Update, number: Array) -> Update:
            left, usual = end - now.t, self._usual_piece(noise, now.x)
            longest = lax.stop_gradient(jnp.maximum(usual, abs(left) / (_ROUNDS**2 - number)))
            is_last = ~(abs(left) > longest)
            length = jnp.where(is_last, left, jnp.sign(left) * longest)
            length *= jnp.where(longest > _LONGEST_PIECE * usual, jnp.nan, 1)
            values, matrices = self._motion(now.x, now.t, np.append(_NODES, 1) * length)
            whole, densities = matrices[-1], jax.vmap(lambda x: self._density(noise, x))(values[:-1])
            onward = jnp.linalg.solve(matrices[:-1].mT, jnp.broadcast_to(whole.T, densities.shape)).mT
            added = abs(length) * jnp.tensordot(_WEIGHTS, onward @ densities @ onward.mT, 1)
            t = jnp.where(is_last, end, now.t + length)
            later = Update(t, values[-1], whole @ now.matrix, whole @ now.covariance @ whole.T + added)
            return choose(is_due(now, number), later, now)

        def is_due(now: Update, number: Array) -> Array:
            # A lone orbit takes even a piece of no length, which gives its time a derivative. Links come many at once.
            return (now.t != end) | ((number == 0) & (self.problem.count == 1))

        def loop(body: Callable[[Update, Array], Update], now: Update, numbers: Array) -> Update:
            def if_due(now: Update, number: Array) -> tuple[Update, None]:
                return lax.cond(
                    PLAIN.any_member(is_due(now, number)), body, lambda now, _: now, now, number
                ), None

            return lax.scan(jax.checkpoint(if_due), now, numbers)[0]

        numbers = jnp.arange(_ROUNDS)
        return loop(lambda now, number: loop(piece, now, number + numbers), first, _ROUNDS * numbers)

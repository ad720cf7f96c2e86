"""Steps under a full force model: the exact series, plus the small forces sampled along it.

The deviation d from the series obeys d'' = small + a(r + d) - a(r), where a is the body's own
gravity. It is solved by collocation at Gauss nodes, and added to the step's polynomial.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Legendre, Polynomial, legendre

from jaxfg._compiler import Layout
from jaxfg.propagation._exact import ExactSteps
from jaxfg.propagation._model import Perturbed, breaks_behind, cut_at_break
from jaxfg.propagation._pytrees import frozen
from jaxfg.propagation._stepper import Node, Piece, Stepper, choose, exact_step, finish, states_at

_NODES = 12
_PASSES = 2  # Evaluations of the small forces a node: along the series, then along the true path.
_SWEEPS = 4  # Picard sweeps after each, which need only the body's gravity.
_SHORTEST = 1e-9  # In units of 1 / rate. A step this short is accepted whatever its error.
_GRID = 16


def _collocation() -> tuple[np.ndarray, ...]:
    """Nodes on [0, 1]; values there to Legendre terms; and those to d, d' and the powers of d."""
    x, weights = legendre.leggauss(_NODES)
    to_terms = legendre.legvander(x, _NODES - 1).T * weights * (np.arange(_NODES)[:, None] + 0.5)
    nodes = (x + 1) / 2
    twice = [Legendre.basis(n, [0, 1]).integ(2, lbnd=0) for n in range(_NODES)]
    position = np.array([d(nodes) for d in twice]).T @ to_terms
    velocity = np.array([d.deriv()(nodes) for d in twice]).T @ to_terms
    powers = np.zeros((_NODES + 2, _NODES))
    for n, d in enumerate(twice):
        powers[2 : n + 3, n] = d.convert(kind=Polynomial).coef[2:]
    return nodes, to_terms, position, velocity, powers


_COLLOCATION = _collocation()


def _apply(matrix: Array, rows: Array) -> Array:
    # Too small for a library call, and a GPU would round a float32 matrix product further.
    return jnp.sum(matrix[:, :, None] * rows, axis=1)


class PerturbedSteps(Stepper):
    """The memory is the proposed step length, and which breaks are behind."""

    cheap = False

    def __init__(self, model: Perturbed, tol: Array, order: int) -> None:
        self.model = model._prepared()
        # The series has no energy to hold it here, so it is kept to a finer tolerance.
        self.series = ExactSteps(model.body, tol / 64, order, Layout.PLAIN)
        self.tol = jnp.maximum(lax.stop_gradient(tol), jnp.finfo(tol.dtype).eps)
        self.degree, self.valid = max(order, _NODES + 1), (tol > 0) & (tol < 1)

    def start(self, state: Array, direction: Array) -> Node:
        r = lax.stop_gradient(jnp.linalg.norm(state[:3]))
        first = lax.stop_gradient(0.2 * jnp.sqrt(r**3 / self.model.body.mu))
        return super().start(state, direction)._replace(memory=(first, breaks_behind(self.model, direction)))

    def step(self, node: Node, direction: Array) -> Piece:
        proposal, after = node.memory
        expansion, series, longest = self.series.expand(node.r, node.v)
        rate = expansion.rate
        natural = lax.stop_gradient(direction * jnp.minimum(longest, proposal))
        h = _until_switch(*frozen((self.model, node.t, series, rate, natural)))
        cut = cut_at_break(self.model, node.t, lax.stop_gradient(exact_step(node.t, h)), after)
        span = cut.span

        deviation, error = self._deviation(node.t, series, rate, span, after)
        error /= self.tol * lax.stop_gradient(expansion.length)
        accept = (error <= 2) | ~(abs(span) * rate > _SHORTEST)
        factor = jnp.clip(jnp.nan_to_num(0.9 * error**-0.1, nan=0.0), 0.2, 2.0)
        # A step that an edge cut short says nothing against the longer one that was proposed.
        keep = accept & (abs(span) < 0.99 * abs(natural)) & (factor > 1)
        proposal = lax.stop_gradient(jnp.where(keep, proposal, abs(span) * factor))

        scales = jnp.cumprod(jnp.full(len(series), rate * span).at[0].set(1))
        parts = series * scales[:, None], jnp.where(accept, deviation, 0)
        total = sum(jnp.pad(part, ((0, self.degree + 1 - len(part)), (0, 0))) for part in parts)
        piece = finish(node, total, 1 / span, cut.h, (proposal, cut.after))
        return piece._replace(end=choose(accept, piece.end, node._replace(memory=(proposal, after))))

    def _deviation(self, t: Array, series: Array, rate: Array, span: Array, after: Array) -> Any:
        """The powers of d in t / span, and an estimate of the step's error in km."""
        nodes, to_terms, position, velocity, powers = (jnp.asarray(a, span.dtype) for a in _COLLOCATION)
        model, path = self.model, states_at(series, rate, nodes * span)
        surroundings = jax.vmap(model._surroundings)(t + nodes * span)
        gravity = model.body.acceleration(t, path)

        def moved(pull: Array) -> Array:
            return path + jnp.hstack([_apply(position, pull) * span**2, _apply(velocity, pull) * span])

        def evaluate(pull: Array, _: None) -> tuple[Array, Array]:
            small = jax.vmap(model._perturbation, (0, 0, None))(surroundings, moved(pull), after)

            def sweep(_: int, pull: Array) -> Array:
                return small + (model.body.acceleration(t, moved(pull)) - gravity)

            return lax.fori_loop(0, _SWEEPS, sweep, pull), small

        pull, samples = lax.scan(evaluate, jnp.zeros_like(gravity), length=_PASSES)
        terms = _apply(to_terms, pull)
        error = _error(*lax.stop_gradient((terms, samples, gravity, abs(span), rate)))
        return _apply(powers, terms) * span**2, error


def _error(terms: Array, samples: Array, gravity: Array, span: Array, rate: Array) -> Array:
    """The largest of three errors. One in velocity counts as the distance it makes in 1 / rate."""
    info = jnp.finfo(span.dtype)
    sizes = jnp.linalg.norm(terms, axis=1)
    tail = jnp.maximum(jnp.sum(sizes[-2:]) - 30 * info.eps * jnp.max(abs(gravity)), 0)
    inside = span**2 * tail / 20000
    # The end of the step is exact to twice the degree, so the terms' decay is extrapolated.
    decay = jnp.minimum(tail / (jnp.sum(sizes[_NODES // 2 - 2 : _NODES // 2]) + info.tiny), 1)
    at_end = span / rate * tail * decay**2 / 20
    # A third pass would change the forces in the ratio that the second did.
    change = jnp.max(abs(samples[-1] - samples[-2]))
    unconverged = span / rate * change * (change / (jnp.max(abs(samples)) + info.tiny))
    return jnp.maximum(jnp.maximum(inside, at_end), unconverged)


def _until_switch(model: Perturbed, t: Array, series: Array, rate: Array, h: Array) -> Array:
    """`h`, or the time to the first change of sign of a switch within it."""
    if not jax.eval_shape(model._switches, t, jnp.zeros(6, t.dtype)).size:
        return h
    fractions = jnp.linspace(0, 1, _GRID, dtype=h.dtype)

    def zoom(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, _end = carry
        grid = low + (high - low) * fractions
        values = jax.vmap(model._switches)(t + grid, states_at(series, rate, grid))
        before, beyond = values[:-1], values[1:]
        changes = (before > 0) != (beyond > 0)
        places = jnp.where(changes, before / (before - beyond) + jnp.arange(_GRID - 1)[:, None], jnp.inf)
        place = jnp.min(places)
        index = jnp.minimum(place, _GRID - 2).astype(jnp.int32)
        root = low + (high - low) * place / (_GRID - 1)
        return choose(jnp.isfinite(place), (grid[index], grid[index + 1], root), carry)

    # The search starts a little way in, past the edge at which the last step may have ended.
    skip = jnp.sign(h) * jnp.minimum(abs(h) / 4, 2e-4 / rate)
    return lax.fori_loop(0, 2, zoom, (skip, h, h))[2]

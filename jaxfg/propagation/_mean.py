"""Mean elements, by averaging the propagated orbit.

Triangular weights over two revolutions remove what repeats in one, to second order in any error of the
period, and leave what grows steadily as it is in the middle.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg._interface import checks, hints
from jaxfg._runtime import working_dtype
from jaxfg._tracing import implicit_root, pytrees, solve_dense, standard_promotion
from jaxfg.bodies import Elements, from_elements, from_equinoctial, to_elements, to_equinoctial
from jaxfg.frames import orbit_axes
from jaxfg.propagation._call import checked_model
from jaxfg.propagation._propagate import EARTH, EXACT, propagate
from jaxfg.propagation.stepping import Method, Model, body_of

_SAMPLES = 256  # In a revolution. They resolve the perigee of an orbit with e up to about 0.9.
_TURNS = np.arange(1 - _SAMPLES, _SAMPLES) / _SAMPLES
_WEIGHTS = (1 - abs(_TURNS)) / _SAMPLES
_MOST_ITERATIONS = 30
_SETTLED, _GOOD_ENOUGH = 1e-12, 1e-9  # Of the radius and of the speed.


@standard_promotion
def to_mean_elements(state: ArrayLike, model: Model = EARTH, *, method: Method = EXACT) -> Elements:
    """The mean elements `(...)` of osculating states `(..., 6)`.

    They are the average of the osculating equinoctial elements along the orbit under `model`, from one
    revolution before the state to one after it, with triangular weights. So short-period terms are removed,
    and long-period and secular ones stay, as do a field's daily terms. `nu` is the true anomaly of the mean
    orbit. They are not the mean elements of a TLE, which only SGP4 can read. An orbit that is not bound gives NaN.
    """
    model, state = checked_model(model), checks.vectors("state", state, 6)
    hints.check_state(state, body_of(model).mu, body_of(model).radius)
    mean = _converted(state.astype(working_dtype()), model, method, False)
    return to_elements(_checked(mean, state), body_of(model).mu)


@standard_promotion
def from_mean_elements(elements: Elements, model: Model = EARTH, *, method: Method = EXACT) -> Array:
    """The osculating states `(..., 6)` whose `to_mean_elements` these are. An orbit that is not bound gives NaN."""
    model = checked_model(model)
    mean = from_elements(elements, body_of(model).mu)
    return _checked(_converted(mean, model, method, True), mean)


def _checked(states: Array, given: Array) -> Array:
    known = hints.known(states)
    if known is not None and (
        count := int(np.sum(np.isnan(known[..., 0]) & np.isfinite(given).all(axis=-1)))
    ):
        hints.warn(
            f"{count} of these orbits have no mean elements, and get NaN. An orbit must be bound, and the "
            "model must cover one revolution on either side of it."
        )
    return states


@eqx.filter_jit
def _converted(states: Array, model: Model, method: Method, is_inverse: bool) -> Array:
    convert = _osculating if is_inverse else _averaged
    return jnp.vectorize(lambda state: convert(state, model, method), signature="(6)->(6)")(states)


def _rotated(axes: Array, state: Array) -> Array:
    return (state.reshape(2, 3) @ axes.T).ravel()


def _averaged(state: Array, model: Model, method: Method) -> Array:
    """The state of the mean orbit. In the orbit's own axes no inclination is singular."""
    mu, axes = body_of(model).mu, orbit_axes(state)
    period = 2 * np.pi * jnp.sqrt(to_equinoctial(_rotated(axes, state), mu)[0] ** 3 / mu)
    path = propagate(state, _TURNS * period, model, method=method, min_radius=0.0).states
    elements = jax.vmap(lambda y: to_equinoctial(_rotated(axes, y), mu))(path)
    middle = elements[_SAMPLES - 1]
    changes = (elements - middle).at[:, 5].add(-2 * np.pi * _TURNS)
    changes = changes.at[:, 5].add(-2 * np.pi * jnp.round(changes[:, 5] / (2 * np.pi)))
    return _rotated(axes.T, from_equinoctial(middle + _WEIGHTS @ changes, mu))


def _osculating(mean: Array, model: Model, method: Method) -> Array:
    """The two states are close, so their difference is a correction that soon converges."""
    goal, fixed_model, fixed_method = pytrees.frozen((mean, model, method))
    mu, axes = body_of(fixed_model).mu, orbit_axes(goal)
    scale = jnp.repeat(jnp.linalg.norm(goal.reshape(2, 3), axis=1), 3)

    def elements(state: Array) -> Array:
        return to_equinoctial(_rotated(axes, state), mu)

    def corrected(carry: Any) -> Any:
        state, _, before, count = carry
        found = _averaged(state, fixed_model, fixed_method)
        better = elements(state) + elements(goal) - elements(found)
        return (
            _rotated(axes.T, from_equinoctial(better, mu)),
            before,
            jnp.max(abs(found - goal) / scale),
            count + 1,
        )

    def is_going(carry: Any) -> Array:
        _, before, miss, count = carry
        is_noise = (miss < _GOOD_ENOUGH) & (miss > before / 2)
        return (miss > _SETTLED) & ~is_noise & (count < _MOST_ITERATIONS)

    state, _, miss, _ = lax.while_loop(is_going, corrected, (goal, jnp.array(np.inf), jnp.array(np.inf), 0))
    root = jnp.where(miss < _GOOD_ENOUGH, state, jnp.nan)
    return implicit_root(lambda state: _averaged(state, model, method) - mean, root, solve_dense)

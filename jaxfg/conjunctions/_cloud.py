"""An orbit's uncertainty as a Gaussian in equinoctial elements, in which it bends with the orbit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfg.bodies import MU, from_equinoctial, to_equinoctial
from jaxfg.frames import orbit_axes


def _elements(state: Array, axes: Array) -> Array:
    """With the mean motion in place of the semi-major axis, so that two-body motion is linear in them."""
    elements = to_equinoctial((state.reshape(2, 3) @ axes.T).ravel(), jnp.asarray(MU))
    return elements.at[0].set(jnp.sqrt(MU / elements[0] ** 3))


class Cloud(NamedTuple):
    """The `mean` and the `covariance` of the elements, which refer to the orbit's own `axes` at time zero."""

    mean: Array
    covariance: Array
    axes: Array

    @classmethod
    def of(cls, state: Array, covariance: Array) -> "Cloud":
        axes = orbit_axes(state)
        slopes = jax.jacfwd(_elements)(state, axes)
        return cls(_elements(state, axes), slopes @ covariance @ slopes.T, axes)

    def state(self, elements: Array, t: Array) -> Array:
        """At time `t`, on the two-body orbit that has these elements at time zero."""
        motion = elements[0]
        later = jnp.stack([jnp.cbrt(MU / motion**2), *elements[1:5], elements[5] + motion * t])
        return (from_equinoctial(later, jnp.asarray(MU)).reshape(2, 3) @ self.axes).ravel()

    def linearised(self, elements: Array, t: Array) -> tuple[Array, Array]:
        """The mean state at `t`, and its partials by the elements, if the motion were linear about `elements`."""
        slopes, state = jax.jacfwd(lambda x: (self.state(x, t),) * 2, has_aux=True)(elements)
        return state + slopes @ (self.mean - elements), slopes

    def drawn(self, noise: Array) -> Array:
        """The `(N, 6)` states at time zero for `(N, 6)` standard normal numbers."""
        sigmas = jnp.sqrt(jnp.maximum(jnp.diag(self.covariance), 1e-60))
        sizes, directions = jnp.linalg.eigh(self.covariance / jnp.outer(sigmas, sigmas))
        root = sigmas[:, None] * directions * jnp.sqrt(jnp.maximum(sizes, 0))
        return jax.vmap(self.state, (0, None))(self.mean + noise @ root.T, jnp.zeros(()))


def half_window(clouds: Cloud, span: Array | None) -> Array:
    """The seconds on either side that belong to an encounter: by default, nearly to the opposite node."""
    return lax.stop_gradient(0.9 * jnp.pi / jnp.max(clouds.mean[:, 0])) if span is None else span

"""An orbit's uncertainty as a Gaussian in equinoctial elements, in which it bends with the orbit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfg._tracing import value_and_jacobian
from jaxfg.bodies import from_equinoctial, to_equinoctial
from jaxfg.frames import orbit_axes


def _elements(state: Array, axes: Array, mu: Array) -> Array:
    """With the mean motion in place of the semi-major axis, so that two-body motion is linear in them."""
    elements = to_equinoctial((state.reshape(2, 3) @ axes.T).ravel(), mu)
    return elements.at[0].set(jnp.sqrt(mu / elements[0] ** 3))


class EquinoctialGaussian(NamedTuple):
    """The `mean` and the `covariance` of the elements, which refer to the orbit's own `axes` at time zero."""

    mean: Array
    covariance: Array
    axes: Array
    mu: Array

    @classmethod
    def of(cls, state: Array, covariance: Array, mu: Array) -> "EquinoctialGaussian":
        axes = orbit_axes(state)
        elements, jacobian = value_and_jacobian(lambda state: _elements(state, axes, mu), state)
        return cls(elements, jacobian @ covariance @ jacobian.T, axes, mu)

    def state(self, elements: Array, t: Array) -> Array:
        """The state at time `t`, on the two-body orbit that has these elements at time zero."""
        motion = elements[0]
        later = jnp.stack([jnp.cbrt(self.mu / motion**2), *elements[1:5], elements[5] + motion * t])
        return (from_equinoctial(later, self.mu).reshape(2, 3) @ self.axes).ravel()

    def linearised(self, elements: Array, t: Array) -> tuple[Array, Array]:
        """The mean state at `t`, and its partials by the elements, if the motion were linear about `elements`."""
        state, jacobian = value_and_jacobian(lambda elements: self.state(elements, t), elements)
        return state + jacobian @ (self.mean - elements), jacobian

    def sample(self, noise: Array) -> Array:
        """The `(N, 6)` states at time zero for `(N, 6)` standard normal numbers."""
        # An element whose variance has cancelled to rounding error must not be scaled up by it.
        scales = jnp.ones(6).at[0].set(self.mean[0]) ** 2
        floor = 1e-10 * jnp.max(jnp.diag(self.covariance) / scales) * scales + 1e-60
        sigmas = jnp.sqrt(jnp.maximum(jnp.diag(self.covariance), floor))
        variances, directions = jnp.linalg.eigh(self.covariance / jnp.outer(sigmas, sigmas))
        root = sigmas[:, None] * directions * jnp.sqrt(jnp.maximum(variances, 0))
        return jax.vmap(self.state, (0, None))(self.mean + noise @ root.T, jnp.zeros(()))

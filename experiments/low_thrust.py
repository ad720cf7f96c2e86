"""Forces with variables of their own, and the quickest way from GTO to GEO at 6 N.

python -m experiments.low_thrust

The problem and the first guess are from Kepler.jl, of the control-toolbox project.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfg
from jaxfg import forces

EARTH = jaxfg.earth()
POINT_MASS = jaxfg.Body(EARTH.mu, EARTH.radius)
START, GEO = np.array([-46500, 0, 0, 0, -1.45297838, -0.17851316]), 42165.0
# The costates at the start, and the hours.
GTO_TO_GEO = np.array(
    [2.5066771e-5, 6.4721561e-8, -1.4306065e-7, 2.0712989e-3, 0.67680808, -0.11706581, 141.227]
)


class LeastTime(forces.Force):
    """Full thrust against the costates of the velocity, about a point mass. A seventh costate is the mass's."""

    thrust: float  # N
    exhaust: float  # km/s

    def __call__(self, now):
        of_velocity = now.extra["costates"][3:6]
        return -self.thrust / 1000 / (now.extra["mass"] * jnp.linalg.norm(of_velocity)) * of_velocity

    def rates(self, now):
        r, costates = now.state[:3], now.extra["costates"]
        of_position, of_velocity = costates[:3], costates[3:6]
        tidal = now.body.mu * (r @ r) ** -1.5
        rates = [tidal * (of_velocity - 3 * (r @ of_velocity) / (r @ r) * r), -of_position]
        if len(costates) > 6:
            rates.append((-self.thrust / 1000 * jnp.linalg.norm(of_velocity) / now.extra["mass"] ** 2)[None])
        return {"mass": -self.thrust / 1000 / self.exhaust, "costates": jnp.concatenate(rates)}


def misses(unknowns):
    """How far the end is from the conditions of an extremal, and the mass there."""
    model = jaxfg.ForceModel(None, [LeastTime(6.0, 19.561815)], body=POINT_MASS)
    end = jaxfg.propagate(START, 3600 * unknowns[6], model, extra={"mass": 1500.0, "costates": unknowns[:6]})
    (r, v), (of_r, of_v) = end.states.reshape(2, 3), end.extra["costates"].reshape(2, 3)
    momentum = jnp.cross(r, v)
    eccentricity = jnp.cross(v, momentum) / EARTH.mu - r / jnp.linalg.norm(r)
    shape = [momentum @ momentum / EARTH.mu / GEO - 1, *eccentricity[:2], *(momentum[:2] / momentum[2])]
    # The longitude is free, so its costate ends at zero. The costates' own length means nothing.
    longitude = (jnp.cross(r, of_r) + jnp.cross(v, of_v))[2]
    length = jnp.linalg.norm(unknowns[3:6]) - np.linalg.norm(GTO_TO_GEO[3:6])
    return jnp.array([*shape, longitude, length]), end.extra["mass"]


def transfer(guess):
    """The hours, the final mass and the iterations of Newton's method, with steps that are halved until they help."""
    value, partials = jax.jit(misses), jax.jit(jax.jacfwd(misses, has_aux=True))
    unknowns, iterations = np.array(guess), 0
    while (size := np.linalg.norm(miss := value(unknowns)[0])) > 1e-8 and iterations < 100:
        step = np.linalg.solve(partials(unknowns)[0], miss)
        trials = (unknowns - step / 2**halvings for halvings in range(30))
        unknowns = next(trial for trial in trials if np.linalg.norm(value(trial)[0]) < size)
        iterations += 1
    return unknowns[6], float(value(unknowns)[1]), iterations


if __name__ == "__main__":
    jaxfg.configure()
    signs = np.array([1, -1, 1, -1, 1, -1, 1])
    print("{:.4f} h, {:.3f} kg, {} iterations".format(*transfer(GTO_TO_GEO * (1 + 0.01 * signs))))

"""Whether the extended Kalman filter and its smoother are consistent across gaps of hours.

The truth gets white noise in RTN axes as a small impulse every 30 s, and the bias of its measurements
takes a random walk. There are four passes of five measurements, three to eight hours apart.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfg
from experiments.orbits import low_orbits
from jaxfg import estimation

DENSITY, WALK, SIGMA, SLICE = np.array([1e-16, 4e-16, 1e-15]), 1e-9, 0.005, 30.0
PRIOR = np.repeat([0.02, 2e-5, 0.01], [3, 3, 1])
SLICES = np.ravel(np.array([0, 360, 1320, 1900])[:, None] + 4 * np.arange(1, 6))
STATIONS = 6378 * np.array([[1.0, 0, 0], [0, 1, 0], [0, 0, 1], [-0.6, 0.8, 0], [0, -0.6, -0.8]] * 4)


def distance(state, station):
    return jnp.linalg.norm(state[:3] - station)


def trial(key, nominal):
    first, kicks, walk, noise = jax.random.split(key, 4)
    start = jnp.append(nominal, 0) + PRIOR * jax.random.normal(first, (7,))

    def fly(state, kick):
        middle = jaxfg.propagate(state, SLICE / 2, method=jaxfg.RK4(5.0)).states
        kicked = jaxfg.from_relative(jnp.concatenate([jnp.zeros(3), kick]), middle)
        return (jaxfg.propagate(kicked, SLICE / 2, method=jaxfg.RK4(5.0)).states,) * 2

    impulses = jax.random.normal(kicks, (SLICES[-1], 3)) * np.sqrt(DENSITY * SLICE)[None]
    states = jax.lax.scan(fly, start[:6], impulses)[1][SLICES - 1]
    biases = start[6] + jnp.cumsum(jax.random.normal(walk, (SLICES[-1],)) * np.sqrt(WALK * SLICE))[SLICES - 1]
    seen = jax.vmap(distance)(states, STATIONS) + biases + SIGMA * jax.random.normal(noise, biases.shape)
    data = estimation.Measurements(distance, SLICES * SLICE, seen, SIGMA, STATIONS, fit_bias=True)
    run = estimation.kalman_filter(
        nominal, np.diag(PRIOR**2), data, process_noise=DENSITY, parameter_noise=WALK
    )

    def chi_square(estimates, covariances):
        errors = (estimates - jnp.column_stack([states, biases]))[..., None]
        return jnp.sum(errors * jnp.linalg.solve(covariances, errors), axis=(1, 2))

    return {"filter": chi_square(run.estimates, run.covariances), "smoother": chi_square(*run.smoothed())}


def chi_squares(count):
    """For each trial and measurement. Seven numbers are estimated, so the mean should be 7."""
    return jax.jit(jax.vmap(trial))(jax.random.split(jax.random.key(0), count), low_orbits(count))


if __name__ == "__main__":
    jaxfg.configure()
    for name, squares in chi_squares(1000).items():
        means = squares.mean(axis=0)
        print(
            f"{name}: mean chi-square {means.mean():.2f}, and from {means.min():.2f} to {means.max():.2f} by time"
        )

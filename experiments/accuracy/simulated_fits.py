"""1,000 fits in one vmap, and Adam beside Gauss-Newton: python -m experiments.accuracy.simulated_fits"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxfg
from experiments.orbits import low_orbits
from experiments.speed.timing import clock
from jaxfg import estimation

TIMES, SIGMA, SPREAD = np.linspace(0, 6000, 20), 0.01, np.repeat([1.0, 1e-3], 3)


def main():
    jaxfg.configure()
    rng, truth = np.random.default_rng(0), low_orbits(1)[0]
    guesses = truth + SPREAD * rng.normal(size=(1000, 6))
    values = jaxfg.propagate(truth, TIMES).states[:, :3] + SIGMA * rng.normal(size=(1000, len(TIMES), 3))

    @jax.jit
    @jax.vmap
    def fits(guess, seen):
        return estimation.fit(guess, estimation.Measurements(estimation.position, TIMES, seen, SIGMA))

    result = jax.device_get(fits(guesses, values))
    errors = result.state - truth
    squares = np.einsum("ni,nij,nj->n", errors, np.linalg.inv(result.covariance), errors)
    print(f"{result.converged.sum()} fits converged in {clock(lambda: fits(guesses, values))[0]:.2f} s")
    print(f"mean normalised squared error {squares.mean():.2f} +- {squares.std() / 1000**0.5:.2f}; ideal 6")

    def loss(x):
        states = jaxfg.propagate(guesses[0] + SPREAD * x, TIMES).states
        return jnp.mean(((states[:, :3] - values[0]) / SIGMA) ** 2)

    optimiser = optax.adam(optax.exponential_decay(0.1, 1000, 0.3))

    def descend(carry, _):
        x, memory = carry
        change, memory = optimiser.update(jax.grad(loss)(x), memory)
        return (x + change, memory), x + change

    _, path = jax.lax.scan(descend, (jnp.zeros(6), optimiser.init(jnp.zeros(6))), length=3000)
    print(f"Gauss-Newton: {result.iterations[0]} propagations. Adam's distance from its answer:")
    for steps in 30, 300, 1000, 3000:
        miss = (guesses[0] + SPREAD * path[steps - 1] - result.state[0])[:3]
        print(f"  {1000 * np.linalg.norm(miss):.3f} m after {steps}")


if __name__ == "__main__":
    main()

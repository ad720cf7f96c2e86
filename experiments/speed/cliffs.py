"""Look for cliffs in the time of a step: taskset -c 0 python -m experiments.speed.cliffs [STRIDE] [KIND ...]

It sweeps the order from 4 to 24 with J2, and the zonal degree from 0 to 20 at the default order, for
values, matrices and gradients. A step's time over its count of multiplications should vary slowly. The
last column is that figure over the mean of its two neighbours'.
"""

import math
import sys

import jax
import numpy as np

import jaxfg
from experiments.orbits import low_orbits
from experiments.speed.timing import clock
from jaxfg.series import zonal

STEPS = 40
KINDS = {
    "values": lambda y, **options: jaxfg.propagate(y, **options).states,
    "matrices": lambda y, **options: jaxfg.transition(y, **options).stm,
    "gradients": jax.grad(lambda y, **options: jaxfg.propagate(y, **options).states[:, 0].sum()),
}


def multiplications(kind, order, zonals):
    """Of the recurrences, and about 15 for each order in summing a polynomial."""
    count = zonal.products(order, zonals) + 15 * order + 60
    if kind != "values":
        lower = math.ceil(0.85 * order)
        count += (2 * zonals + 11 + 6 * 9) * lower**2 // 2 + 6 * 9 * lower
    return count


def nanoseconds(kind, order, degree, states):
    """For one step of one member. Low orders get a looser tolerance, so that steps stay of a size."""
    method = jaxfg.FG(max(1e-13, 10.0 ** (1 - order)), order)
    options = {"times": STEPS * 450.0, "model": jaxfg.earth(degree), "method": method}
    run = jax.jit(lambda y: KINDS[kind](y, **options))
    clock(lambda: run(states))
    steps = np.mean([jaxfg.propagate(y, **options).steps for y in np.asarray(states[:16])])
    return min(clock(lambda: run(states))[0] for _ in range(5)) / len(states) / steps * 1e9


def main():
    jaxfg.configure()
    stride, states = int(sys.argv[1]) if sys.argv[1:] else 1, jax.device_put(low_orbits(1024))
    orders = [(order, 2) for order in range(4, 25, stride)]
    degrees = [(14, degree) for degree in range(0, 21, stride) if degree != 1]
    print(
        f"JAX {jax.__version__}: kind, order, degree, ns a step, ps a multiplication, against the neighbours"
    )
    for kind in sys.argv[2:] or KINDS:
        for settings in orders, degrees:
            times = np.array([nanoseconds(kind, *setting, states) for setting in settings])
            each = 1000 * times / [multiplications(kind, n, max(degree - 1, 0)) for n, degree in settings]
            around = np.pad(each, 1, mode="reflect")
            for row in zip(settings, times, each, 2 * each / (around[:-2] + around[2:]), strict=True):
                print(kind, *row[0], "{:.0f} {:.0f} {:.2f}".format(*row[1:]), flush=True)
            jax.clear_caches()


if __name__ == "__main__":
    main()

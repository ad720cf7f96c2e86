"""Time against error after a day, for one low orbit and for 256: python -m experiments.paper.work_precision"""

import functools

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfg
from experiments.orbits import DAY, low_orbits, save
from experiments.speed import diffrax_peer, peers
from experiments.speed.timing import clock


def solvers(states):
    """Each solver's name, and a run for each of its settings from coarse to fine."""
    body, system, end = jaxfg.earth(), peers.zonal_system(jaxfg.earth()), np.array([DAY])

    def ours(method, settings):
        run, given = jax.jit(lambda y, m: jaxfg.propagate(y, DAY, method=m).states), jax.device_put(states)
        return [lambda m=m: run(given, m) for m in jax.device_put([*map(method, settings)])]

    yield "FG", ours(jaxfg.FG, np.logspace(-5, -15, 6))
    yield "LiFG", ours(jaxfg.LiFG, [240.0, 80.0, 25.0, 8.0, 2.5])
    yield "RK4", ours(jaxfg.RK4, [120.0, 60.0, 25.0, 10.0, 4.0])
    yield "Adams", ours(jaxfg.Adams, [120.0, 60.0, 25.0, 10.0, 4.0])
    make = (
        peers.heyoka_batches
        if len(states) > 1
        else functools.partial(peers.heyoka_one_by_one, fast_math=True)
    )
    yield (
        "heyoka",
        [functools.partial(make(system, peers.tolerance(n)), states, end) for n in (7, 10, 13, 15)],
    )
    batch = diffrax_peer.batch(body)
    yield "diffrax", [functools.partial(batch, states, DAY, tol) for tol in np.logspace(-7, -13, 4)]


def main():
    jaxfg.configure()
    figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained", sharey=True)
    exact = peers.heyoka_one_by_one(peers.zonal_system(jaxfg.earth()), 1e-17, np.longdouble)
    for axis, count in zip(axes, (1, 256), strict=True):
        states, curves = low_orbits(1024)[:count], {}
        truth = exact(states, np.array([DAY]))[:, 0, :3]
        for name, runs in solvers(states):
            errors = [
                1000 * np.linalg.norm(np.reshape(run(), (count, 6))[:, :3] - truth, axis=1).max()
                for run in runs
            ]
            times = [1e6 * np.median([clock(run)[0] for _ in range(3)]) / count for run in runs]
            curves[name] = np.log(errors[::-1]), np.log(times[::-1])
            axis.loglog(errors, times, "o-", label=name, markersize=4)
        for metres in 1000, 10:
            costs = {
                name: np.exp(np.interp(np.log(metres), *curve, left=np.nan)) for name, curve in curves.items()
            }
            print(
                f"{count} orbits, {metres} m, us an orbit:",
                ", ".join(f"{name} {cost:,.0f}" for name, cost in costs.items()),
            )
        axis.set(
            xlabel="Largest position error after a day (m)", title=f"{count} low orbit{'s' * (count > 1)}, J2"
        )
        axis.grid(alpha=0.3)
    axes[0].set_ylabel(f"Time an orbit (µs), {jax.devices()[0].device_kind}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    save(figure, "work-precision.png")


if __name__ == "__main__":
    main()

"""What derivatives, `vmap` and the precise model cost, as multiples of a forward run, in interleaved repeats.

taskset -c 0 python experiments/model_costs.py [precise] [derivatives] [vmap] [million]
"""

import resource
import sys

import equinox as eqx
import jax
import numpy as np
from orbits import DAY, low_orbits
from timing import Entry, clock, race
from workloads import EPOCH, thrust_and_drag

import jaxfg


def ends(states, model):
    return jaxfg.propagate(states, DAY, model).states


def compare(title, base, **others):
    """Each is a function and its arguments."""
    entries = []
    for name, (function, *args) in {"base": base, **others}.items():
        run = eqx.Partial(jax.jit(function), *jax.device_put(args))
        clock(run)
        entries.append(Entry(name, "", run, seconds=clock(run)[0]))
    race(entries, budget=1.0)
    ratios = ", ".join(f"{entry.name} {entry.seconds / entries[0].seconds:.2f}" for entry in entries[1:])
    print(f"{title} ({1000 * entries[0].seconds:.1f} ms): {ratios}", flush=True)


def precise():
    for degree, states in (20, low_orbits(64)), (70, low_orbits(64)[0]):
        models = jaxfg.full_earth(EPOCH, degree), jaxfg.precise_earth(EPOCH, degree)
        compare(
            f"full_earth to {degree}, {states.size // 6} orbits",
            (ends, states, models[0]),
            precise=(ends, states, models[1]),
        )


def derivatives():
    def partials(state, model):
        def moved(state, areas):
            return ends(state, eqx.tree_at(lambda m: [f.area_to_mass for f in m.forces[4:]], model, areas))

        return jax.jacfwd(moved, (0, 1))(state, [0.02, 0.02])

    model, states = jaxfg.full_earth(EPOCH, 20), low_orbits(64)
    compare("full_earth to 20, one orbit", (ends, states[0], model), partials=(partials, states[0], model))


def vmap():
    def scaled(state, scale):
        return ends(state, jaxfg.ForceModel(EPOCH, [lambda t, y: scale * thrust_and_drag(t, y)]))

    model, states = jaxfg.ForceModel(EPOCH, [thrust_and_drag]), low_orbits(256)
    mapped = {
        "vmap": (jax.vmap(ends, (0, None)), states, model),
        "parameters": (jax.vmap(scaled), states, np.ones(256)),
    }
    compare("W9", (ends, states, model), **mapped)


def million():
    """For an hour, since memory does not grow with the span. Run it on all cores, to see them used."""
    states, model = low_orbits(10**6), jaxfg.ForceModel(EPOCH, [thrust_and_drag])
    clock(lambda: jaxfg.propagate(states, 60.0, model))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_utime
    seconds = clock(lambda: jaxfg.propagate(states, 3600.0, model))[0]
    usage = resource.getrusage(resource.RUSAGE_SELF)
    print(
        f"A million of W9: {usage.ru_maxrss / 1e6:.2f} GB, {(usage.ru_utime - before) / seconds:.1f} cores busy"
    )


if __name__ == "__main__":
    jaxfg.configure()
    for name in sys.argv[1:] or ["precise", "derivatives", "vmap"]:
        globals()[name]()

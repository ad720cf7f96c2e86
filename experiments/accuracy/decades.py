"""`propagate_mean` against `propagate` with the same model: low orbits' lifetimes, five years of high ones, and W20.

python -m experiments.accuracy.decades [COUNT]
"""

import sys
import time
import warnings

import jax
import numpy as np

import jaxfg
from experiments.orbits import DAY
from jaxfg import forces

YEAR, BODY = 365.25 * DAY, jaxfg.earth(4)
RADIUS = float(BODY.radius)
# The heights of the perigee and the apogee in km, and the inclination in degrees.
HIGH = {"GTO": (300, 35786, 27.0), "Molniya": (1500, 38860, 63.4), "Graveyard": (36080, 36100, 0.0)}


def model_of(year, area, years, others=()):
    epoch, span = jaxfg.Epoch.parse(f"{year}-01-01", "TAI"), (-2 * DAY, years * YEAR + 2 * DAY)
    drag = forces.Drag(area, forces.Thermosphere(epoch, span=span))
    return jaxfg.ForceModel(epoch, [drag, *others], body=BODY, span=span)


def elements_of(rng, perigee, apogee, inclination):
    low, high = RADIUS + perigee, RADIUS + apogee
    e = (high - low) / (high + low)
    return jaxfg.Elements(low * (1 + e), e, np.radians(inclination), *rng.uniform(0, 2 * np.pi, 3))


@jax.jit
def direct(state, times, model):
    return jaxfg.propagate(state, times, model, max_steps=10**7)


def mean_elements(state, model, t=0.0):
    return jaxfg.to_mean_elements(state, model.shifted(np.array(t)))


def lifetime_error(seed):
    """The lifetime in years, and its relative error. The area is scaled to make it a year or two."""
    rng = np.random.default_rng(seed)
    perigee, e = rng.uniform(250, 550), rng.choice([0.0, 0.002, 0.02, 0.05])
    inclination = rng.choice([0.0, 180.0, 63.4, 97.5, *rng.uniform(0, 180, 4)])
    state = jaxfg.from_elements(
        elements_of(rng, perigee, (RADIUS + perigee) * (1 + e) / (1 - e) - RADIUS, inclination)
    )
    year, times = rng.integers(1962, 2018), np.array([5 * YEAR])
    for area in 0.005 * 2.0 ** np.arange(12):
        model = model_of(year, area, 5)
        found = jaxfg.propagate_mean(mean_elements(state, model), times, model)
        if found.t_stop < 2 * YEAR:
            break
    truth = direct(state, times, model)
    assert found.status == truth.status == jaxfg.Status.IMPACT
    return float(truth.t_stop / YEAR), float(found.t_stop / truth.t_stop - 1)


def high_errors(name, seed):
    """Those of the perigee in km, and of the inclination, the orbit's normal and the perigee's direction in degrees."""
    rng, times = np.random.default_rng(seed), np.array([5 * YEAR])
    model = model_of(
        rng.integers(1962, 2018), 0.01, 5, [forces.Sun(), forces.Moon(), forces.RadiationPressure(0.01)]
    )
    state = jaxfg.from_elements(elements_of(rng, *HIGH[name]))
    found, truth = (
        jaxfg.propagate_mean(mean_elements(state, model), times, model),
        direct(state, times, model),
    )
    if truth.status != jaxfg.Status.OK:
        return np.full(4, np.nan)
    truth, found = mean_elements(truth.states[0], model, times[0]), jax.tree.map(np.squeeze, found)

    def apart(first, second):
        return abs(np.angle(np.exp(1j * np.subtract(first, second))))

    normal = np.hypot(found.i - truth.i, np.sin(truth.i) * apart(found.raan, truth.raan))
    angles = abs(found.i - truth.i), normal, apart(found.raan + found.argp, truth.raan + truth.argp)
    return np.array([abs(found.a * (1 - found.e) - truth.a * (1 - truth.e)), *np.degrees(angles)])


def seconds(run):
    start = time.process_time()
    return jax.block_until_ready(run()), time.process_time() - start


def w20():
    mean, times = jaxfg.Elements(6928.137, 1e-3, np.radians(97.6), 0.3, 0.2, 0.0), np.array([25 * YEAR])
    model_of(1970, 0.011, 0.1)
    model, tables = seconds(lambda: jax.device_put(model_of(1981, 0.011, 25)))
    state, averaged = jaxfg.from_mean_elements(mean, BODY), jax.jit(jaxfg.propagate_mean)
    first = seconds(lambda: averaged(mean, times, model))[1]
    direct(state, 0 * times, model)
    (found, ours), (truth, theirs) = (
        seconds(lambda: averaged(mean, times, model)),
        seconds(lambda: direct(state, times, model)),
    )
    print(
        f"W20: {found.t_stop / YEAR:.3f} years for {truth.t_stop / YEAR:.3f}, in {ours:.2f} s, "
        f"{theirs / ours:.0f} times as fast. The tables take {tables:.1f} s, and the first call {first:.0f} s.",
        flush=True,
    )


if __name__ == "__main__":
    jaxfg.configure(cache=True)
    warnings.simplefilter("ignore")
    count = int(sys.argv[1]) if sys.argv[1:] else 24
    if count:
        years, errors = np.transpose([lifetime_error(seed) for seed in range(count)])
        spread = f"the median error is {np.median(abs(errors)):.2%}, and the worst {abs(errors).max():.2%}"
        print(f"{count} lifetimes from {years.min():.2f} to {years.max():.2f} years: {spread}", flush=True)
    for name in HIGH if count else ():
        rows = np.array([high_errors(name, seed) for seed in range(-(-count // 6))])
        worst = "{:.2f} km of perigee, {:.4f}° of inclination, {:.3f}° of the plane, {:.3f}° of the perigee's longitude"
        print(
            f"{name}, {np.isfinite(rows[:, 0]).sum()} orbits:",
            worst.format(*np.nanmax(rows, axis=0)),
            flush=True,
        )
    w20()

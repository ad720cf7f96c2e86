"""Fit `forces.Thermosphere` to NRLMSISE-00, and measure it on days that were left out of the fit.

    python -m experiments.tables.thermosphere          # measure the built-in weights
    python -m experiments.tables.thermosphere --fit    # make them anew first: about five minutes

NRLMSISE-00 is by Picone, Hedin, Drob and Aikin (NRL), and is sampled through `pymsis`.
"""

import sys
from pathlib import Path

import erfa
import jax
import jax.numpy as jnp
import numpy as np
import pymsis

import jaxfg
from jaxfg.forces import _thermosphere
from jaxfg.forces._weather import built_in_weather

WEATHER = built_in_weather()
DAYS = np.arange(WEATHER.first_day + 5, WEATHER.last_observed)
STORMS = [
    51740,
    52942,
    52963,
    53317,
    57098,
    60441,
]  # The worst days of 2000, 2003 (two), 2004, 2015 and 2024.
LEFT_OUT = (DAYS % 11 == 0) | np.isin(DAYS, STORMS)
FIRST_MEASURED = 51544  # 2000-01-01: two solar cycles follow.
WIDTH, SAMPLES, STEPS, BATCH = 32, 3_000_000, 1_500_000, 512


def samples(days, heights, rng):
    """Random instants of these days, random ITRF positions at these heights, and NRLMSISE-00's density."""
    seconds = rng.integers(0, 86400, len(days))
    latitudes, longitudes = np.arcsin(rng.uniform(-1, 1, len(days))), rng.uniform(-np.pi, np.pi, len(days))
    rows = days - WEATHER.first_day
    history = WEATHER.ap.ravel()[(8 * rows + seconds // 10800)[:, None] - np.arange(20)]
    ap = np.column_stack([WEATHER.ap[rows].mean(1), history[:, :4], history[:, 4:].reshape(-1, 2, 8).mean(2)])
    flux = np.where(WEATHER.flux > 400, WEATHER.mean_flux, WEATHER.flux)[rows - 1]
    dates = np.datetime64("1858-11-17") + (86400 * days + seconds).astype("m8[s]")
    places = np.degrees(longitudes), np.degrees(latitudes), heights
    found = pymsis.calculate(
        dates, *places, flux, WEATHER.mean_flux[rows], ap, version=0, geomagnetic_activity=-1
    )
    return seconds, erfa.gd2gc(1, longitudes, latitudes, 1000 * heights) / 1000, found[:, 0].astype(float)


def midnight(day):
    return jaxfg.Epoch.parse(
        str(np.datetime64("1858-11-17") + np.timedelta64(day, "D")), "UTC" if day > 41317 else "TAI"
    )


def training_set(rng):
    days = DAYS[~LEFT_OUT]
    rows = days - WEATHER.first_day
    rarity = (
        1
        + (WEATHER.ap[rows].max(1) / 50) ** 2
        + ((WEATHER.flux - WEATHER.mean_flux)[rows - 1].clip(-99, 250) / 35) ** 2
    )
    days = rng.choice(days, SAMPLES, p=rarity / rarity.sum())
    bands = np.array([[0, 150], [150, 1000], [1000, 3000]])[rng.choice(3, SAMPLES, p=[0.1, 0.82, 0.08])]
    seconds, positions, density = samples(days, rng.uniform(*bands.T), rng)
    air = jaxfg.forces.Thermosphere(
        midnight(FIRST_MEASURED), span=(DAYS[[0, -1]] - FIRST_MEASURED + [0, 1]) * 86400.0
    )
    terms, inputs = jax.jit(jax.vmap(jax.device_put(air)._features))(
        (days - FIRST_MEASURED) * 86400.0 + seconds, positions
    )
    sound = np.isfinite(density) & (density > 0)
    return np.asarray(terms)[sound], np.asarray(inputs)[sound], np.log(density[sound])


def fitted(rng):
    import optax

    terms, inputs, wanted = training_set(rng)
    profile = np.linalg.lstsq(terms[::10], wanted[::10])[0]
    data = jnp.float32(inputs), jnp.float32(wanted - terms @ profile)
    shapes = {"first": (WIDTH, inputs.shape[1]), "second": (WIDTH, WIDTH), "last": (WIDTH,)}
    shapes |= {"first_bias": (WIDTH,), "second_bias": (WIDTH,)}
    weights = {
        name: jnp.float32(rng.normal(0, 0.7, shape) / shape[-1] ** 0.5) for name, shape in shapes.items()
    }
    weights["profile"] = jnp.zeros(1, jnp.float32)  # Only the constant changes, so the far slope stays.
    optimiser = optax.adam(optax.warmup_cosine_decay_schedule(0, 4e-3, 2000, STEPS, 1e-6))

    def loss(weights, inputs, wanted):
        found = jax.vmap(_thermosphere.log_density, (None, None, 0))(weights, np.float32(1), inputs)
        return jnp.mean(optax.huber_loss(found, wanted, delta=0.2))

    def step(carry, first):
        weights, state = carry
        slopes = jax.grad(loss)(weights, *(jax.lax.dynamic_slice_in_dim(x, first, BATCH) for x in data))
        changes, state = optimiser.update(slopes, state)
        return (optax.apply_updates(weights, changes), state), None

    firsts = rng.integers(0, len(wanted) - BATCH, STEPS)
    (weights, _), _ = jax.lax.scan(step, (weights, optimiser.init(weights)), firsts)
    profile[0] += float(weights["profile"][0])
    return {name: np.asarray(array, float) for name, array in weights.items()} | {"profile": profile}


_density = jax.jit(lambda air, times, positions: air(times, positions))


def error_on(day, rng, low=150, high=1000, count=2000):
    """The RMS of the log ratio to NRLMSISE-00 over one day."""
    seconds, positions, density = samples(np.full(count, day), rng.uniform(low, high, count), rng)
    found = _density(jaxfg.forces.Thermosphere(midnight(day), span=86400.0), 1.0 * seconds, positions)
    return np.sqrt(np.nanmean(np.log(found / density) ** 2))


if __name__ == "__main__":
    jaxfg.configure()
    rng = np.random.default_rng(0)
    if "--fit" in sys.argv:
        credit = (
            "Fitted to NRLMSISE-00 (Picone, Hedin, Drob and Aikin; public domain) by fit_thermosphere.py."
        )
        path = Path(_thermosphere.__file__).parent / "tables" / "thermosphere.npz"
        np.savez_compressed(path, **fitted(rng), credit=credit, format_version=1)
    days = DAYS[LEFT_OUT & (DAYS >= FIRST_MEASURED)].tolist()
    errors = np.array([error_on(day, rng) for day in days])
    print(f"150 to 1,000 km, {len(days)} days: mean {errors.mean():.3f}, worst {errors.max():.3f}", end=" ")
    print(
        f"on {midnight(days[errors.argmax()]).isoformat()[:10]}; storms",
        errors[np.isin(days, STORMS)].round(3),
    )
    for band in (0, 100), (100, 150), (1000, 3000):
        print(f"{band} km: mean {np.mean([error_on(day, rng, *band) for day in days[::20]]):.3f}")

"""Orbits and independent references that several test files use."""

import functools
import math

import heyoka as hy
import numpy as np

import jaxfg

DAY, MM = 86400.0, 1e-6
MU = 398600.4418
TWO_BODY = jaxfg.Body(MU, 6378.137)
CIRCLE = np.array([7000, 0, 0, 0, (MU / 7000) ** 0.5, 0])
PERIOD = 2 * np.pi * (7000**3 / MU) ** 0.5
EPOCH = jaxfg.Epoch.parse("2024-03-20T06:00:00")
CANONICAL = np.array([6378.1363] * 3 + [7.905366] * 3)


def orbit(perigee, e, degrees, raan=0.3, argp=1.0, nu=2.0):
    return np.array(
        jaxfg.from_elements(jaxfg.Elements(perigee * (1 + e), e, np.radians(degrees), raan, argp, nu))
    )


def orbits():
    return {
        "low": orbit(6778, 0.01, 51.6),
        "sun-synchronous": orbit(7178, 0.001, 98.6),
        "GPS": orbit(26400, 0.006, 55),
        "geostationary": orbit(42164, 0, 0),
        "Molniya": orbit(6900, 0.74, 63.4, argp=4.71),
        "hyperbolic": orbit(7000, 1.5, 30, nu=-1.0),
        "retrograde equatorial": orbit(7000, 0, 180),
        "on the polar axis": np.array([0, 0, 7000, 7.5, 0, 0.0]),
    }


def miss(a, b):
    """The largest distance between positions, in km."""
    return np.max(np.linalg.norm(np.asarray(a)[..., :3] - np.asarray(b)[..., :3], axis=-1))


def differences(function, x, steps):
    """Central differences, with the derivative's axis last."""
    moves = np.diag(np.broadcast_to(steps, np.shape(x)))
    return np.stack([(function(x + d) - function(x - d)) / (2 * d.sum()) for d in moves], axis=-1)


def assert_close(actual, expected, relative):
    """Equal to within `relative` of the largest entry, and finite."""
    assert np.all(np.isfinite(actual))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=relative * np.max(np.abs(expected)))


@functools.cache
def _integrator(degree, variational):
    # heyoka differentiates the potential itself, so no formula is shared with jaxfg.
    body, names = jaxfg.earth(degree), hy.make_vars("x", "y", "z", "vx", "vy", "vz")
    r = hy.sqrt(hy.sum([x * x for x in names[:3]]))
    potential = 1 / r
    for n, zonal in enumerate(body.zonals, 2):
        powers = np.polynomial.legendre.leg2poly([0] * n + [1])
        legendre = hy.sum(
            [math.prod([names[2] / r] * k, start=hy.expression(float(c))) for k, c in enumerate(powers) if c]
        )
        potential -= float(zonal * math.pow(body.radius, n)) * legendre / r ** (n + 1)
    rates = [*names[3:], *(float(body.mu) * hy.diff(potential, x) for x in names[:3])]
    system = list(zip(names, rates, strict=True))
    system = hy.var_ode_sys(system, hy.var_args.vars) if variational else system
    integrator = hy.taylor_adaptive(system, np.ones(6), compact_mode=True, high_accuracy=True)
    return integrator, integrator.state.copy()


def by_heyoka(state, t, degree, variational=False):
    """The state at `t` about `earth(degree)`, or the transition matrix."""
    integrator, blank = _integrator(degree, variational)
    integrator.time, integrator.state[:], integrator.state[:6] = 0.0, blank, state
    integrator.propagate_until(float(t))
    return integrator.state[6:].reshape(6, 6).copy() if variational else integrator.state.copy()

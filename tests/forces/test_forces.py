"""Each force against an independent library or a closed form."""

import brahe
import heyoka as hy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from astropy import coordinates
from astropy.time import Time

import jaxfg
from jaxfg import forces
from jaxfg._tracing import replaced, standard_promotion
from jaxfg.forces._shadow import sunlight
from tests.support import EPOCH, assert_close, differences, orbits

POINT = jaxfg.earth(0)
ENVIRONMENT = jax.tree.map(
    lambda x: x[0], standard_promotion(jaxfg.ForceModel(EPOCH)._environment)(jnp.zeros(1))
)
SUN, MOON, TO_ITRF = map(np.asarray, (ENVIRONMENT.sun, ENVIRONMENT.partner, ENVIRONMENT.to_fixed))


@standard_promotion
def pull(force, state):
    now = jaxfg.ForceModel(EPOCH, body=POINT)._now(ENVIRONMENT, jnp.asarray(state))
    return np.asarray(force(replaced(now, _sides=jnp.array([1.0, 0.0]))))


def test_the_geopotential_and_its_gradient_even_at_the_poles():
    names = hy.make_vars("x", "y", "z")
    field = hy.cfunc(
        hy.model.egm2008_acc(names, 70, 70, mu=398600.4415, a=6378.1363), names, compact_mode=True
    )
    model = jaxfg.ForceModel(EPOCH, [forces.Geopotential(70)])
    acceleration = jax.jit(lambda r: model.acceleration(0.0, jnp.append(r, jnp.zeros(3))))
    for fixed in [4000, -3000, 4500.0], [0, 0, 6700.0], [0, 0, -6700.0], [6600.0, 0, 0]:
        assert_close(acceleration(TO_ITRF.T @ fixed), TO_ITRF.T @ field(np.array(fixed)), 1e-13)
    pole = TO_ITRF[2] * 6700
    assert_close(jax.jit(jax.jacrev(acceleration))(pole), differences(acceleration, pole, 1e-2), 1e-9)


@pytest.mark.quick
def test_the_sun_and_the_moon():
    when, state = Time(EPOCH.isoformat()), orbits()["GPS"]
    earth = coordinates.get_body_barycentric("earth", when)
    # Astropy's Moon is the bare series, which is kilometres off.
    for name, force, tolerance in ("sun", forces.Sun(), 1e-7), ("moon", forces.Moon(), 2e-4):
        source = (coordinates.get_body_barycentric(name, when) - earth).xyz.to_value("km")
        to_source = source - state[:3]
        direct = force.mu * (
            to_source / np.linalg.norm(to_source) ** 3 - source / np.linalg.norm(source) ** 3
        )
        assert_close(pull(force, state), direct, tolerance)


def test_tides_are_the_gradient_of_loves_potential():
    def potential(r):
        total, size = 0, np.linalg.norm(r)
        for mu, source in (forces.Sun().mu, SUN), (forces.Moon().mu, MOON):
            d = np.linalg.norm(source)
            total += 0.3 * mu * POINT.radius**5 / (d * size) ** 3 * (1.5 * (r @ source / d / size) ** 2 - 0.5)
        return total

    state = orbits()["low"]
    assert_close(pull(forces.SolidTides(), state), differences(potential, state[:3], 0.1), 1e-8)


@pytest.mark.quick
def test_drag_and_the_density():
    for name in "low", "sun-synchronous":
        state = orbits()[name]
        fixed, sun = TO_ITRF @ state[:3], TO_ITRF @ SUN
        density = float(forces.harris_priester(0.0, fixed, sun))
        expected = brahe.accel_drag(state * 1e3, density, 100.0, 1.0, 2.0, TO_ITRF) / 1e3
        assert_close(pull(forces.Drag(0.02), state), expected, 1e-6)
    # Where the bulge's shape does not matter: under its apex and opposite. brahe's has another exponent.
    apex = np.array([np.cos(np.pi / 6), np.sin(np.pi / 6), 0])
    for position in np.outer([6578.137, 6800, -6778.137, -7100], apex):
        expected = brahe.density_harris_priester(position * 1e3, np.array([1.5e11, 0, 0]))
        assert forces.harris_priester(0.0, position, np.array([1.5e8, 0, 0])) == pytest.approx(
            expected, rel=5e-3, abs=0
        )


@pytest.mark.quick
def test_sunlight_and_the_shadow():
    state = np.append(SUN / np.linalg.norm(SUN) * 7000, np.zeros(3))
    expected = (
        brahe.accel_solar_radiation_pressure(state[:3] * 1e3, SUN * 1e3, 100.0, 1.5, 2.0, 4.56e-6) / 1e3
    )
    assert_close(pull(forces.RadiationPressure(0.03), state), expected, 1e-7)
    sun, angles = np.array([1.496e8, 0, 0]), np.arcsin(6378.1363 / 7000) + np.linspace(-0.007, 0.007, 15)
    places = 7000 * np.stack([-np.cos(angles), np.sin(angles), 0 * angles], axis=1)
    lit = jax.vmap(sunlight, (None, None, 0))(sun, 6378.1363, places)
    assert (lit[0], lit[-1]) == (0, 1)
    assert_close(lit, [brahe.eclipse_conical(r * 1e3, sun * 1e3) for r in places], 1e-4)


def test_empirical_and_burn_axes():
    state = np.array([0, 7000, 0, -7.5, 0, 0.0])  # The true longitude is 90 degrees.
    assert_close(pull(forces.Empirical([1, 2, 3], [9, 9, 9], [0, 0, 1]), state), [-2, 1, 4], 1e-14)
    assert_close(pull(forces.FiniteBurn(0, 1, [1, 2, 3]), state), [-2, 1, 3], 1e-14)
    to_sun = SUN - state[:3]
    assert_close(pull(forces.Empirical([1, 0, 0], axes="DYB"), state), to_sun / np.linalg.norm(to_sun), 1e-14)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: forces.Geopotential(121), "field"),
        (lambda: jaxfg.ForceModel("2024-01-01"), "Epoch.parse"),
        (lambda: jaxfg.ForceModel(EPOCH, [forces.Sun]), "instance"),
        (lambda: jaxfg.full_earth(EPOCH).plus(forces.Geopotential(4)), "twice"),
        (lambda: jaxfg.propagate(np.ones(6), 1e8, jaxfg.ForceModel(EPOCH)), "span"),
        (
            lambda: jaxfg.propagate(np.ones(6), 1.0, jaxfg.ForceModel(EPOCH, [lambda t, y: y])),
            r"shape \(3,\)",
        ),
        (lambda: jaxfg.propagate(np.ones(6), 1.0, jaxfg.ForceModel(EPOCH), method=jaxfg.LiFG(1.0)), "FG"),
    ],
)
def test_mistakes_raise_at_once(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()

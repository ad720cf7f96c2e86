"""Plates against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfg
from jaxfg import forces
from jaxfg.forces import Plate, Plates, Wing

EPOCH = jaxfg.Epoch.parse("2024-03-20T06:00:00")
LIT = np.array([5500.0, 3000, 2800, -2.0, 6.4, -3.0])
SPAN = 86400.0


class TheSun(forces.Force):
    def __call__(self, now):
        return now.sun - now.state[:3]


def own(*some, state=LIT, extra=None):
    """The acceleration of these forces. The body is so light that its gravity rounds nothing away."""
    model = jaxfg.ForceModel(EPOCH, span=SPAN, body=jaxfg.Body(jaxfg.earth().mu, jaxfg.earth().radius))
    return np.asarray(model.plus(*some).acceleration(0.0, state, extra) - model.acceleration(0.0, state))


def unit(vector):
    return vector / np.linalg.norm(vector)


@pytest.fixture(scope="module")
def light():
    """The direction of the Sun, and the acceleration of a black square metre on each kg that faces it."""
    return unit(own(TheSun())), np.linalg.norm(own(forces.RadiationPressure(0.5))) * 2


def inertial(now):
    return jnp.eye(3)


def test_a_tilted_plate_of_each_kind(light):
    (sun, pressure), rng = light, np.random.default_rng(0)
    for normal in rng.normal(size=(6, 3)):
        n, cosine = unit(normal), max(unit(normal) @ sun, 0)
        black, mirror, white = -cosine * sun, -2 * cosine**2 * n, -cosine * (sun + 2 / 3 * n)
        for optics, expected in ((0, 0), black), ((1, 0), mirror), ((0, 1), white), ((0, 0, 1), white):
            found = own(Plates([Plate(3.0, normal, *optics)], 2.0, inertial, drag=None))
            assert_allclose(found, 1.5 * pressure * expected, atol=1e-16)


def test_many_plates_make_a_sphere():
    heights, turns = np.linspace(-1, 1, 401)[1::2], np.pi * (3 - 5**0.5) * np.arange(200)
    normals = np.column_stack([np.sqrt(1 - heights**2) * f(turns) for f in (np.cos, np.sin)] + [heights])
    ball = [Plate(4 / 200, normal, 0.3, 0.45) for normal in normals]
    for options, sphere in (
        ({"drag": None}, forces.RadiationPressure(0.12)),
        ({"radiation": None}, forces.Drag(0.22)),
    ):
        expected = own(sphere)
        assert_allclose(own(Plates(ball, 10.0, **options)), expected, atol=0.005 * np.linalg.norm(expected))


@pytest.mark.parametrize("law", ["nadir", "sun", "yaw"])
def test_the_axes_of_each_law_and_a_wing(light, law):
    (sun, pressure), down = light, -unit(LIT[:3])
    z = sun if law == "sun" else down
    y = unit(
        {"nadir": -np.cross(LIT[:3], LIT[3:]), "sun": np.cross(sun, [0, 0, 1]), "yaw": np.cross(down, sun)}[
            law
        ]
    )
    axes, body = np.array([np.cross(y, z), y, z]), np.array([0.6, 0.3, -0.2 if law != "sun" else 0.7])
    body *= np.sign(body @ axes @ sun)
    n, wing = unit(body @ axes), unit(sun - (sun @ y) * y)
    expected = -2 * pressure * ((n @ sun) ** 2 * n + 3 * (wing @ sun) ** 2 * wing)
    shape = [Plate(1.0, body, 1.0), Wing(3.0, [0, 1, 0], 1.0)]
    assert_allclose(own(Plates(shape, 1.0, law, drag=None)), expected, atol=1e-15)
    assert_allclose(own(Plates(shape, None, law, drag=None), extra={"mass": 4.0}), expected / 4, atol=1e-15)


def end_of(*some):
    return jaxfg.propagate([6750.0, 0, 0, 0, 5.44, 5.44], SPAN / 2, jaxfg.ForceModel(EPOCH, some, span=SPAN))


def test_a_wing_takes_few_steps_and_keeps_the_accuracy():
    wing = Plates(Wing(10.0, [0, 1, 0], 0.2), 500.0)
    found, model = end_of(wing), jaxfg.ForceModel(EPOCH, [wing], span=SPAN)
    exact = jaxfg.propagate([6750.0, 0, 0, 0, 5.44, 5.44], SPAN / 2, model, method=jaxfg.FG(1e-16))
    assert_allclose(found.states, exact.states, atol=2e-6)
    assert found.steps < 2 * 87  # A sphere's.


def tumbling(now):
    """It turns over at once, which a step has to find."""
    sign = jnp.where(now.t > 5000, -1.0, 1.0)
    return jnp.diag(jnp.array([sign, sign, 1.0]))


@pytest.mark.slow
def test_a_users_attitude_and_the_derivative_by_an_area():
    def end(area):
        return end_of(Plates([Plate(area, [1, 0, 0], 0.5), Plate(2.0, [0, 1, 1])], 500.0, tumbling)).states

    run = jax.jit(lambda area: jax.jvp(end, (area,), (1.0,)))
    assert_allclose(run(4.0)[1], (run(4.1)[0] - run(3.9)[0]) / 0.2, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Plates([Plate(1.0, [0, 0, 0])], 1.0), "Plate 0 has no direction"),
        (lambda: Plates([Plate(1.0, [1, 0, 0]), Wing(1.0, [0, 0, 0])], 1.0), "Wing 1 has no direction"),
        (lambda: Plates([Plate(-1.0, [1, 0, 0])], 1.0), "area of Plate 0"),
        (lambda: Plates([Plate(1.0, [1, 0, 0], 0.8, 0.8)], 1.0), "more light"),
        (lambda: Plates([], 1.0), "from 1 to"),
        (lambda: Plates([Plate(1.0, [1, 0, 0])], 1.0, "inertial"), "attitude must be"),
        (lambda: own(Plates([Plate(1.0, [1, 0, 0])])), "needs its mass once"),
        (lambda: own(Plates([Plate(1.0, [1, 0, 0])], 1.0, lambda now: now.sun)), r"shape \(3, 3\)"),
        (lambda: jaxfg.ForceModel(None, [Plates([Plate(1.0, [1, 0, 0])], 1.0)]), "need a date"),
    ],
)
def test_bad_input(build, words):
    with pytest.raises(ValueError, match=words):
        build()

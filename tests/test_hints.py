"""Likely slips get a warning, and what is meant gets none. Any other warning fails a test."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from astropy import units
from numpy.testing import assert_allclose

import jaxfg
from jaxfg import Status, forces
from tests.support import CIRCLE, EPOCH, miss

MARS = jaxfg.Body(42828.37, 3396.2)
METHOD = jaxfg.RK4(10.0)


def fly(state, times=1000.0, *model, **options):
    return jaxfg.propagate(state, times, *model, method=METHOD, **options)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fly(CIRCLE.astype(np.float32)), "float32"),
        (lambda: fly(CIRCLE * 1000), "metres"),
        (lambda: fly(CIRCLE * [1, 1, 1, 1000, 1000, 1000]), "velocity looks like metres"),
        (lambda: jaxfg.to_elements(CIRCLE * 1000), "metres"),
        (lambda: jaxfg.from_elements((7e6, 0, 1, 0, 0, 0)), "metres"),
        (lambda: jaxfg.from_elements((7000, 0, 0, 120, 0, 0)), "degrees"),
        (lambda: forces.Drag(2.2), "Cd alone"),
        (lambda: forces.RadiationPressure(1.3), "Cr alone"),
    ],
)
def test_a_slip_is_named_at_the_callers_line(call, words):
    with pytest.warns(RuntimeWarning, match=words) as caught:
        call()
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jaxfg.from_elements((7000, 0, 51.6, 0, 0, 0)), "degrees"),
        (lambda: jaxfg.from_geodetic([48.0, 11.0, 0.5]), "degrees"),
        (lambda: jaxfg.from_geodetic([0.5, 11.576124, 0.5]), "longitude .* degrees"),
        (lambda: jaxfg.events.elevation(jaxfg.estimation.Station(0, 0), EPOCH, 10), "degrees"),
        (lambda: jaxfg.ForceModel(EPOCH, [forces.Drag(0.02)], body=MARS), "not the Earth's"),
        (lambda: jaxfg.ForceModel(EPOCH, body=MARS).plus(forces.Moon()), "not the Earth's"),
        (lambda: jaxfg.full_earth(EPOCH, 2).plus(forces.Tides(EPOCH, span=60.0)), "twice"),
    ],
)
def test_what_cannot_be_meant_is_an_error(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_force_is_found_by_its_class():
    model = jaxfg.precise_earth(EPOCH, 2, drag=None, radiation=0.03, span=60.0)
    assert type(model[forces.RadiationPressure]) is forces.RadiationPressure
    changed = eqx.tree_at(lambda m: m[forces.RadiationPressure].area_to_mass, model, 0.05)
    assert [changed[kind].area_to_mass for kind in (forces.RadiationPressure, forces.EarthRadiation)] == [
        0.05,
        0.03,
    ]
    for other in model, model.plus(forces.Drag(0.01), forces.Drag(0.02)):
        with pytest.raises(KeyError, match=r"(no|2) forces of the class Drag"):
            other[forces.Drag]


def test_what_is_meant_passes():
    assert fly([384400, 0, 0, 0, 1.0, 0]).status == fly([1.5e6, 0, 0, 0, 0.3, 0]).status == Status.OK
    assert fly([1.5e8, 0, 0, 0, 30, 0], 1000.0, jaxfg.Body(1.327e11, 695700.0)).status == Status.OK
    assert forces.Drag(20.0).area_to_mass == 20  # A balloon.
    assert np.isfinite(jaxfg.from_elements((7000, 0, 1, 0, 0, 9 * np.pi))).all()


def test_quantities_and_integers():
    assert fly(CIRCLE, 1.5 * units.hour).t_stop == fly(CIRCLE, np.timedelta64(90, "m")).t_stop == 5400
    assert forces.Drag(200 * units.cm**2 / units.kg).area_to_mass == pytest.approx(0.02)
    assert_allclose(
        jaxfg.from_elements((7e6 * units.m, 0, 90 * units.deg, 0, 0, 0)),
        [7000, 0, 0, 0, 0, 7.546053],
        atol=1e-6,
    )
    assert jaxfg.earth().acceleration(0.0, np.int32([70000, 0, 0, 0, 2, 0]))[0] == pytest.approx(-8.134813e-5)


def test_a_force_that_reads_a_changed_setting():
    settings, far = {}, np.array([1e6, 0, 0, 0, 0.5, 0])
    model = jaxfg.ForceModel(EPOCH, [lambda t, state: jnp.array([0, 0, settings["push"]])])
    for settings["push"] in 1e-6, 3e-6:
        assert fly(far, 1000.0, model).states[2] == pytest.approx(settings["push"] * 5e5, rel=1e-6)


def test_a_burn_stays_at_its_instant_in_a_shifted_model():
    model = jaxfg.ForceModel(EPOCH, [forces.FiniteBurn(600.0, 100.0, [0, 1e-4, 0])])
    halfway = fly(CIRCLE, 500.0, model).states
    assert miss(fly(halfway, 500.0, model.shifted(500.0)).states, fly(CIRCLE, 1000.0, model).states) < 1e-9


def test_the_moon_can_be_hit():
    model = jaxfg.ForceModel(jaxfg.Epoch.parse("2023-05-04T03:00"), [forces.Moon()])
    found = jaxfg.propagate([-385178.323, -142096.848, -55259.819, 1.449, -0.799, -0.448], 86400.0, model)
    assert (found.status, found.t_stop) == (Status.IMPACT, pytest.approx(23734, abs=10))


def test_a_whole_model_gets_slopes_only_for_its_parameters():
    model = jax.device_put(jaxfg.ForceModel(EPOCH, [forces.Moon()]))
    slopes = eqx.filter_grad(lambda m: fly(CIRCLE, 100.0, m).states[0])(model)
    assert not any(np.any(leaf) for leaf in jax.tree.leaves((slopes._tables, slopes._zero, slopes._span)))
    assert slopes.forces[0].mu != 0


def test_no_nan_on_the_way_to_a_good_result():
    with jax.debug_nans():
        path = jaxfg.trajectory(CIRCLE + 100 * np.eye(6)[2], 4000.0, method=METHOD)
        assert path.events(jaxfg.events.nodes, max_events=1).count == 1
        assert np.isfinite(path(np.array([0.0, 3000]))).all()
        assert np.isfinite(fly(np.tile(CIRCLE, (2051, 1))).states).all()


def test_a_force_may_close_over_a_tracer():
    def height(push):
        return fly(CIRCLE, 10.0, jaxfg.ForceModel(EPOCH, [lambda t, state: jnp.array([0, 0, push])])).states[
            2
        ]

    with jax.checking_leaks():
        assert jax.jit(jax.grad(height))(1e-6) == pytest.approx(50, rel=1e-4)


def test_export_with_a_symbolic_batch():
    batch = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("n"), 6), float)
    exported = jax.export.export(jax.jit(lambda y: fly(y).states))(batch)
    assert miss(exported.call(np.tile(CIRCLE, (3, 1))), fly(CIRCLE).states) < 1e-9

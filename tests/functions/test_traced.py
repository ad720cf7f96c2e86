"""A user's function is keyed by what it computes, and the arrays that it closes over are values."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxfg
from jaxfg._backend import internals
from jaxfg._tracing._promotion import standard_promotion
from jaxfg.functions import _flat, prepared, shaped
from tests.support import CIRCLE, assert_close

pytestmark = pytest.mark.quick
STATE, SETTINGS = np.array([7000.0, 100, 200, 1, 7, 2]), {}


def with_rule(value, slope, kind=jax.custom_jvp):
    function = kind(lambda x: x * value())
    if kind is jax.custom_jvp:
        function.defjvp(lambda x, dx: (function(*x), dx[0] * slope()))
    else:
        function.defvjp(lambda x: (function(x), None), lambda _, dx: (dx * slope(),))
    return function


def setting():
    return SETTINGS["factor"]


def by_callback(t, y):
    factor = setting()
    return jax.pure_callback(lambda y: y[:3] * factor, *shaped((3,)), y, vmap_method="sequential")


READERS = {
    "plainly": lambda t, y: y[:3] * setting(),
    "custom_jvp": lambda t, y: with_rule(setting, setting)(y[:3]),
    "only the rule": lambda t, y: with_rule(lambda: 2.0, setting)(y[:3]),
    "custom_vjp": lambda t, y: with_rule(lambda: 2.0, setting, jax.custom_vjp)(y[:3]),
    "custom_root": lambda t, y: lax.custom_root(
        lambda x: x - setting() * y[:3], y[:3], lambda f, x: x - f(x), lambda _, b: b
    ),
    "cg": lambda t, y: jax.scipy.sparse.linalg.cg(lambda x: setting() * x, y[:3])[0],
    "while": lambda t, y: lax.while_loop(lambda x: x[0] > 1, lambda x: x / (2 * setting()), y[:3]),
    "scan": lambda t, y: lax.scan(lambda x, _: (x * setting(), None), y[:3], length=2)[0],
    "cond": lambda t, y: lax.cond(t > 1, lambda: y[:3] * setting(), lambda: y[3:]),
    "checkpoint": lambda t, y: jax.checkpoint(lambda y: y[:3].at[1].add(setting()))(y),
    "an option": lambda t, y: y[:3] * jnp.searchsorted(y, t, side="left" if setting() == 1 else "right"),
    "callback": by_callback,
}


@pytest.fixture(params=[False, True], ids=["today's rules", "coming rules"])
def _either_rules(request):
    names = "jax_custom_jvp3", "jax_custom_vjp3"
    if request.param and names[0] not in jax.config.values:
        pytest.skip("this JAX has no other implementation of custom derivatives")
    before = {name: jax.config.values[name] for name in names if name in jax.config.values}
    for name in before:
        jax.config.update(name, request.param)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


@standard_promotion
def traced(function):
    return prepared(function, shaped((), (6,)), (3,), "It")


@pytest.mark.usefixtures("_either_rules")
@pytest.mark.parametrize("name", READERS)
def test_the_key_changes_with_a_setting_wherever_it_is_read(name):
    first, again, changed = (traced(READERS[name]) for SETTINGS["factor"] in (1.0, 1.0, 3.0))
    assert first.program != changed.program
    assert first.program == again.program or name == "callback"  # A new Python function may do anything.
    assert changed.program.has_forward_mode == (name != "custom_vjp")
    assert_close(changed(5.0, STATE), standard_promotion(READERS[name])(5.0, jnp.asarray(STATE)), 1e-15)


def test_a_new_closure_over_new_arrays_compiles_nothing(caplog):
    def height(push, gains):
        model = jaxfg.ForceModel(None, [lambda t, y: push * gains])
        return jaxfg.propagate([1e6, 0, 0, 0, 0.5, 0], 1000.0, model, method=jaxfg.RK4(100.0)).states

    pushes = jnp.asarray(1e-6), jnp.asarray(3e-6)
    first = height(pushes[0], np.array([0, 0, 1.0]))
    with jax.log_compiles():
        second = height(pushes[1], np.array([0, 0, 2.0]))
    assert caplog.records and not any("Compiling" in record.getMessage() for record in caplog.records)
    assert (first[2], second[2]) == pytest.approx((0.5, 3.0), rel=1e-6)


def test_the_functions_that_are_known_by_name_still_have_those_names():
    def all_of_them(x):
        activations = (
            getattr(jax.nn, name) for name in (_flat.KINKED | _flat.SMOOTH) - {"_interp", "logaddexp"}
        )
        return [f(x) for f in activations], jnp.interp(x, x, x), jnp.hypot(x, x), jnp.signbit(x)

    graph, _ = internals.traced(standard_promotion(all_of_them), STATE)
    names = {equation.params["name"] for equation in graph.equations if equation.name == "jit"}
    assert names >= (_flat.KINKED | _flat.SMOOTH | {"hypot", "signbit"}) - {"logaddexp"}


SWITCHES = [
    lambda u: jnp.where(u[0] > 0.3, u[1], u[2]), lambda u: jnp.sign(u), jnp.abs, lambda u: jnp.minimum(u, u[::-1] ** 2),
    lambda u: lax.clamp(-0.5, u, 0.4), jnp.floor, jnp.ceil, jnp.round, lambda u: u % 0.7, lambda u: u // 0.7,
    lambda u: u.astype(int), lambda u: jnp.arctan2(u[0], u[1:]), jnp.argmax, jnp.min, jnp.sort, jnp.argsort,
    lambda u: jnp.searchsorted(np.linspace(-1, 1, 9), u), lambda u: jnp.interp(u, np.arange(3.0), np.ones(3).cumsum()),
    lambda u: lax.switch(u[0].astype(int), [jnp.sign, jnp.floor], u), lambda u: jnp.copysign(1.0, u), jax.nn.leaky_relu,
    lambda u: lax.scan(lambda total, x: (total + (total < x), None), 0.0, u)[0],
]  # fmt: skip


@pytest.mark.parametrize("number", range(len(SWITCHES)))
@standard_promotion
def test_held_modes_give_the_function_itself_exactly_while_no_margin_is_negative(number):
    function = prepared(lambda t, u: SWITCHES[number](u) * 1.0, shaped((), (3,)), None, "It")
    rng = np.random.default_rng(number)
    here = rng.uniform(-2, 2, (500, 3))
    there = here + rng.normal(0, 0.2, here.shape)

    @jax.jit
    @jax.vmap
    def compared(here, there):
        modes = function.read((0.0, here), None).modes
        held, free = (function.read((0.0, there), given, observes=True) for given in (modes, None))
        is_same = jnp.all(abs(held.results[0] - function(0.0, there)) < 1e-12)
        return jnp.any(held.margins < 0), is_same, jnp.any(free.margins < 0), jnp.all(free.modes == modes)

    has_crossed, is_same, is_inconsistent, keeps_modes = map(np.asarray, compared(here, there))
    assert has_crossed.any() and not has_crossed.all() and not is_inconsistent.any()
    assert is_same[~has_crossed].all() and not keeps_modes[has_crossed].any()


@pytest.mark.parametrize(
    "activation",
    [
        jax.nn.relu,
        jax.nn.leaky_relu,
        lambda x: jnp.maximum(x, 0),
        lambda x: jnp.where(x > 0, x, 0.1 * x),
        lambda x: x * (x > 0),
    ],
)
def test_a_networks_neurons_are_no_switches_but_a_clip_after_them_is(activation):
    network = eqx.nn.MLP(6, 3, 16, 2, activation, key=jax.random.key(0))
    plain, clipped = (
        traced(lambda t, y, f=f: f(network(y))).program.plan for f in (jnp.asarray, jax.nn.hard_tanh)
    )
    assert (plain.margins, plain.watches, plain.has_free_kinks, clipped.margins) == (0, [], True, 6)


def test_neurons_that_jump_are_switches():
    network = eqx.nn.MLP(6, 3, 16, 1, lambda x: jnp.where(x > 0, x + 1, 0), key=jax.random.key(0))
    assert traced(lambda t, y: network(y)).program.plan.margins == 16


def test_a_jump_that_cannot_be_found_is_refused_until_it_is_declared():
    def looked_up(t, y):
        index = lax.while_loop(lambda i: t > jnp.array([10.0, 20.0, np.inf])[i], lambda i: i + 1, 0)
        return jnp.array([0.0, 1e-6, 0.0])[index] * y[3:]

    def run():
        return jaxfg.propagate(CIRCLE, 100.0, jaxfg.ForceModel(None, [looked_up]))

    with pytest.raises(ValueError, match=r"cannot find it.*`while`"):
        jax.eval_shape(run)
    looked_up.switch_times = 10.0, 20.0
    jax.eval_shape(run)

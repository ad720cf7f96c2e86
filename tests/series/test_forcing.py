"""The series of a user's force, rule by rule, against nested derivatives along a polynomial path."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxfg.series import Forcing, NoSeriesError, formula_of, partials
from jaxfg.series._arithmetic import Looped, Unrolled
from jaxfg.series._expressions import FUNCTIONS

pytestmark = pytest.mark.quick

COUNT, T0, UNIT = 5, 0.3, 0.7
PATH = np.random.default_rng(0).uniform(0.1, 0.3, (COUNT + 2, 3))
MATRIX = np.random.default_rng(1).normal(size=(3, 6))
PRIMITIVES = {"asin": jnp.arcsin, "acos": jnp.arccos, "atan": jnp.arctan}
RULES = {
    **{
        name: lambda p, t, y, name=name: (PRIMITIVES.get(name) or getattr(lax, name))(y[:3] + p * t * y[3:])
        for name in FUNCTIONS.keys() - {"pow"}
    },
    "arithmetic": lambda p, t, y: (y[:3] - t) * y[3:] / (y[0] + p) - 2 / y[1] + jnp.square(-y[3:]) + t**2,
    "powers": lambda p, t, y: y[:3] ** 5 + y[3:] ** -2 + y[0] ** -1.5 + y[1] ** 0.37 + y[2] ** p + p ** y[3],
    "roots": lambda p, t, y: jnp.sqrt(y[:3]) * lax.rsqrt(y[3:]) + jnp.linalg.norm(y),
    "products": lambda p, t, y: MATRIX @ y + jnp.cross(y[:3], p * y[3:]) + jnp.outer(y, y[:3]).T @ y,
    "indexing": lambda p, t, y: y[np.array([4, 0, 0])].at[1].add(t).at[2].set(p) * jnp.cumsum(y[::-2]),
    "joining": lambda p, t, y: jnp.array([y[1], 0.0, jnp.sin(p)]) + jnp.concatenate([y[4:], jnp.ravel(t)]),
    "constants": lambda p, t, y: jnp.where(np.arange(3) > 0, y[:3], y[3:]) * jnp.where(p > 0, abs(p), 1.0),
}


def by_polynomial(function):
    """The Taylor terms of a function of the time, by nested forward derivatives."""
    terms = []
    for k in range(COUNT):
        terms.append(function(0.0) / math.factorial(k))
        function = jax.jacfwd(function)
    return jnp.stack(terms)


def path(tau):
    r = jnp.polyval(PATH[::-1], tau)
    v = jnp.polyval((np.arange(len(PATH))[:, None] * PATH)[:0:-1], tau) / UNIT
    return T0 + UNIT * tau, jnp.concatenate([r, v])


def by_series(ar, formula, nodes):
    t, state = path(0.0)
    forcing = Forcing(ar, formula, COUNT, nodes, [t, *state])
    positions = [tuple(w) if isinstance(ar, Unrolled) else jnp.asarray(w) for w in PATH.T]
    series = ar.repeat(
        COUNT - 1, lambda k, now: forcing.advance(now, k + 1, positions, UNIT), forcing.start()
    )
    return jnp.array([forcing.terms(series, node, COUNT) for node in nodes]).T


@pytest.mark.parametrize("name", sorted(RULES))
def test_a_rule_gives_the_terms_of_nested_derivatives(name):
    rule, p = RULES[name], jnp.array(0.8)
    formula = formula_of(rule, p)
    found = by_series(Unrolled(), formula, formula.acceleration)
    np.testing.assert_allclose(
        found, jax.jit(lambda: by_polynomial(lambda x: rule(p, *path(x))))(), rtol=1e-9
    )

    by_state = [partials(formula.acceleration, node) for node in formula.inputs]
    values = Forcing(Unrolled(), formula, 1, np.ravel(by_state), [T0, *path(0.0)[1]]).values
    expected = np.column_stack(jax.jit(jax.jacfwd(rule, (1, 2)))(p, jnp.array(T0), path(0.0)[1]))
    np.testing.assert_allclose(
        [[values[node] for node in column] for column in by_state], expected.T, rtol=1e-11
    )


def test_the_looped_form_gives_the_same_terms():
    def rule(p, t, y):
        return sum(RULES[name](p, t, y) for name in ("arithmetic", "roots", "sin"))

    formula = formula_of(rule, jnp.array(0.8))
    forms = (by_series(ar, formula, formula.acceleration) for ar in (Unrolled(), Looped(len(PATH), float)))
    np.testing.assert_allclose(*forms, rtol=1e-12)


NETWORK = eqx.nn.MLP(6, 3, 32, 2, jnp.tanh, key=jax.random.key(0))


@pytest.mark.parametrize(
    ("force", "reason"),
    [
        (lambda t, y: abs(y[:3]), "kink, since it uses `abs`"),
        (lambda t, y: jnp.minimum(y[:3], 1.0), "`min`"),
        (lambda t, y: jnp.where(t > 5, y[:3], 0), "`gt`"),
        (lambda t, y: y[:3] * jnp.arctan2(y[1], y[0]), "`atan2`"),
        (lambda t, y: y[:3] * jnp.interp(t, np.arange(3.0), np.ones(3)), "kink|rule|leaves"),
        (lambda t, y: lax.stop_gradient(y[:3]), "derivative rule of its own"),
        (lambda t, y: y[:3].astype(np.float32).astype(float), "leaves float64"),
        (lambda t, y: lax.lgamma(y[:3]), "`lgamma`, which has no rule"),
        (lambda t, y: NETWORK(y), "too large|leaves float64"),
    ],
)
def test_what_has_no_series_is_refused_with_the_reason(force, reason):
    with pytest.raises(NoSeriesError, match=reason):
        formula_of(lambda _, t, y: force(t, y), ())

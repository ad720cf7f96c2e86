"""Each operation that the tuned layouts take apart, against `jax.vmap`. A user's force may use any of them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxfg._backend import PLAIN, _cells, _choice, _internals, _lanes
from jaxfg._tracing._promotion import standard_promotion

RNG = np.random.default_rng(0)
# Short and long vectors and a matrix, of each member and shared by all.
ARGS = [RNG.uniform(0.1, 0.9, shape) for shape in ((8, 6), (8, 3, 3), (8, 20), (3,), (3, 20))]
MAPPED = [True, True, True, False, False]
UNARY = (
    "abs acos asin atan cbrt ceil cos cosh erf exp exp2 expm1 floor is_finite log log1p logistic neg round rsqrt sign "
    "sin sinh sqrt square stop_gradient tan tanh"
)
BINARY = "add atan2 div eq ge gt le lt max min mul ne pow rem sub"


def elementwise(y, m, long, k, table):
    bits = lax.bitcast_convert_type(y, jnp.int64)
    integers = (100 * y).astype(jnp.int32)
    shifts = lax.shift_left, lax.shift_right_arithmetic, lax.shift_right_logical
    return [
        *(getattr(lax, name)(x) for name in UNARY.split() for x in (y, long)),
        *(getattr(lax, name)(y[:3], other) for name in BINARY.split() for other in (k, y[3:])),
        *(shift(integers, jnp.full(6, 2, jnp.int32)) for shift in shifts),
        bits >> 40, integers & 5, integers | 5, integers ^ 5, ~integers, y**3, y**-2, jnp.copy(y),
        lax.clamp(0.3, y, 0.6), lax.clamp(k / 2, y[:3], y[3:] + 0.5), jnp.where(y[0] > 0.5, long, table[0]),
        table / long, m / y[:3], jax.grad(lambda y: jnp.sum(y * jnp.sin(y)))(y),
    ]  # fmt: skip


def reductions(y, m, long, k, table):
    sums = [
        f(x, axis) for f in (jnp.sum, jnp.max, jnp.min) for x in (m, table * long) for axis in (0, 1, None)
    ]
    return [
        *sums,
        jnp.all(m > 0.2, 0),
        jnp.any(m > 0.8, 1),
        jnp.sum(y),
        jnp.sum(long[:12]),
        jnp.argmax(y),
        jnp.argmin(m, 1),
    ]


def products(y, m, long, k, table):
    batched = (
        jnp.einsum("ij,ik->ijk", m, m + 1),
        jnp.einsum("ij,ij->i", m, m.T),
        jnp.einsum("ij,ji", m, m + 1),
    )
    return [
        y @ y,
        m @ k,
        k @ m,
        m @ m,
        m @ table,
        table @ long,
        jnp.outer(y, k),
        jnp.cross(y[:3], k),
        *batched,
    ]


def shapes(y, m, long, k, table):
    wide = table * long
    return [
        m.T, wide.T, jnp.transpose(m[:, None] * wide.T, (2, 0, 1)), y.reshape(2, 3), m.ravel(), wide.reshape(4, 15),
        jnp.squeeze(wide[:1]), y[1::2], y[::-1], m[1:, :2], long[3:5], long[2:17], wide[1], wide[:, 7],
        *jnp.split(y, [2, 5]), *jnp.split(long, 2), *jnp.unstack(m, axis=1), jnp.concatenate([y, k]),
        jnp.concatenate([y, long]), jnp.concatenate([wide, table]), jnp.stack([y[:3], k], 1),
        jnp.stack([long, table[0]]),
        jnp.pad(y[:3], (1, 2)), jnp.pad(m, ((0, 1), (2, 0)), constant_values=2.0), lax.pad(k * y[0], y[1], [(1, 0, 1)]),
        lax.pad(y, 0.0, [(-1, 0, 0)]), jnp.broadcast_to(y[0], (2, 3)), jnp.broadcast_to(m[:, :1], (4, 3, 20)),
        long[(10 * y[0]).astype(int)], table[:, (10 * y[0]).astype(int)], y.at[2].set(k[0]), jnp.sort(y), jnp.cumsum(y),
    ]  # fmt: skip


GROUPS = [standard_promotion(group) for group in (elementwise, reductions, products, shapes)]


@pytest.mark.parametrize("layout", ["cpu", "gpu"])
@pytest.mark.parametrize("is_alone", [False, True], ids=["batch", "alone"])
@pytest.mark.parametrize("group", GROUPS, ids=lambda group: group.__name__)
@pytest.mark.quick
def test_a_layout_gives_what_the_plain_form_does(group, layout, is_alone):
    assert _internals.available()
    args = [x[0] if is_alone and is_mapped else x for x, is_mapped in zip(ARGS, MAPPED, strict=True)]
    mapped = [is_mapped and not is_alone for is_mapped in MAPPED]
    ours, plain = (
        jax.jit(standard_promotion(functools.partial(one.run, group, mapped=mapped)))(args)
        for one in (_choice.LAYOUTS[layout], PLAIN)
    )
    for number, (found, expected) in enumerate(zip(ours, plain, strict=True)):
        assert found.dtype == expected.dtype, number
        np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-15, err_msg=f"result {number}")


def test_every_rule_is_covered():
    args = [x[0] if is_mapped else x for x, is_mapped in zip(ARGS, MAPPED, strict=True)]
    assert _internals.available()
    used = set().union(*(_internals.traced(group, *args)[0].names() for group in GROUPS))
    rules = {name.removeprefix("_rule_") for name in vars(_cells.Splitter) if name.startswith("_rule_")}
    assert not (rules | _lanes.ELEMENTWISE | _cells._REDUCERS.keys()) - used

"""Initial orbit determination, from three positions or three lines of sight."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg import series
from jaxfg._interface import checks
from jaxfg._runtime import working_dtype
from jaxfg._tracing import standard_promotion, value_and_jacobian
from jaxfg.bodies import MU, Body
from jaxfg.frames import unit
from jaxfg.propagation import bisect
from jaxfg.solvers import Verdict, first_of, if_ok, not_finite

_OUT_OF_PLANE = np.sin(np.radians(3))  # More than this is no one orbit's doing.
_SUBSTEPS = 16


class FirstOrbit(NamedTuple):
    """An initial orbit: the two-body `state` `(6,)` at the middle time, and a `Verdict` as its `status`."""

    state: Array
    status: Array


def _array(name: str, value: ArrayLike, *shape: int) -> Array:
    array = jnp.asarray(checks.numbers_of(name, value), working_dtype())
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}. Use jax.vmap for many.")
    return array


def _first_orbit(r: Array, velocity: Array, inputs: Array, *failures: tuple[Any, Verdict]) -> FirstOrbit:
    normal = unit(jnp.cross(r[1], velocity))
    status = first_of(
        (not_finite(r, inputs), Verdict.INVALID),
        *failures,
        (not_finite(velocity), Verdict.DEGENERATE),
        (jnp.max(abs(unit(r) @ normal)) > _OUT_OF_PLANE / 2, Verdict.NO_SOLUTION),
    )
    return FirstOrbit(if_ok(status, jnp.concatenate([r[1], velocity])), status)


@standard_promotion
def gibbs(positions: ArrayLike, mu: ArrayLike = MU) -> FirstOrbit:
    """Gibbs's initial orbit from `(3, 3)` positions in time order, best when they are over a degree apart."""
    r = _array("positions", positions, 3, 3)
    sizes, crosses = jnp.linalg.norm(r, axis=1), jnp.cross(jnp.roll(r, -1, 0), jnp.roll(r, -2, 0))
    N, D, S = sizes @ crosses, crosses.sum(0), (jnp.roll(sizes, -1) - jnp.roll(sizes, -2)) @ r
    velocity = jnp.sqrt(mu / (N @ D)) * (jnp.cross(D, r[1]) / sizes[1] + S)
    in_line = jnp.linalg.norm(D) <= 1e-10 * sizes[1] ** 2
    return _first_orbit(
        r, velocity, jnp.asarray(mu), (in_line, Verdict.DEGENERATE), (N @ D <= 0, Verdict.NO_SOLUTION)
    )


@standard_promotion
def herrick_gibbs(positions: ArrayLike, times: ArrayLike, mu: ArrayLike = MU) -> FirstOrbit:
    """The Herrick-Gibbs initial orbit from `(3, 3)` close positions at `(3,)` times.

    Positions over 30 degrees apart are `DEGENERATE`.
    """
    r, t = _array("positions", positions, 3, 3), _array("times", times, 3)
    before, after, whole = t[1] - t[0], t[2] - t[1], t[2] - t[0]
    slopes = jnp.array([-after, after - before, before])
    weights = 1 / jnp.array([before * whole, before * after, after * whole]) + mu / (
        12 * jnp.linalg.norm(r, axis=1) ** 3
    )
    wide = jnp.min(unit(r) @ unit(r[1])) < np.cos(np.radians(30))
    return _first_orbit(r, (slopes * weights) @ r, t, (wide, Verdict.DEGENERATE))


@standard_promotion
def gauss(
    times: ArrayLike,
    angles: ArrayLike,
    sites: ArrayLike,
    mu: ArrayLike = MU,
    *,
    radius: ArrayLike | None = None,
    refine: bool = True,
) -> FirstOrbit:
    """Gauss's angles-only initial orbit determination, from within about a quarter of a revolution.

    Args:
        times: `(3,)` seconds.
        angles: `(3, 2)` right ascensions and declinations.
        sites: `(3, 3)`, where the observer was, in km in the same inertial frame.
        mu: km^3/s^2.
        radius: A rough distance from the Earth's centre, which picks among several valid roots.
            Without it, several are `AMBIGUOUS`.
        refine: Whether to iterate on the f and g series until the orbit meets all three lines of sight.
    """
    arrays = _array("times", times, 3), _array("angles", angles, 3, 2), _array("sites", sites, 3, 3)
    return _gauss(*arrays, mu, radius, refine)


def _lagrange(state: Array, dt: Array, body: Body) -> Array:
    """f and g over `dt`, by chaining their series."""

    def advance(matrix: Array, _: None) -> tuple[Array, None]:
        terms = series.lagrange((matrix @ state.reshape(2, 3)).ravel(), body, 12)
        return series.evaluate(terms, dt / _SUBSTEPS).reshape(2, 3)[:, :2] @ matrix, None

    return lax.scan(advance, jnp.eye(2), length=_SUBSTEPS)[0][0]


@functools.partial(jax.jit, static_argnums=5)
def _gauss(t: Array, angles: Array, sites: Array, mu: Array, hint: Array | None, refine: bool) -> FirstOrbit:
    ra, dec = angles.T
    lines = jnp.stack([jnp.cos(dec) * jnp.cos(ra), jnp.cos(dec) * jnp.sin(ra), jnp.sin(dec)], axis=1)
    tau, local = t[::2] - t[1], jnp.linalg.solve(lines.T, sites.T)

    def ranges(c: Array) -> Array:
        """The distances along the lines at which r2 = c1 r1 + c3 r3."""
        weights = jnp.array([c[0], -1, c[1]])
        return -(local @ weights) / weights

    def first_ranges(r: Array) -> Array:
        whole = tau[1] - tau[0]
        return ranges(
            jnp.array([tau[1], -tau[0]]) / whole * (1 + mu / (6 * r**3) * (whole**2 - tau[::-1] ** 2))
        )

    @jax.vmap
    def excess(r: Array) -> Array:  # Gauss's polynomial of degree 8, over r^6.
        return r * r - jnp.sum((sites[1] + first_ranges(r)[1] * lines[1]) ** 2)

    grid = jnp.linalg.norm(sites[1]) * jnp.geomspace(0.5, 1000, 4000)
    above = excess(grid) > 0
    (index,) = jnp.nonzero(above[1:] != above[:-1], size=3, fill_value=-1)
    found = lax.stop_gradient(
        bisect(lambda r: (excess(r) > 0) == above[index], grid[index], grid[index + 1], 45)
    )
    valid = (index >= 0) & jnp.all(jax.vmap(first_ranges)(found) > 0, axis=1)
    root = found[jnp.argmin(jnp.where(valid, 0 if hint is None else abs(found - hint), jnp.inf))][None]
    value, slope = jax.jvp(excess, (root,), (jnp.ones(1),))
    r2 = (root - value / slope)[0]  # One Newton step gives the root its derivative.

    def state_from(distances: Array, f: Array, g: Array) -> Array:
        r = sites + distances[:, None] * lines
        return jnp.concatenate([r[1], (f[0] * r[2] - f[1] * r[0]) / (f[0] * g[1] - f[1] * g[0])])

    def improved(state: Array) -> tuple[Array, Array]:
        f, g = jax.vmap(lambda dt: _lagrange(state, dt, Body(mu, 1.0)))(tau).T
        distances = ranges(jnp.array([g[1], -g[0]]) / (f[0] * g[1] - f[1] * g[0]))
        return state_from(distances, f, g) - state, distances

    def newton(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (change, distances), (jacobian, _) = value_and_jacobian(improved, carry[0])
        step = jnp.linalg.solve(jacobian, change)
        return carry[0] - step, distances, jnp.linalg.norm(step[:3])

    u, distances, left = mu / r2**3, first_ranges(r2), jnp.zeros(())
    state = state_from(distances, 1 - u * tau**2 / 2, tau - u * tau**3 / 6)
    if refine:
        state, distances, left = lax.fori_loop(0, 12, newton, (state, distances, left))
    status = first_of(
        (not_finite(t, angles, sites, mu), Verdict.INVALID),
        ((abs(jnp.linalg.det(lines)) < 1e-10) | (jnp.prod(tau) * (tau[1] - tau[0]) == 0), Verdict.DEGENERATE),
        (~jnp.any(valid), Verdict.NO_SOLUTION),
        ((jnp.sum(valid) > 1) & (hint is None), Verdict.AMBIGUOUS),
        (~(left < 1e-6 * r2), Verdict.NOT_CONVERGED),
        (jnp.any(distances <= 0), Verdict.NO_SOLUTION),
    )
    return FirstOrbit(if_ok(status, state), status)

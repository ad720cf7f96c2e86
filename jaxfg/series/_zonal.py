"""The exact Taylor series of the motion in a zonal field.

With s = r^2, the solid harmonics T_n = P'_(n+1)(z / r) / r^(n+3) and V_n = P_n(z / r) / r^(n+1) obey

    n s T_n = (2n + 1) z T_(n-1) - (n + 1) T_(n-2),      n V_n = z T_(n-1) - T_(n-2)

and the motion is r'' = A r + C k, with k the pole and

    A = -T_0 + sum J_n T_n,      C = -sum J_n T_(n-1).

s needs no squares, because the energy E gives it an equation of its own, and V_0 = 1 / r no power:

    s'' = 4 E + 2 V_0 + sum (2n - 2) J_n V_n,      V_0' = -T_0 s' / 2,      T_0 = V_0 / s.

A step costs 5 + 2 n series products at degree n. Each expansion has its own units: the radius at
its start, and the time 1 / rate. Every coefficient is then near 1 or below it, on any conic and
in float32 too. Positions stay in km, since their equation is linear.

A further force adds its own series to r''. It changes the energy, so s then comes from the squares.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfg._backend import polynomial
from jaxfg.series._arithmetic import Arithmetic, dot, total
from jaxfg.series._expressions import Expression
from jaxfg.series._forcing import Forcing


class Field(NamedTuple):
    """A `Body`'s numbers. `zonals` is in the form that the arithmetic takes."""

    mu: Any
    radius: Any
    zonals: Any


class Terms(NamedTuple):
    """The series that the recurrence builds, in powers of rate * t."""

    x: Any
    y: Any
    z: Any
    s: Any
    ds: Any
    V0: Any
    T0: Any
    T1: Any
    T: Any  # T_2, T_3, ...
    A: Any
    C: Any
    force: Any = ()  # The series of a `Forcing`.


class Expansion(NamedTuple):
    """The series about one state, with its units."""

    terms: Terms
    rate: Array  # 1/s
    length: Array  # km
    J: Any  # J_n (radius / length)^n
    forcing: Any = None

    def force_terms(self, node: Expression, count: int) -> list[Any]:
        """The first terms of a node of the further force's formula."""
        return self.forcing.terms(self.terms.force, node, count)


def products(order: int, zonals: int) -> int:
    """About how many multiplications `expand` makes."""
    return (7 + 2 * zonals) * order * order // 2


def expand(
    ar: Arithmetic, field: Field, r: Any, v: Any, order: int, forcing: Forcing | None = None
) -> Expansion:
    """The Taylor series to `order` about position `r` and velocity `v`."""
    length = jnp.sqrt(dot(r, r))
    inverse = 1 / length
    u, speed2 = field.mu * inverse**3, dot(v, v) * inverse**2
    rate = lax.stop_gradient(jnp.sqrt(u + speed2))  # A free choice, with no derivative.
    unit = 1 / rate
    ratio = field.radius * inverse
    _, J = ar.scan(lambda power, _, zonal: (power * ratio, zonal * power), ratio**2, field.zonals)

    def advance(k: Any, terms: Terms) -> Terms:
        x, y, z, s, ds, V0, T0, T1, T, A, C, force = terms
        j = ar.number(k)

        def over_s(quotient: Any, numerator: Any) -> Any:
            return ar.put(quotient, k, numerator - ar.product(s, quotient, k))

        def add_degree(carry: Any, index: Any, Tn: Any, Jn: Any) -> tuple[Any, Any]:
            before, last, a, c, potential, virial = carry
            n = ar.number(index) + 2
            zT = ar.product(z, last, k)  # In km.
            Tn = over_s(Tn, (2 * n + 1) / n * inverse * zT - (n + 1) / n * before)
            nV = inverse * zT - before
            sums = a + Jn * Tn[k], c - Jn * length * last[k], potential - Jn / n * nV
            return (last[k], Tn, *sums, virial + Jn * ((n - 1) / n) * nV), Tn

        T0 = over_s(T0, V0[k])
        T1 = over_s(T1, ar.product(z, T0, k) * (3 * inverse))
        start = (T0[k], T1, -T0[k], -0.0, V0[k], V0[k])
        (_, _, a, c, potential, virial), T = ar.scan(add_degree, start, T, J)
        A, C = ar.put(A, k, a), ar.put(C, k, c)

        ds = ar.put(ds, k, (j + 1) * s[k + 1])
        V0 = ar.put(V0, k + 1, ar.product(ds, T0, k) * (-0.5 / (j + 1)))
        twice = 1 / ((j + 1) * (j + 2))  # Integrates twice.
        accelerations = [ar.product(A, x, k), ar.product(A, y, k), ar.product(A, z, k) + C[k]]
        if forcing and ar.reaches(k, forcing.count):
            pairs = zip(accelerations, forcing.formula.acceleration, strict=True)
            accelerations = [
                own + forcing.term(force, node, k, forcing.count) * unit**2 for own, node in pairs
            ]
        x, y, z = (ar.put(w, k + 2, term * twice) for w, term in zip((x, y, z), accelerations, strict=True))

        if forcing:
            s = ar.put(s, k + 2, total(ar.square(w, k + 2) for w in (x, y, z)) * inverse**2)
            force = forcing.advance(force, k + 1, (x, y, z), unit)
        else:
            E = speed2 * unit**2 / 2 - potential
            s = ar.put(s, k + 2, ar.if_zero(k, virial + 2 * E, virial) * (2 * twice))
        return Terms(x, y, z, s, ds, V0, T0, T1, T, A, C, force)

    x, y, z = (ar.series(r[i], v[i] * unit) for i in range(3))
    s = ar.series(1.0, 2 * dot(r, v) * inverse**2 * unit)
    none, V0 = ar.series(), ar.series(u * unit**2)
    start = Terms(
        x, y, z, s, none, V0, none, none, ar.several(len(J)), none, none, forcing.start() if forcing else ()
    )
    return Expansion(ar.repeat(order - 1, advance, start), rate, length, J, forcing)


def with_nodes(expansion: Expansion, nodes: list[Expression], count: int) -> Expansion:
    """The expansion with `count` terms of other nodes of its force's formula."""
    terms, before = expansion.terms, expansion.forcing
    forcing = Forcing(before.ar, before.formula, count, nodes, before.point)

    def advance(k: Any, series: Any) -> Any:
        return forcing.advance(series, k + 1, terms[:3], 1 / expansion.rate)

    series = before.ar.repeat(count - 1, advance, forcing.start())
    return expansion._replace(terms=terms._replace(force=series), forcing=forcing)


def energy(ar: Arithmetic, field: Field, r: Any, v: Any) -> tuple[Array, Array]:
    """The energy, and its rate of change when `r` and `v` are stretched by a common factor."""
    inverse = 1 / jnp.sqrt(dot(r, r))
    sine, ratio = r[2] * inverse, field.radius * inverse

    def add_degree(carry: Any, index: Any, zonal: Any) -> tuple[Any, None]:
        before, last, power, potential = carry
        n = ar.number(index) + 2
        legendre = (2 * n - 1) / n * sine * last - (n - 1) / n * before
        return (last, legendre, power * ratio, potential - zonal * power * legendre), None

    (*_, potential), _ = ar.scan(add_degree, (1.0, sine, ratio**2, 1.0), field.zonals)
    speed2, central = dot(v, v), field.mu * inverse
    return speed2 / 2 - central * potential, speed2 + central


def solve_linear(ar: Arithmetic, A: Any, value: Any, derivative: Any, forcing: Any, order: int) -> Any:
    """The series of w with w'' = A w + forcing. Lagrange's f, g and h are three of these."""

    def advance(k: Any, w: Any) -> Any:
        j = ar.number(k)
        return ar.put(w, k + 2, (ar.product(A, w, k) + forcing[k]) / ((j + 1) * (j + 2)))

    return ar.repeat(order - 1, advance, ar.series(value, derivative))


def lagrange_start(mu: Any, r: Array, v: Array, elapsed: Array) -> tuple[Array, Array]:
    """The classical two-body f and g to the sixth power of the time."""
    inverse = 1 / dot(r, r)
    u = mu * inverse * jnp.sqrt(inverse)
    p, q = dot(r, v) * inverse, dot(v, v) * inverse - u
    fourth, fifth = u * (u - 15 * p * p + 3 * q), u * p * (7 * p * p - 3 * q - u)
    sixth = u * (p * p * (630 * q + 210 * u - 945 * p * p) - u * u - q * (24 * u + 45 * q))
    f = [1.0, 0.0, -u / 2, u * p / 2, fourth / 24, fifth / 8, sixth / 720]
    g = [
        0.0,
        1.0,
        0.0,
        -u / 6,
        u * p / 4,
        u * (u - 45 * p * p + 9 * q) / 120,
        u * p * (14 * p * p - 6 * q - u) / 24,
    ]
    return polynomial(f, elapsed), polynomial(g, elapsed)

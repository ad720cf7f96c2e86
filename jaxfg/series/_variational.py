"""The series of the variational equation d'' = G d + D d' + forcing, along a zonal expansion.

G is the gradient of the acceleration. With c_0 = 1, c_n = -J_n and the harmonics of the next
kind, s W_n = T_n + 2 z W_(n-1) - W_(n-2),

    G = A I + 3 sum c_n (W_n r r' - W_(n-1) (r k' + k r') + W_(n-2) k k').

G is symmetric and has no trace, which gives its zz entry. It is built once a step, and serves
every column of the transition matrix. All series here run to `order`, which may be below the orbit's.
A further force adds its partials by the position to G, and those by the velocity are D.
"""

from typing import Any, NamedTuple

from jaxfg.series._arithmetic import Arithmetic, Vector, total
from jaxfg.series._zonal import Expansion


class Gradient(NamedTuple):
    """The series of G's entries."""

    xx: Any
    xy: Any
    xz: Any
    yy: Any
    yz: Any
    zz: Any


def _times(ar: Arithmetic, a: Any, b: Any, order: int) -> Any:
    return ar.repeat(order - 1, lambda k, series: ar.put(series, k, ar.product(a, b, k)), ar.series())


def gradient(ar: Arithmetic, expansion: Expansion, order: int) -> Gradient:
    terms, inverse = expansion.terms, 1 / expansion.length
    x, y, z = (ar.scaled(w, inverse) for w in (terms.x, terms.y, terms.z))

    def advance(k: Any, known: Any) -> Any:
        W0, W1, W, alpha, alpha_x, alpha_y, gamma, G = known

        def over_s(quotient: Any, numerator: Any) -> Any:
            return ar.put(quotient, k, numerator - ar.product(terms.s, quotient, k))

        def add_degree(carry: Any, _: Any, Wn: Any, Tn: Any, Jn: Any) -> tuple[Any, Any]:
            before, last, radial, mixed = carry
            Wn = over_s(Wn, Tn[k] + 2 * ar.product(z, last, k) - before)
            return (last[k], Wn, radial - Jn * Wn[k], mixed + Jn * last[k]), Wn

        W0 = over_s(W0, terms.T0[k])
        W1 = over_s(W1, terms.T1[k] + 2 * ar.product(z, W0, k))
        (_, _, radial, mixed), W = ar.scan(add_degree, (W0[k], W1, W0[k], -0.0), W, terms.T, expansion.J)
        alpha = ar.put(alpha, k, 3 * radial)
        alpha_x = ar.put(alpha_x, k, ar.product(alpha, x, k))
        alpha_y = ar.put(alpha_y, k, ar.product(alpha, y, k))
        gamma = ar.put(gamma, k, ar.product(alpha, z, k) + 3 * mixed)
        xx = terms.A[k] + ar.product(alpha_x, x, k)
        yy = terms.A[k] + ar.product(alpha_y, y, k)
        xy, xz, yz = ar.product(alpha_x, y, k), ar.product(gamma, x, k), ar.product(gamma, y, k)
        G = Gradient(*(ar.put(w, k, new) for w, new in zip(G, (xx, xy, xz, yy, yz, -xx - yy), strict=True)))
        return W0, W1, W, alpha, alpha_x, alpha_y, gamma, G

    none = ar.series()
    start = none, none, ar.several(len(expansion.J)), none, none, none, none, Gradient(*[none] * 6)
    return ar.repeat(order - 1, advance, start)[-1]


def mu_forcing(expansion: Expansion, mu: Any, order: int) -> list[list[Any]]:
    """The terms of the acceleration's derivative with respect to mu."""
    positions, forcing = expansion.terms[:3], expansion.forcing
    gravity = [[w[k + 2] * ((k + 1) * (k + 2)) for k in range(order - 1)] for w in positions]
    for terms, node in zip(gravity, forcing.formula.acceleration if forcing else (), strict=False):
        for k, term in enumerate(expansion.force_terms(node, min(forcing.count, order - 1))):
            terms[k] -= term / expansion.rate**2
    return [[term * (1 / mu) for term in terms] for terms in gravity]


def zonal_forcing(ar: Arithmetic, expansion: Expansion, radius: Any, n: int, order: int) -> list[list[Any]]:
    """The terms of the acceleration's derivative with respect to J_n."""
    terms, scale = expansion.terms, (radius / expansion.length) ** n
    T = (terms.T0, terms.T1, *terms.T)
    x, y, z = (_times(ar, ar.scaled(T[n], scale), w, order) for w in (terms.x, terms.y, terms.z))
    orders, polar = range(order - 1), scale * expansion.length
    return [[x[k] for k in orders], [y[k] for k in orders], [z[k] - polar * T[n - 1][k] for k in orders]]


class PartialsSeries(NamedTuple):
    """The first `count` terms of a further force's partials, as 3 by 3 lists, in the expansion's unit of time."""

    by_position: list[list[list[Any]]]
    by_velocity: list[list[list[Any]]]
    count: int  # type: ignore[assignment]


def columns(
    ar: Arithmetic,
    G: Gradient,
    value: Vector,
    derivative: Vector,
    forcing: Any,
    order: int,
    force: PartialsSeries | None = None,
) -> Any:
    """The vector series of solutions d, which lie along the arrays' one axis. `forcing` may be None."""
    rows = (G.xx, G.xy, G.xz), (G.xy, G.yy, G.yz), (G.xz, G.yz, G.zz)
    count = force.count if force else 0
    if force:
        summed = [[*map(ar.plus, row, more)] for row, more in zip(rows, force.by_position, strict=True)]
        damping = [[ar.series(*terms) for terms in row] for row in force.by_velocity]

    def times(row: Any, d: list[Any], k: Any) -> Any:
        return total(ar.product(entry, w, k) for entry, w in zip(row, d, strict=True))

    def column(value: Vector, derivative: Vector, forcing: Any) -> Any:
        def advance(k: Any, d: list[Any]) -> list[Any]:
            j = ar.number(k)
            accelerations = [times(row, d, k) for row in rows]
            if force and ar.reaches(k, count):
                rates = [ar.differentiated(w) for w in d]
                accelerations = [
                    ar.if_below(k, count, times(by_position, d, k) + times(by_velocity, rates, k), of_gravity)
                    for by_position, by_velocity, of_gravity in zip(
                        summed, damping, accelerations, strict=True
                    )
                ]
            if forcing:
                accelerations = [
                    term + ar.series(*terms)[k] for term, terms in zip(accelerations, forcing, strict=True)
                ]
            return [
                ar.put(w, k + 2, term * (1 / ((j + 1) * (j + 2))))
                for w, term in zip(d, accelerations, strict=True)
            ]

        return ar.repeat(order - 1, advance, [ar.series(value[i], derivative[i]) for i in range(3)])

    return ar.side_by_side(column, order + 1, value, derivative, forcing)

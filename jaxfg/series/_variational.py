"""The series of the variational equation d'' = G d + forcing, along a zonal expansion.

G is the gradient of the acceleration. With c_0 = 1, c_n = -J_n and the harmonics of the next
kind, s W_n = T_n + 2 z W_(n-1) - W_(n-2),

    G = A I + 3 sum c_n (W_n r r' - W_(n-1) (r k' + k r') + W_(n-2) k k').

G is symmetric and has no trace, which gives its zz entry. It is built once a step, and serves
every column of the transition matrix. Only unrolled arithmetic is used.
"""

from typing import Any

from jaxfg.series._arithmetic import Unrolled, Vector, total
from jaxfg.series._zonal import Expansion

_ar = Unrolled()


def _times(a: Any, b: Any) -> list[Any]:
    return [_ar.product(a, b, k) for k in range(min(len(a), len(b)))]


def _plus(a: Any, b: Any) -> list[Any]:
    return [p + q for p, q in zip(a, b, strict=True)]


def _unit_position(expansion: Expansion) -> list[list[Any]]:
    terms, inverse = expansion.terms, 1 / expansion.length
    return [[c * inverse for c in w[: len(terms.A)]] for w in (terms.x, terms.y, terms.z)]


def gradient(expansion: Expansion) -> list[list[Any]]:
    """The series of G's entries xx, xy, xz, yy, yz and zz."""
    terms, (x, y, z) = expansion.terms, _unit_position(expansion)
    orders = range(len(terms.A))
    W: list[Any] = [(), ()]
    for T in (terms.T0, terms.T1, *terms.T) if expansion.J else (terms.T0,):
        Wn: Any = ()
        for k in orders:
            known = T[k] + 2 * _ar.product(z, W[-1], k) - (W[-2][k] if W[-2] else 0.0)
            Wn = (*Wn, known - _ar.product(terms.s, Wn, k))
        W.append(Wn)
    W, J = W[2:], list(enumerate(expansion.J, 2))
    alpha = [3 * (W[0][k] - total(Jn * W[n][k] for n, Jn in J)) for k in orders]
    gamma = _plus(_times(alpha, z), [3 * total(Jn * W[n - 1][k] for n, Jn in J) for k in orders])
    alpha_x = _times(alpha, x)
    xx, yy = _plus(terms.A, _times(alpha_x, x)), _plus(terms.A, _times(_times(alpha, y), y))
    return [xx, _times(alpha_x, y), _times(gamma, x), yy, _times(gamma, y), [-c for c in _plus(xx, yy)]]


def mu_forcing(expansion: Expansion, mu: Any) -> list[list[Any]]:
    """The series of the acceleration's derivative with respect to mu."""
    terms = expansion.terms
    return [
        [w[k + 2] * ((k + 1) * (k + 2) / mu) for k in range(len(terms.A))]
        for w in (terms.x, terms.y, terms.z)
    ]


def zonal_forcing(expansion: Expansion, radius: Any, n: int) -> list[list[Any]]:
    """The series of the acceleration's derivative with respect to J_n."""
    terms, scale = expansion.terms, (radius / expansion.length) ** n
    T = (terms.T0, terms.T1, *terms.T)
    Tn = [c * scale for c in T[n]]
    polar = [c * (-scale * expansion.length) for c in T[n - 1]]
    return [_times(Tn, terms.x), _times(Tn, terms.y), _plus(_times(Tn, terms.z), polar)]


def column(G: Any, value: Vector, slope: Vector, forcing: Any) -> list[Vector]:
    """The series of one solution d. `forcing` is three series, or None."""
    xx, xy, xz, yy, yz, zz = G
    d = [[value[i], slope[i]] for i in range(3)]
    for k in range(len(xx)):
        for i, row in enumerate(((xx, xy, xz), (xy, yy, yz), (xz, yz, zz))):
            pull = [_ar.product(entry, w, k) for entry, w in zip(row, d, strict=True)]
            pull += [forcing[i][k]] if forcing else []
            d[i].append(total(pull) * (1 / ((k + 1) * (k + 2))))
    return _ar.vectors(*d)

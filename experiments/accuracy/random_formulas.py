"""Seeded random forces, as source text that both JAX and `told_integrator` can evaluate.

A formula uses `t`, the state's parts `x` to `vz`, and parameters `p[i]`, which are near 1. Every part of it is of about
unit size, so that all of them matter.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxfg
from jaxfg._tracing._promotion import standard_promotion

DAY, PARAMETERS = 86400.0, 6
ORBITS = "low", "eccentric", "high"

# Each takes parts A, B and C, a level L, and a parameter P.
SMOOTH = [
    "A * B", "(A + B) / 2", "A - B / 2", "A / (2 + B * B)", "sin(2 * A + P)", "cos(A * P)", "tan(A / 3)", "exp(A / 2)",
    "expm1(A / 2)", "exp2(A)", "log(1 + P * A * A)", "log1p(A * A)", "sqrt(P + A * A)", "rsqrt(P + A * A)",
    "cbrt(1 + A * A)", "(1 + A * A) ** (-1.3 * P)", "arctan(3 * A)", "sinh(A / 2)", "cosh(A / 2)", "tanh(2 * A * P)",
    "sigmoid(3 * A)", "erf(A)", "A ** 3", "norm(A, B, P)",
]  # fmt: skip
OTHER_SMOOTH = [
    "arcsin(tanh(A) / 2)",
    "arccos(sin(A) / 2)",
    "1 / cosh(A * 9) ** 2",
    "softplus(A * P)",
    "hypot(A, P)",
]
JUMPS = [
    "where(gt(A, L), B, C)", "where(lt(A, L), B, 0.0)", "where(both(ge(A, L), le(B, 0.5)), 1.0, C)", "sign(A - L) * B",
    "abs(A - L)", "minimum(A, L * B)", "maximum(A, L)", "clip(2 * A, -0.7 * P, 0.6)", "floor(2 * A + 0.43 * P) / 2",
    "ceil(A - 0.43 * P) / 2", "round(1.3 * A * P) / 2", "mod(A * P + 0.37, 0.9)", "cond(gt(A, L), B, C)",
    "switch(floor(A * P + 1.31), B, C, 0.3)", "table(A * P)", "interp(A * P)", "greatest(A, B, L)", "best_of(A, B, L)",
    "median(A, B, L)", "relu(A - L)", "arctan2(A - L, B - 0.41) / 3", "copysign(B * B + 0.1, A - L)",
    "truncated(2 * A * P + 0.21) / 2", "root_sign(A - L)", "sqrt(abs(A - L) + 0.01)", "bursts(P) * A",
]  # fmt: skip
EDGES, VALUES = np.array([-0.8, -0.35, 0.15, 0.45, 0.9]), np.array([0.2, -1.0, 0.7, 0.1, 0.9, -0.4])
BURSTS = np.array([9e3, 2.3e4, 4.1e4, 6.7e4])  # Each lasts half a minute.
ALONG = "(vx / norm(vx, vy, vz), vy / norm(vx, vy, vz), vz / norm(vx, vy, vz))"


@dataclasses.dataclass
class Case:
    """The force is `size` times the `formula`, along a `direction` that is a formula too."""

    orbit: str
    state: np.ndarray
    end: float
    size: float
    formula: str
    direction: str
    changes: np.ndarray  # Of the parameters and of the state, along which to differentiate.

    @property
    def source(self):
        return f"lambda t, x, y, z, vx, vy, vz, p: [{self.size:.3e} * ({self.formula}) * d for d in {self.direction}]"


class Generator:
    def __init__(self, rng, radius, is_smooth):
        self.rng, self.is_smooth, self.radius = rng, is_smooth, radius
        self.speed = (398600.0 / radius) ** 0.5

    def _between(self, low, high):
        return f"{np.exp(self.rng.uniform(np.log(low), np.log(high))):.5g}"

    def _parameter(self):
        return f"p[{self.rng.integers(PARAMETERS)}]"

    def _instant(self):
        """A time that a parameter moves by up to a few minutes."""
        return f"({self.rng.uniform(0.05, 0.9) * DAY:.1f} + 200 * {self._parameter()})"

    def plain(self):
        """A slow function of the time, the position or the velocity."""
        options = [
            f"sin(t / {self._between(700, 2e4)} + {self._parameter()})",
            f"(t / {DAY} * {self._parameter()} - 0.3)",
            f"({self.rng.choice(['x', 'y', 'z'])} / norm(x, y, z))",
            f"({self.rng.choice(['vx', 'vy', 'vz'])} / norm(vx, vy, vz))",
            f"tanh(norm(x, y, z) / {self.radius:.0f} - 0.5 * {self._parameter()})",
            f"tanh((x * vx + y * vy + z * vz) / {0.1 * self.radius * self.speed:.0f})",
        ]
        return self.rng.choice(options)

    def feature(self):
        """A high power, a flat end, a narrow pulse, or a short window."""
        since, width, power = (
            f"(t - {self._instant()})",
            self._between(0.5, 300),
            2 * self.rng.integers(5, 12),
        )
        options = [
            f"10 * exp(-narrow({since} / {width}) ** 2)",
            f"10 * exp(-narrow({since} / {width}) ** {power})",
            f"10 / (1 + narrow({since} / {width}) ** {self.rng.choice([2, power])})",
            f"5 * (tanh(narrow({since} / {width})) - tanh(narrow({since} / {width} - 3)))",
            f"exp(-narrow(t / {self._between(50, 5000)} * {self._parameter()}) ** {power})",
            f"1 / (1 + narrow(t / {self._between(100, 5000)} * {self._parameter()}) ** {power})",
            f"(t / {DAY} * {self._parameter()}) ** {power}",
            f"sin(t / {self._between(800, 5000)} * {self._parameter()}) ** {self.rng.choice([power, 100])}",
            f"exp(-300 * (1 - (t / {self._instant()}) ** 6) ** 2)",
            f"(z / norm(x, y, z)) ** {power}",
            f"10 * exp(-narrow((z / norm(x, y, z) - 0.2 * {self._parameter()}) / {self._between(3e-3, 0.1)}) ** 2)",
        ]
        period = self._between(2e3, 3e4)
        sharp = [
            f"where(both(gt({since}, 0.0), lt({since}, {self._between(0.01, 100)})), 30.0, 0.0)",
            f"where(lt(abs({since}), {width}), 10.0, 0.0)",
            f"where(lt(narrow({since} / {width}) ** 2, 1.0), 10.0, 0.0)",
            f"10 * maximum(0.0, 1 - abs({since}) / {width})",
            f"where(lt(mod(t + 100 * {self._parameter()}, {period}), {self._between(0.1, 60)}), 10.0, 0.0)",
            f"where(gt(sin(t / {self._between(1000, 5000)} + {self._parameter()}), 0.9995), 10.0, 0.0)",
            f"arctan_of_tan(t / {self._between(2000, 9000)} + {self._parameter()})",
            f"1 / (1 + exp(-narrow({since} / {width})))",
            f"10 / cosh(narrow({since} / {width})) ** 2",
        ]
        return self.rng.choice(options + ([] if self.is_smooth else sharp + sharp[:6]))

    def part(self, depth):
        if depth == 0:
            return self.plain()
        pool = SMOOTH if self.is_smooth else JUMPS if self.rng.random() < 0.65 else SMOOTH + OTHER_SMOOTH
        text = self.rng.choice(pool)
        for name in "ABC":
            text = text.replace(name, f"({self.part(depth - 1 if name == 'A' else 0)})")
        level = f"({self.rng.uniform(-0.45, 0.45):.3f} * {self._parameter()})"
        return text.replace("P", self._parameter()).replace("L", level)

    def formula(self):
        body = self.part(self.rng.integers(1, 3))
        return self.rng.choice(
            [f"({body}) * ({self.feature()})", f"0.1 * ({body}) + ({self.feature()})", body],
            p=[0.3, 0.5, 0.2],
        )


def seeded_case(number):
    rng, orbit = np.random.default_rng([39, number]), ORBITS[number % 3]
    perigee, e = {
        "low": (rng.uniform(6850, 7600), rng.uniform(0.002, 0.02)),
        "eccentric": (rng.uniform(7000, 9000), rng.uniform(0.3, 0.75)),
        "high": (rng.choice([26560, 42164, 1e5, 3e5]), rng.uniform(0.002, 0.1)),
    }[orbit]
    angles = rng.uniform(0.5, 2.6), *rng.uniform(0, 2 * np.pi, 3)
    state = np.asarray(jaxfg.from_elements(jaxfg.Elements(perigee * (1 + e), e, *angles)))
    formula = Generator(rng, perigee / (1 - e), is_smooth=number % 4 == 0).formula()
    direction = rng.choice([ALONG, "(0.6, -0.48, 0.64)"], p=[0.7, 0.3])
    changes = np.zeros((2, PARAMETERS + 6))
    changes[0, :PARAMETERS] = rng.normal(size=PARAMETERS)
    changes[1, PARAMETERS:] = (
        rng.normal(size=6) * np.repeat(np.linalg.norm(state.reshape(2, 3), axis=1), 3) * 1e-3
    )
    end = DAY if rng.random() < 0.85 else -DAY
    return Case(orbit, state, end, 10 ** rng.uniform(-8, -6.3), str(formula), str(direction), changes)


def _bursts(parameter):
    def add(total, start):
        return total + jnp.where((start < 0) & (start > -30), 10.0, 0.0), None

    return lambda t: lax.scan(add, 0.0, BURSTS + 100 * parameter - t)[0]


def _names(t):
    """What the formulas' words mean in JAX. Each is written as a user would."""
    same = "sin cos tan exp expm1 exp2 log log1p sqrt cbrt arctan arcsin arccos sinh cosh tanh hypot where sign abs"
    same += " minimum maximum clip floor ceil round mod arctan2 copysign"
    return {name: getattr(jnp, name) for name in same.split()} | {
        **{name: getattr(jax.nn, name) for name in ("sigmoid", "softplus", "relu")},
        "gt": jnp.greater, "lt": jnp.less, "ge": jnp.greater_equal, "le": jnp.less_equal, "both": jnp.logical_and,
        "rsqrt": lax.rsqrt,
        "erf": lax.erf,
        "norm": lambda *parts: jnp.linalg.norm(jnp.stack(parts)),
        "narrow": lambda u: u,
        "cond": lambda flag, a, b: lax.cond(flag, lambda: a, lambda: b),
        "switch": lambda index, *cases: lax.switch(index.astype(int), [lambda c=c: c + 0 * t for c in cases]),
        "table": lambda u: jnp.asarray(VALUES)[jnp.searchsorted(EDGES, u)],
        "interp": lambda u: jnp.interp(u, EDGES, VALUES[:-1]),
        "greatest": lambda *parts: jnp.max(jnp.stack(parts)),
        "best_of": lambda *parts: jnp.asarray(VALUES)[jnp.argmax(jnp.stack(parts))],
        "median": lambda *parts: jnp.sort(jnp.stack(parts))[1],
        "truncated": lambda u: u.astype(int).astype(float),
        "root_sign": lambda u: u / jnp.sqrt(u**2),
        "arctan_of_tan": lambda a: jnp.arctan(jnp.sin(a) / jnp.cos(a)),
        "angle_from_x": lambda x, y, z: jnp.arccos(x / jnp.linalg.norm(jnp.stack([x, y, z]))),
        "bursts": lambda parameter: _bursts(parameter)(t),
    }  # fmt: skip


def in_jax(case, parameters):
    """The case's force, as a plain function that closes over its parameters."""
    # Time runs the same way in a formula whichever way the orbit is followed.
    sense = np.sign(case.end)

    @standard_promotion
    def force(t, state):
        return jnp.stack(eval(case.source, _names(sense * t))(sense * t, *state, parameters))

    return force

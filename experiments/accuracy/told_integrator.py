"""A reference for `random_formulas` that shares no code with jaxfg: SciPy's DOP853, told of every jump.

Each word that jumps is written with one operation, `_cell`, which holds its result during a step and reports its
argument. The integration starts afresh wherever an argument leaves its cell, and at every width of a narrow feature.
"""

import math

import numpy as np
from scipy.integrate import DOP853
from scipy.optimize import brentq

from experiments.accuracy.random_formulas import BURSTS, EDGES, VALUES

MU, RADIUS, J2 = 398600.4415, 6378.1363, 1.0826261738522227e-3  # EGM2008's.
_LONGEST, _LOOKS = 40.0, 4  # Seconds of a step, and the times at which each is searched.
_WIDTHS = [
    -math.inf,
    *(-(1.5**k) for k in range(14, 1, -1)),
    *np.arange(-1.5, 1.6, 0.25),
    *(1.5**k for k in range(2, 15)),
    math.inf,
]


class Told:
    def __init__(self, case, parameters):
        self.parameters, self.sense = parameters.tolist(), math.copysign(1, case.end)
        self.force, self.cells = eval(case.source, self._names()), []

    def _cell(self, value, edges=None):
        """The index of the interval between `edges` that holds `value`, or with None its floor."""
        if len(self.margins) == len(self.cells):
            self.cells.append(math.floor(value) if edges is None else int(np.searchsorted(edges, value)) - 1)
        cell = self.cells[len(self.margins)]
        low, high = (cell, cell + 1) if edges is None else edges[cell : cell + 2]
        self.margins.append(min(value - low, high - value) or math.inf)  # Two like terms tie for good.
        return cell

    def _names(self):
        def gt(a, b):
            return self._cell(a - b, (-math.inf, 0.0, math.inf)) == 1

        def narrow(u):
            self._cell(u, _WIDTHS)
            return u

        def sign(u):
            return 1.0 if gt(u, 0) else -1.0

        def maximum(a, b):
            return a if gt(a, b) else b

        def minimum(a, b):
            return b if gt(a, b) else a

        def table(u):
            return self._cell(u, (-math.inf, *EDGES, math.inf))

        def interp(u):
            i = table(u)
            if i in (0, len(EDGES)):
                return VALUES[min(i, len(EDGES) - 1)]
            return VALUES[i - 1] + (VALUES[i] - VALUES[i - 1]) * (u - EDGES[i - 1]) / (
                EDGES[i] - EDGES[i - 1]
            )

        def best_of(a, b, c):
            first, second, third = not gt(b, a), gt(a, c), gt(b, c)  # In a tie, argmax takes the first.
            return VALUES[0 if first and second else 1 if third else 2]

        def arctan2(y, x):
            side = sign(y)
            return side * math.pi / 2 - math.atan2(side * x, side * y)

        def bursts(parameter):
            edges = np.ravel([BURSTS, BURSTS + 30], "F") + 100 * parameter
            return 10.0 * (self._cell(self.t, (-math.inf, *edges, math.inf)) % 2)

        same = "sin cos tan expm1 exp2 log log1p cbrt sinh tanh erf hypot"
        return {name: getattr(math, name) for name in same.split()} | {
            "exp": lambda u: math.exp(min(u, 700)), "cosh": lambda u: math.cosh(min(abs(u), 300)),
            "sqrt": lambda u: math.sqrt(abs(u)), "rsqrt": lambda u: u**-0.5, "norm": math.hypot,
            "arctan": math.atan, "arcsin": math.asin, "arccos": math.acos,
            "sigmoid": lambda u: (1 + math.tanh(u / 2)) / 2, "softplus": lambda u: math.log1p(math.exp(u)),
            "gt": gt, "ge": gt, "lt": lambda a, b: gt(b, a), "le": lambda a, b: gt(b, a), "both": lambda a, b: a and b,
            "where": lambda flag, a, b: a if flag else b, "cond": lambda flag, a, b: a if flag else b,
            "switch": lambda index, *cases: cases[min(max(index, 0), len(cases) - 1)],
            "sign": sign, "root_sign": sign, "abs": lambda u: sign(u) * u, "copysign": lambda a, b: a * sign(b),
            "maximum": maximum, "minimum": minimum, "relu": lambda u: maximum(u, 0.0),
            "clip": lambda u, low, high: minimum(maximum(u, low), high),
            "greatest": lambda a, b, c: maximum(maximum(a, b), c), "best_of": best_of,
            "median": lambda a, b, c: maximum(minimum(a, b), minimum(maximum(a, b), c)),
            "floor": self._cell, "ceil": lambda u: self._cell(u) + 1, "round": lambda u: self._cell(u + 0.5),
            "truncated": lambda u: (lambda cell: cell + (cell < 0))(self._cell(u)),
            "mod": lambda a, b: a - b * self._cell(a / b),
            "arctan_of_tan": lambda a: a - math.pi * self._cell(a / math.pi + 0.5),
            "table": lambda u: VALUES[table(u)], "interp": interp, "arctan2": arctan2, "bursts": bursts,
            "narrow": narrow, "angle_from_x": lambda x, y, z: abs(arctan2(y, x)),  # On the equator.
        }  # fmt: skip

    def rates(self, t, state):
        x, y, z, vx, vy, vz = state.tolist()
        self.t, self.margins = self.sense * float(t), []
        ax, ay, az = self.force(self.t, x, y, z, vx, vy, vz, self.parameters)
        r2 = x * x + y * y + z * z
        central, oblate = -MU * r2**-1.5, 1.5 * J2 * RADIUS**2 / r2
        plane = central * (1 + oblate * (1 - 5 * z * z / r2))
        return np.array([vx, vy, vz, ax + plane * x, ay + plane * y, az + (plane + 2 * central * oblate) * z])

    def margin(self, t, state):
        self.rates(t, state)
        return min(self.margins, default=1.0)

    def _solver(self, start, state, end, first=None):
        longest = _LONGEST * max(1, np.linalg.norm(state[:3]) / 2e4) ** 0.5
        return DOP853(
            self.rates, start, state, end, max_step=longest, rtol=2.3e-14, atol=1e-15, first_step=first
        )

    def _to_next_jump(self, start, state, end):
        self.cells = []
        solver = self._solver(start, state, end, min(1.0, abs(end - start)))
        while solver.status == "running":
            before, state = solver.t, solver.y
            solver.step()
            if not self.cells:
                continue
            path, times = solver.dense_output(), np.linspace(before, solver.t, _LOOKS + 1)
            outside = next(
                (i for i in range(1, len(times)) if self.margin(times[i], path(times[i])) < 0), None
            )
            if outside:
                zero = brentq(
                    lambda t, path=path: self.margin(t, path(t)),
                    *times[outside - 1 : outside + 1],
                    xtol=1e-11,
                )
                # The end of a step is more exact than its inside.
                exact = self._solver(before, state, zero + self.sense * 1e-8)
                while exact.status == "running":
                    exact.step()
                return exact.t, exact.y
        if solver.status == "failed":
            raise ArithmeticError(f"the reference failed at {solver.t} s")
        return solver.t, solver.y

    def end_state(self, state, end):
        t = 0.0
        for _ in range(5000):
            t, state = self._to_next_jump(t, state, end)
            if self.sense * (t - end) >= 0:
                return state
        raise ArithmeticError("the force chatters")

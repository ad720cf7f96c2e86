"""Values and derivatives under seeded random forces, against an integrator that is told where they jump.

    python -m experiments.accuracy.random_forces [FIRST [COUNT]]

Each case is a formula of its own, on a low, an eccentric or a high orbit, for a day. It is differentiated along a
random change of its parameters, and one of its state. The reference's derivatives are central differences.
"""

import gc
import sys
from typing import NamedTuple

import jax
import numpy as np

import jaxfg
from experiments.accuracy.random_formulas import PARAMETERS, in_jax, seeded_case
from experiments.accuracy.told_integrator import Told
from jaxfg._tracing._promotion import standard_promotion

LIMIT_MM, LIMIT_RELATIVE = 10.0, 1e-3
_CHANGE, _LONGEST_STEP = (
    3e-3,
    3e-3,
)  # The km by which a difference should move the end, and the most change for that.


class Result(NamedTuple):
    method: str
    status: jaxfg.Status
    steps: int
    error_mm: float
    derivative_error: float

    @property
    def is_right(self):
        return (
            self.status == jaxfg.Status.OK
            and self.error_mm < LIMIT_MM
            and self.derivative_error < LIMIT_RELATIVE
        )


def derivative_error(case, derivatives):
    """The relative error of the `(2, 3)` derivatives along a blend of the case's changes, in which both count alike."""
    sizes = np.linalg.norm(derivatives, axis=1)
    weights = np.array([1, min(max(sizes[0], _CHANGE / _LONGEST_STEP) / sizes[1], 1)])
    change, found = weights @ case.changes, weights @ derivatives
    errors, step = [], min(_CHANGE / np.linalg.norm(found), _LONGEST_STEP)
    # No one step suits all formulas: a long one bends, and a short one is lost in the reference's noise.
    for factor in 1, 0.1, 10, 0.01:
        expected = (end_of(case, factor * step * change) - end_of(case, -factor * step * change)) / (
            2 * factor * step
        )
        errors.append(np.linalg.norm(found - expected) / np.linalg.norm(expected))
        if not errors[-1] > LIMIT_RELATIVE / 5:
            break
    return min(errors)


def end_of(case, change):
    return Told(case, 1 + change[:PARAMETERS]).end_state(case.state + change[PARAMETERS:], case.end)[:3]


@standard_promotion
def checked(case):
    def solution(weights):
        change = weights @ case.changes
        model = jaxfg.ForceModel(None, [in_jax(case, 1 + change[:PARAMETERS])])
        return jaxfg.propagate(case.state + change[PARAMETERS:], case.end, model)

    def end(weights):
        found = solution(weights)
        return found.states[:3], found

    derivatives, found = jax.jit(jax.jacrev(end, has_aux=True))(np.zeros(2))
    derivatives = np.asarray(derivatives).T
    method = jaxfg.ForceModel(None, [in_jax(case, np.ones(PARAMETERS))]).explain().split(":")[0]
    if method == "series":  # Alone, its value takes longer steps. Collocation takes the same.
        found = jax.jit(solution)(np.zeros(2))
    error = 1e6 * np.linalg.norm(np.asarray(found.states)[:3] - end_of(case, 0 * case.changes[0]))
    relative = derivative_error(case, derivatives) if np.isfinite(derivatives).all() else np.inf
    return Result(method, jaxfg.Status(found.status), int(found.steps), error, relative)


def main():
    jaxfg.configure()
    gc.set_threshold(100_000)  # Tracing makes millions of objects that all live on.
    first, count = [*map(int, sys.argv[1:]), *(0, 300)[len(sys.argv) - 1 :]]
    results = []
    for number in range(first, first + count):
        results.append(result := checked(seeded_case(number)))
        verdict = "" if result.is_right else f" WRONG: {seeded_case(number).source}"
        figures = f"{result.steps} steps, {result.error_mm:.3f} mm, {result.derivative_error:.1e}"
        print(f"{number}: {result.method}, {result.status.name}, {figures}{verdict}", flush=True)
        jax.clear_caches()
    for method in "series", "collocation":
        if own := [result for result in results if result.method == method]:
            worst = np.max([result[3:] for result in own], axis=0)
            print(f"{len(own)} by {method}: at worst {worst[0]:.2f} mm, and {worst[1]:.1e} of a derivative")
    return int(not all(result.is_right for result in results))


if __name__ == "__main__":
    sys.exit(main())

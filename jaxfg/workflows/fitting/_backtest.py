"""How well a file's own later positions were predicted, over sliding windows."""

from collections.abc import Sequence

import numpy as np

from jaxfg.solvers import Verdict
from jaxfg.workflows.fitting._fitted import Fitted


def backtest_table(results: Sequence[Fitted]) -> dict[str, np.ndarray]:
    """A row for each satellite of `fit_files(..., backtest=seconds)`, for `pandas.DataFrame`.

    It has the number of `windows`, and of those that `failed`. Of the others it has the `mean_m` and the `worst_m` of
    the largest error, and `over_sigma`: the RMS of that error over the largest sigma, which should be near 1.
    """
    rows = []
    for id_ in dict.fromkeys(result.id for result in results):
        own = [result for result in results if result.id == id_]
        good = [
            (r.predict_max_m, r.predict_sigma_m) for r in own if r.status == Verdict.OK and r.predict_max_m
        ]
        errors, sigmas = np.array(good or [(np.nan, np.nan)], float).T
        ratio = np.sqrt(np.mean((errors / sigmas) ** 2))
        rows.append((id_, len(own), len(own) - len(good), errors.mean(), errors.max(), ratio))
    names = "id", "windows", "failed", "mean_m", "worst_m", "over_sigma"
    return {name: np.array([row[i] for row in rows]) for i, name in enumerate(names)}

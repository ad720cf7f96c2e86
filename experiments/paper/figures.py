"""The paper's figures 1 and 2, and its claim for the classical series: python -m experiments.paper.figures"""

import matplotlib.pyplot as plt
import numpy as np

import jaxfg
from experiments.orbits import save

DU, TU = 6378.145, 806.8118744


def start(body, e=0.0):
    return jaxfg.from_elements(jaxfg.Elements((DU + 500) * (1 + e), e, np.radians(65), 0, 0, 0), body.mu)


def main():
    jaxfg.configure()
    body, times = jaxfg.Body(DU**3 / TU**2, DU, [1.08263e-3]), np.linspace(0, 1800, 1801)
    truth = jaxfg.propagate(start(body), times, body, method=jaxfg.Adams(0.5)).states
    exact = jaxfg.propagate(start(body), times, body).states
    print(f"Adams(0.5) less FG: {1e6 * abs(truth - exact)[:, :3].max():.4f} mm")
    for number, step in (1, 0.2), (2, 0.1):
        errors = 1000 * (
            jaxfg.propagate(start(body), times, body, method=jaxfg.LiFG(step * TU)).states - truth
        )
        ends = [
            jaxfg.propagate(start(body), 48 * times, body, method=m).states[-1]
            for m in (jaxfg.LiFG(step * TU), jaxfg.FG())
        ]
        print(
            f"step {step} TU: {abs(errors[:, :3]).max():.2f} m in 30 min, "
            f"{np.linalg.norm((ends[0] - ends[1])[:3]):.1f} km in a day"
        )
        figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
        for axis, part, label in zip(
            axes, np.split(errors, 2, axis=1), ("Position error (m)", "Velocity error (m/s)"), strict=True
        ):
            axis.plot(times / 60, part, label=["x", "y", "z"])
            axis.set(xlabel="Time (min)", ylabel=label)
            axis.grid(alpha=0.3)
            axis.legend()
        figure.suptitle(f"Figure {number}: the corrected series at a step of {step} TU, less Adams at 0.5 s")
        save(figure, f"paper-{number}.png")

    point = jaxfg.Body(body.mu, DU)
    for e in 0.0, 0.1:
        ends = [
            jaxfg.series.evaluate(jaxfg.series.li_coefficients(start(point, e), point, n), 600.0)
            for n in (10, 30)
        ]
        print(
            f"classical series, one step of 10 min, e = {e}: {1000 * np.linalg.norm((ends[0] - ends[1])[:3]):.4f} m"
        )


if __name__ == "__main__":
    main()

"""The plot of the speeds in the table of docs/speed.md: python -m experiments.speed.figure"""

import re

import matplotlib.pyplot as plt
import numpy as np

from experiments.orbits import FIGURES, save

# The rows to draw, by their workload and their peer.
JOBS = {
    ("W1", "diffrax"): "A batch with J2",
    ("W11", "satkit"): "A batch under the full model",
    ("W8", "satkit"): "One orbit in a 70x70 field",
    ("W10, gradient", "diffrax"): "A neural force's gradient",
    ("W22", "RK4"): "A control loop's gradient",
    ("W1", "heyoka"): "A batch with J2",
    ("W3", "heyoka"): "With transition matrices",
    ("W14", "heyoka"): "A batch of fits",
    ("W9", "heyoka"): "A batch with your own force",
    ("W13", "heyoka"): "Its gradient",
    ("W18", "heyoka"): "Low thrust with a mass",
    ("W19", "heyoka"): "Low thrust with costates",
    ("W5", "heyoka"): "One orbit with J2",
}


def published_speeds():
    """Each row's speeds with the two generations of JAX."""
    text = (FIGURES.parent / "speed.md").read_text().replace("**", "")
    rows = re.findall(r"^\| (W[^|]+) \| (\w+) \| ([\d.]+) / ([\d.]+) \|", text, re.MULTILINE)
    return {(name, peer): (float(old), float(new)) for name, peer, old, new in rows}


if __name__ == "__main__":
    published = published_speeds()
    speeds, places = np.array([published[job] for job in JOBS]), np.arange(len(JOBS))
    figure, axes = plt.subplots(figsize=(8, 5), layout="constrained")
    for column, shift, label in (0, -0.2, "JAX 0.10"), (1, 0.2, "JAX 0.12"):
        axes.barh(places + shift, speeds[:, column] - 1, 0.4, left=1, label=label)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlim=(0.4, 150), xlabel="jaxfg's speed over the peer's, within the allowed error")
    ticks = [0.5, 1, 2, 5, 10, 20, 50, 100]
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_yticks(places, [f"{job}, against {peer}" for (_, peer), job in JOBS.items()])
    axes.invert_yaxis()
    axes.legend()
    save(figure, "speeds.png")

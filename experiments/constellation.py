"""A Walker constellation that ranges between its satellites, for the joint estimator's experiments and tests."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxfg
from jaxfg import estimation

RANGE_SIGMA, POSITION_SIGMA = 1e-3, 1e-2


def walker(count, planes, height=1200.0, inclination=55.0):
    """`(count, 6)` states, plane by plane, with a phasing of one."""
    plane, slot = np.divmod(np.arange(count), count // planes)
    node, phase = 2 * np.pi * plane / planes, 2 * np.pi * (slot * planes + plane) / count
    return np.asarray(
        jaxfg.from_elements(jaxfg.Elements(6378.137 + height, 0.0, np.radians(inclination), node, 0.0, phase))
    )


def distance(states, context=None):
    return jnp.linalg.norm(states[0, :3] - states[1, :3])


class Scenario(NamedTuple):
    """Each satellite ranges to the next in its plane and to its like in the next plane. Every tenth has positions."""

    truth: np.ndarray
    times: np.ndarray
    links: np.ndarray
    anchors: np.ndarray
    paths: np.ndarray

    @classmethod
    def of(cls, count, planes, times, **options):
        truth, (plane, slot), each = (
            walker(count, planes),
            np.divmod(np.arange(count), count // planes),
            count // planes,
        )
        ahead, beside = plane * each + (slot + 1) % each, (plane + 1) % planes * each + slot
        links = np.column_stack([np.tile(np.arange(count), 2), np.append(ahead, beside)])
        return cls(
            truth,
            times,
            links,
            np.arange(0, count, 10),
            np.asarray(jaxfg.propagate(truth, times, **options).states),
        )

    def observed(self, seed):
        """The `(links, T)` ranges and the `(anchors, T, 3)` positions."""
        rng, positions = np.random.default_rng(seed), self.paths[..., :3]
        ranges = np.linalg.norm(positions[self.links[:, 0]] - positions[self.links[:, 1]], axis=-1)
        return rng.normal(ranges, RANGE_SIGMA), rng.normal(positions[self.anchors], POSITION_SIGMA)

    def guesses(self, seed, km=0.1):
        """`km` and a thousandth of that a second off, in random directions."""
        offsets = np.random.default_rng(seed).normal(size=(len(self.truth), 2, 3))
        offsets *= np.array([[km], [km / 1000]]) / np.linalg.norm(offsets, axis=2, keepdims=True)
        return self.truth + offsets.reshape(-1, 6)

    def measurements(self, ranges, positions):
        def rows(orbits):
            return {
                "times": np.tile(self.times, len(orbits)),
                "orbits": np.repeat(orbits, len(self.times), axis=0),
            }

        return [
            estimation.Measurements(distance, values=ranges.ravel(), sigma=RANGE_SIGMA, **rows(self.links)),
            estimation.Measurements(
                estimation.position,
                values=positions.reshape(-1, 3),
                sigma=POSITION_SIGMA,
                **rows(self.anchors),
            ),
        ]


def squared_sigmas(errors, covariances):
    """The squared Mahalanobis lengths of `(..., n)` errors."""
    errors, covariances = jax.device_get((errors, covariances))
    scales = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
    correlations = covariances / scales[..., None] / scales[..., None, :]
    return np.sum(
        errors / scales * np.linalg.solve(correlations, (errors / scales)[..., None])[..., 0], axis=-1
    )

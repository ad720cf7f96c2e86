"""The numbers that a fit or a filter estimates, as one vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxfg import _checks, _hints, _pytrees
from jaxfg.estimation._measurements import Measurements
from jaxfg.forces import ForceModel
from jaxfg.propagation import Burns, Model


class Scene(NamedTuple):
    """All that the unknowns are part of."""

    state: Array
    model: Model
    sets: tuple[Measurements, ...]
    burns: Burns | None = None


class Unknowns(NamedTuple):
    """The state, then the model's leaves at `indices`, then the fitted biases, and then the burns if `burns`."""

    indices: tuple[int, ...] = ()
    burns: bool = False

    def _parts(self, scene: Scene) -> Any:
        leaves = jax.tree.leaves(scene.model)
        biases = [one.bias if one.fit_bias else None for one in scene.sets]
        return (
            scene.state,
            [leaves[i] for i in self.indices],
            biases,
            scene.burns.delta_v if self.burns and scene.burns else None,
        )

    def of(self, scene: Scene) -> Array:
        return ravel_pytree(self._parts(scene))[0]

    def size(self, scene: Scene) -> int:
        return sum(map(np.size, jax.tree.leaves(self._parts(scene))))

    def put(self, x: Array, scene: Scene) -> Scene:
        """`scene` with these values."""
        state, values, biases, delta_v = ravel_pytree(self._parts(scene))[1](x)
        leaves, tree = jax.tree.flatten(scene.model)
        model = jax.tree.unflatten(tree, _pytrees.with_values(leaves, self.indices, values))
        pairs = zip(scene.sets, biases, strict=True)
        sets = tuple(one if bias is None else _pytrees.replaced(one, bias=bias) for one, bias in pairs)
        return Scene(
            state, model, sets, _pytrees.replaced(scene.burns, delta_v=delta_v) if self.burns else scene.burns
        )


def chosen_leaves(
    model: Model, choose: Callable[[Any], Any] | None, name: str = "parameters"
) -> tuple[Model, tuple[int, ...]]:
    """The model with the chosen numbers as float arrays, and the indices of those leaves, less those of tables.

    Unlike a function, indices can key `jit`'s cache.
    """
    if choose is None:
        return model, ()
    leaves, tree = jax.tree.flatten(model)
    marks = [object() for _ in leaves]
    marked = jax.tree.unflatten(tree, marks)
    try:
        picked = choose(marked)
        chosen = [marks.index(x) for x in jax.tree.leaves(picked)]
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must return whole leaves of the model, such as lambda m: m.zonals."
        ) from None
    tables = [node for node in jax.tree.leaves(marked, is_leaf=_pytrees.is_fixed) if _pytrees.is_fixed(node)]
    fixed = jax.tree.leaves([tables, marked._bookkeeping() if isinstance(marked, ForceModel) else ()])
    named = jax.tree.leaves(picked, is_leaf=lambda node: isinstance(node, eqx.Module))
    indices = []
    for i in (i for i in dict.fromkeys(chosen) if marks[i] not in fixed):
        kind = jnp.result_type(leaves[i]).kind if eqx.is_array_like(leaves[i]) else "other"
        is_named = any(marks[i] is node for node in named)
        if kind == "f" or (kind in "iu" and is_named):
            indices.append(i)
            leaves[i] = leaves[i] if eqx.is_inexact_array(leaves[i]) else _checks.numbers_of(name, leaves[i])
        elif is_named or type(leaves[i]) is int:  # Within a module, an integer may be a count or a size.
            _hints.warn(
                f"{name} picks {leaves[i]!r}, which is left as it is. Make it a float to estimate it."
            )
    return jax.tree.unflatten(tree, leaves), tuple(indices)


def covariance_root(name: str, covariance: Any, may_be_singular: bool = False) -> Array:
    """A lower triangular root. If it is no covariance that is an error, or NaN under a transformation."""
    floor = 1e-13 * may_be_singular
    is_known = (known := _hints.known(covariance)) is not None and bool(np.isfinite(known).all())
    xp: Any = np if is_known else jnp
    matrix: Any = known if is_known else jnp.asarray(covariance)
    variances = xp.diag(matrix)
    scale = xp.sqrt(xp.where(variances > 0, variances, 1))
    correlation = matrix / scale / scale[:, None]
    is_sound = xp.all(abs(correlation - correlation.T) < 1e-6) & xp.all(
        variances >= 0 if floor else variances > 0
    )
    correlation = (correlation + correlation.T) / 2 + floor * xp.eye(len(matrix))
    if is_known and not (is_sound and np.linalg.eigvalsh(correlation)[0] > 0):
        raise ValueError(f"{name} is no covariance: it must be symmetric and positive definite.")
    return xp.where(
        is_sound, xp.where(variances > 0, scale, 0)[:, None] * xp.linalg.cholesky(correlation), np.nan
    )

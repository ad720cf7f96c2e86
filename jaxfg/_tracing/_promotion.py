"""Working under a caller's strict rules for broadcasting and for mixing types."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])


def standard_promotion(function: F) -> F:
    """`function`, under NumPy's usual rules. Every entry point needs it, and every rule that JAX calls later."""

    @functools.wraps(function)
    def wrapped(*args: Any, **options: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **options)

    return cast(F, wrapped)

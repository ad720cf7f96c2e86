"""The process's settings for a command."""

import jax

from jaxfg._config import configure


def prepare(cache: bool) -> None:
    configure(cache=cache)
    if not cache:
        jax.config.update("jax_enable_compilation_cache", False)

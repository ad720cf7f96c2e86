"""JAX's settings for a command."""

import os
import sys
import warnings
from pathlib import Path

import jax

from jaxfg._config import configure


def prepare(cache: bool) -> None:
    """Configure JAX, and keep compiled programs in the user's cache folder if that can be done."""
    configure()
    if not cache:
        jax.config.update("jax_enable_compilation_cache", False)
        return
    # JAX compiles afresh when an entry cannot be read or written. That is no news for the user.
    warnings.filterwarnings("ignore", message=".*persistent compilation cache.*")
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxfg"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if sys.platform == "win32" or folder.stat().st_uid == os.getuid():  # The entries are code.
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)

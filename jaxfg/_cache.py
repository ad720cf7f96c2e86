"""Keeping compiled programs on disk."""

import contextlib
import os
import sys
import warnings
import zlib
from pathlib import Path

import jax

_ZSTANDARD = b"\x28\xb5\x2f\xfd"  # How an entry starts if JAX found that library. Otherwise it uses zlib.


def keep_programs() -> None:
    """Turn on JAX's persistent cache, in the user's cache folder unless they chose another."""
    # JAX compiles afresh when an entry cannot be read or written. That is no news for the user.
    warnings.filterwarnings("ignore", message=".*persistent compilation cache.*")
    with contextlib.suppress(OSError, RuntimeError):
        if chosen := jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
            return _drop_corrupt(Path(chosen))
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxfg"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if sys.platform == "win32" or folder.stat().st_uid == os.getuid():  # The entries are code.
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
            _drop_corrupt(folder)


def _drop_corrupt(folder: Path) -> None:
    """JAX never overwrites an entry. Check those that changed since the last look, and remove the bad."""
    stamp = folder / ".checked"
    since = stamp.stat().st_mtime if stamp.exists() else 0
    for entry in folder.glob("*-cache"):
        if entry.stat().st_ctime >= since and not _is_whole(entry.read_bytes()):
            entry.unlink()
    stamp.touch()


def _is_whole(content: bytes) -> bool:
    try:
        if not content.startswith(_ZSTANDARD):
            return bool(zlib.decompress(content))
        library = sys.modules.get("compression.zstd") or sys.modules.get("zstandard")
        return library is None or bool(library.decompress(content))
    except Exception:  # Each library has errors of its own.
        return False

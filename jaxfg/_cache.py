"""Keeping compiled programs on disk."""

import contextlib
import hashlib
import os
import re
import sys
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxfg._backend import layout_for

T = TypeVar("T")

_folders: list[Path] = []  # The last is the one in use.
_ZSTANDARD = b"\x28\xb5\x2f\xfd"  # How an entry starts if JAX found that library. Otherwise it uses zlib.


def kept(function: Callable[..., T], name: str) -> Callable[..., T]:
    """`jax.jit(function)`, whose lowered form is also kept on disk, since JAX's cache saves only the compilation.

    `name` must tell `function` from all others: beside the arguments' shapes, it is the only key.
    """
    programs: dict[str, Any] = {}

    def call(*args: Any) -> T:
        if not _folders or not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
            return programs.setdefault("", jax.jit(function))(*args)
        leaves, tree = jax.tree.flatten(args)
        leaves = [np.asarray(leaf) for leaf in leaves]
        settings = jax.__version__, jax.default_backend(), layout_for(jax.default_backend()), _stamp()
        described = repr((name, settings, tree, [(x.shape, x.dtype) for x in leaves]))
        key = hashlib.sha256(re.sub(r" at 0x\w+", "", described).encode()).hexdigest()
        if key not in programs:
            flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(tree, leaves))))
            exported = _exported(_folders[-1] / f"lowered-{key}-cache", flat, leaves)
            programs[key] = jax.jit(exported.call), jax.tree.structure(jax.eval_shape(function, *args))
        program, results = programs[key]
        return jax.tree.unflatten(results, program(*leaves))

    return call


def _stamp() -> list[tuple[int, int]]:
    """Changes whenever the installed package does."""
    files = sorted(path for path in Path(__file__).parent.rglob("*") if path.suffix in (".py", ".npz"))
    return [(status.st_size, status.st_mtime_ns) for status in map(Path.stat, files)]


def _exported(entry: Path, function: Any, args: list[Any]) -> jax.export.Exported:
    with contextlib.suppress(Exception):  # An entry that is missing or bad is made again.
        return jax.export.deserialize(bytearray(zlib.decompress(entry.read_bytes())))
    exported = jax.export.export(function)(*args)
    with contextlib.suppress(OSError):
        entry.write_bytes(zlib.compress(exported.serialize(), 1))
    return exported


def keep_programs() -> None:
    """Turn on JAX's persistent cache, in the user's cache folder unless they chose another."""
    # JAX compiles afresh when an entry cannot be read or written. That is no news for the user.
    warnings.filterwarnings("ignore", message=".*persistent compilation cache.*")
    with contextlib.suppress(OSError, RuntimeError):
        if chosen := jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
            _folders.append(Path(chosen))
            return _drop_corrupt(Path(chosen))
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxfg"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if sys.platform == "win32" or folder.stat().st_uid == os.getuid():  # The entries are code.
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
            _folders.append(folder)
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

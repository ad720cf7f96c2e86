"""Keeping compiled programs on disk.

JAX stores what XLA compiled, and jaxfg the lowered form of a few programs that are slow to trace. Both kinds of entry
have the form of JAX's own, so its limit on the size covers them.
"""

import contextlib
import hashlib
import os
import pickle
import re
import sys
import time
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import equinox
import jax
import numpy as np
import platformdirs

from jaxfg import __version__
from jaxfg._backend import default_platform, layout_for

T = TypeVar("T")
LARGEST = 2**30  # Bytes. Beyond it, the entries that were used longest ago are removed.
_folders: list[Path] = []  # The last is the one in use.
_JAXS_LEAST_SECONDS = 1.0  # By default, it keeps nothing that compiles sooner.


def _contents() -> str:
    """A digest of the installed package."""
    digest, package = hashlib.sha256(__version__.encode()), Path(__file__).parents[1]
    for path in sorted(path for path in package.rglob("*") if path.suffix in (".py", ".npz")):
        with contextlib.suppress(OSError):
            digest.update(path.relative_to(package).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


_LOADED = _contents()


def cached_jit(function: Callable[..., T], name: str, options: Any = None) -> Callable[..., T]:
    """`jax.jit(function)`, whose lowered form is also kept on disk, since JAX's cache saves only the compilation.

    `name` must tell `function` from all others: beside the arguments' shapes, it is the only key. `options` are for
    XLA's compiler.
    """
    programs: dict[str, Any] = {}

    def call(*args: Any) -> T:
        is_on = _folders and jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
        platform = default_platform()
        if not is_on or jax.local_device_count(platform) > 1:  # An exported program is for one device.
            return programs.setdefault("", jax.jit(function, compiler_options=options))(*args)
        leaves, tree = jax.tree.flatten(args)
        leaves = [np.asarray(leaf) for leaf in leaves]
        versions = jax.__version__, equinox.__version__, _LOADED
        settings = versions, platform, layout_for(platform)
        described = repr((name, settings, tree, [(x.shape, x.dtype) for x in leaves]))
        key = hashlib.sha256(re.sub(r" at 0x\w+", "", described).encode()).hexdigest()
        if key not in programs:
            exported, results = _exported(_folders[-1] / f"jaxfg-lowered-{key}-cache", function, tree, leaves)
            programs[key] = jax.jit(exported.call, compiler_options=options), results
        program, results = programs[key]
        return jax.tree.unflatten(results, program(*leaves))

    return call


def _exported(entry: Path, function: Any, tree: Any, leaves: list[Any]) -> tuple[jax.export.Exported, Any]:
    """The function of its arguments' leaves, and the structure of its results."""
    with contextlib.suppress(Exception):  # An entry that is missing or bad is made again.
        # Only the user can write to the folder, which holds machine code too.
        program, skeleton = pickle.loads(zlib.decompress(entry.read_bytes()))
        _mark_as_used(entry)
        return jax.export.deserialize(program), jax.tree.structure(skeleton)
    structures: list[Any] = []

    def flat(*leaves: Any) -> list[Any]:
        results, structure = jax.tree.flatten(function(*jax.tree.unflatten(tree, leaves)))
        structures.append(structure)
        return results

    # JAX exports for its default backend, even where the default device is the CPU.
    platforms = ["cpu"] if default_platform() == "cpu" else None
    exported = jax.export.export(jax.jit(flat), platforms=platforms)(*leaves)
    # If an upgrade came between the imports, the code is of no one version.
    if _contents() == _LOADED:
        with contextlib.suppress(OSError, pickle.PicklingError, AttributeError, TypeError):
            # The structure of an Equinox module does not survive pickling, but the module does.
            skeleton = structures[0].unflatten(range(structures[0].num_leaves))
            program = exported.serialize()
            content = zlib.compress(pickle.dumps((program, skeleton)), 1)
            _mark_as_used(entry)
            entry.write_bytes(content)
            # Read back, it can have another key in JAX's cache, and the next run would compile it again.
            exported = jax.export.deserialize(program)
    return exported, structures[0]


def _mark_as_used(entry: Path) -> None:
    stamp = entry.with_name(entry.name.removesuffix("-cache") + "-atime")
    stamp.write_bytes(time.time_ns().to_bytes(8, "little"))


def keep_programs() -> None:
    """Turn on JAX's persistent cache, in the user's cache folder unless they chose another."""
    # JAX compiles afresh when an entry cannot be read or written. That is no news for the user.
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation cache.*")
    settings = jax.config.values
    chosen = settings["jax_compilation_cache_dir"]
    if "://" in str(chosen):  # Remote storage is JAX's own affair.
        return
    folder = Path(chosen or platformdirs.user_cache_path("jaxfg") / "programs")
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder):
            jax.config.update("jax_compilation_cache_dir", None)
            message = (
                f"The cache {folder} is not used, since others can write to it and it holds machine code."
            )
            return warnings.warn(f"{message} Make it your own, with mode 700.", RuntimeWarning, stacklevel=3)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if not chosen and settings["jax_compilation_cache_max_size"] < 0:
            jax.config.update("jax_compilation_cache_max_size", LARGEST)
        least = "jax_persistent_cache_min_compile_time_secs"
        if least.upper() not in os.environ and settings[least] == _JAXS_LEAST_SECONDS:
            jax.config.update(least, 0.02)
        _folders.append(folder)


def _is_private(folder: Path) -> bool:
    status = folder.stat()
    return sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)

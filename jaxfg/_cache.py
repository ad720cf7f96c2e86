"""Keeping compiled programs on disk.

JAX stores what XLA compiled, and jaxfg the lowered form of a few programs that are slow to trace. A file is
removed only if its name shows that jaxfg wrote it, or that JAX did in jaxfg's own folder.
"""

import contextlib
import hashlib
import os
import pickle
import re
import sys
import tempfile
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import equinox
import jax
import numpy as np

from jaxfg import __version__
from jaxfg._backend import default_platform, layout_for

T = TypeVar("T")
LARGEST = 2**30  # Bytes. Beyond it, the entries that were used longest ago are removed.
_folders: list[Path] = []  # The last is the one in use.
_ZSTANDARD = b"\x28\xb5\x2f\xfd"  # How an entry starts if JAX found that library. Otherwise it uses zlib.
_OURS = re.compile(r"jaxfg-lowered-[0-9a-f]{64}")
_JAXS = re.compile(r".+-[0-9a-f]{64}-cache")
_JAXS_LEAST_SECONDS = 1.0  # By default, it keeps nothing that compiles sooner.


def _contents() -> str:
    """A digest of the installed package."""
    digest, package = hashlib.sha256(__version__.encode()), Path(__file__).parent
    for path in sorted(path for path in package.rglob("*") if path.suffix in (".py", ".npz")):
        with contextlib.suppress(OSError):
            digest.update(path.relative_to(package).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


_LOADED = _contents()


def cached_jit(function: Callable[..., T], name: str) -> Callable[..., T]:
    """`jax.jit(function)`, whose lowered form is also kept on disk, since JAX's cache saves only the compilation.

    `name` must tell `function` from all others: beside the arguments' shapes, it is the only key.
    """
    programs: dict[str, Any] = {}

    def call(*args: Any) -> T:
        is_on = _folders and jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
        platform = default_platform()
        if not is_on or jax.local_device_count(platform) > 1:  # An exported program is for one device.
            return programs.setdefault("", jax.jit(function))(*args)
        leaves, tree = jax.tree.flatten(args)
        leaves = [np.asarray(leaf) for leaf in leaves]
        versions = jax.__version__, equinox.__version__, _LOADED
        settings = versions, platform, layout_for(platform)
        described = repr((name, settings, tree, [(x.shape, x.dtype) for x in leaves]))
        key = hashlib.sha256(re.sub(r" at 0x\w+", "", described).encode()).hexdigest()
        if key not in programs:
            exported, results = _exported(_folders[-1] / f"jaxfg-lowered-{key}", function, tree, leaves)
            programs[key] = jax.jit(exported.call), results
        program, results = programs[key]
        return jax.tree.unflatten(results, program(*leaves))

    return call


def _exported(entry: Path, function: Any, tree: Any, leaves: list[Any]) -> tuple[jax.export.Exported, Any]:
    """The function of its arguments' leaves, and the structure of its results."""
    with contextlib.suppress(Exception):  # An entry that is missing or bad is made again.
        # Only the user can write to the folder, which holds machine code too.
        program, skeleton = pickle.loads(zlib.decompress(entry.read_bytes()))
        return jax.export.deserialize(program), jax.tree.structure(skeleton)
    return _lowered_afresh(entry, function, tree, leaves)


def _lowered_afresh(
    entry: Path, function: Any, tree: Any, leaves: list[Any]
) -> tuple[jax.export.Exported, Any]:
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
            content = zlib.compress(pickle.dumps((exported.serialize(), skeleton)), 1)
            with tempfile.TemporaryDirectory(dir=entry.parent, prefix=".jaxfg-") as scratch:
                (partial := Path(scratch, entry.name)).write_bytes(content)
                partial.replace(entry)
    return exported, structures[0]


def keep_programs() -> None:
    """Turn on JAX's persistent cache, in the user's cache folder unless they chose another."""
    # JAX compiles afresh when an entry cannot be read or written. That is no news for the user.
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation cache.*")
    settings = jax.config.values
    chosen, limit = settings["jax_compilation_cache_dir"], settings["jax_compilation_cache_max_size"]
    if "://" in str(chosen):  # Remote storage is JAX's own affair.
        return
    with contextlib.suppress(OSError, RuntimeError):
        own = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxfg"
        folder = Path(chosen or own)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder):
            jax.config.update("jax_compilation_cache_dir", None)
            message = (
                f"The cache {folder} is not used, since others can write to it and it holds machine code."
            )
            return warnings.warn(f"{message} Make it your own, with mode 700.", RuntimeWarning, stacklevel=3)
        # With a limit on the size, JAX itself would evict any file whose name ends so.
        if limit >= 0 and not all(_JAXS.fullmatch(path.name) for path in folder.glob("*-cache")):
            folder = own = folder / "jaxfg"
            folder.mkdir(mode=0o700, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        least = "jax_persistent_cache_min_compile_time_secs"
        if least.upper() not in os.environ and settings[least] == _JAXS_LEAST_SECONDS:
            jax.config.update(least, 0.02)
        _folders.append(folder)
        _tidy(folder, folder == own, limit)


def _is_private(folder: Path) -> bool:
    status = folder.stat()
    return sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _tidy(folder: Path, is_own: bool, limit: int) -> None:
    compiled = [path for path in folder.iterdir() if _JAXS.fullmatch(path.name) and path.is_file()]
    if is_own:
        compiled = _without_corrupt(folder, compiled)
    for entry in compiled if limit >= 0 else ():  # JAX 0.10 stores nothing while one of these is missing.
        with contextlib.suppress(FileExistsError), _last_use_of(entry).open("xb") as file:
            file.write(entry.stat().st_mtime_ns.to_bytes(8, "little"))
    lowered = [path for path in folder.iterdir() if _OURS.fullmatch(path.name)]
    room = limit if limit >= 0 else LARGEST
    statuses = {path: path.stat() for path in lowered + compiled * is_own}
    for entry in sorted(statuses, key=lambda path: -max(statuses[path].st_atime, statuses[path].st_mtime)):
        if (room := room - statuses[entry].st_size) < 0:
            _remove(entry)


def _last_use_of(entry: Path) -> Path:
    return entry.with_name(entry.name.removesuffix("-cache") + "-atime")


def _remove(entry: Path) -> None:
    entry.unlink(missing_ok=True)
    _last_use_of(entry).unlink(missing_ok=True)


def _without_corrupt(folder: Path, entries: list[Path]) -> list[Path]:
    """JAX never overwrites an entry. Check those that changed since the last look, and remove the bad."""
    stamp = folder / ".jaxfg-checked"
    since = stamp.stat().st_mtime if stamp.exists() else 0
    for entry in entries:
        if entry.stat().st_ctime >= since and not _is_whole(entry.read_bytes()):
            _remove(entry)
    stamp.touch()
    return [entry for entry in entries if entry.exists()]


def _is_whole(content: bytes) -> bool:
    try:
        if not content.startswith(_ZSTANDARD):
            return bool(zlib.decompress(content))
        library = sys.modules.get("compression.zstd") or sys.modules.get("zstandard")
        return library is None or bool(library.decompress(content))
    except Exception:  # Each library has errors of its own.
        return False

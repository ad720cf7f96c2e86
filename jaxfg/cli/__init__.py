"""The `jaxfg` command. Nothing heavy is imported until the arguments have been parsed."""

import atexit
import functools
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from jaxfg.cli._arguments import parser
from jaxfg.cli._flags import with_flags
from jaxfg.cli._signals import ended_by_signals


def _say(kind: str, message: object) -> None:
    print(f"jaxfg: {kind}: {with_flags(' '.join(str(message).split()))}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    args = parser().parse_args(arguments)
    if getattr(sys.stdout, "errors", None) in ("strict", "surrogateescape") and hasattr(
        sys.stdout, "reconfigure"
    ):
        sys.stdout.reconfigure(errors="replace")
    # Imports and tracing make millions of objects that all live on. They are slow to look over, and at exit too.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    warn_once = functools.cache(functools.partial(_say, "warning"))
    try:
        with ended_by_signals(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
            setup = importlib.import_module("jaxfg.cli._setup")
            setup.prepare(cache=not getattr(args, "no_cache", True), has_batches=args.command == "propagate")
            return importlib.import_module(f"jaxfg.cli._{args.command}").run(args)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
    except (ValueError, MemoryError) as error:
        _say("error", str(error) or "out of memory")
    except KeyboardInterrupt:
        return 130
    return 1

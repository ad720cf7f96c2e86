"""The `jaxfg` command. Nothing heavy is imported until the arguments have been parsed."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from jaxfg.cli._arguments import parser

__all__ = ["main"]


def _say(kind: str, message: object) -> None:
    print(f"jaxfg: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    args = parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            importlib.import_module("jaxfg.cli._setup").prepare(cache=not getattr(args, "no_cache", True))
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

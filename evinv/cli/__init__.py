"""The command line. Each command is a module with ``add_arguments`` and ``run``."""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from evinv import __version__
from evinv.cli.console import reporting, say
from evinv.errors import EvinvError

__all__ = ["main"]

_COMMANDS = {
    "reconstruct": "turn recordings into images or video",
    "info": "show what a recording holds, and what was inferred about it",
    "demo": "simulate a scene and reconstruct it, with no download",
    "benchmark": "compare methods on recordings, with or without frames",
    "adapt": "fit each pixel's thresholds to a camera, without frames",
    "doctor": "show versions, devices and extras, and compile, check and time the kernels",
}
_MISTAKE, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_MISTAKE, f"evinv: error: {message} (see {self.prog} --help)\n")


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    """Only the chosen command's module is imported, so that the others cost no time."""
    parser = _Parser(prog="evinv", description="Brightness images from event cameras.")
    parser.add_argument("--version", action="version", version=f"evinv {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, allow_abbrev=False)
        if name == chosen:
            module = import_module(f"evinv.cli.{name}")
            command.description = module.__doc__
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status: 0, or 2 after a mistake of the user's."""
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            arguments = _parser(words[0] if words else None).parse_args(words)
            with reporting(getattr(arguments, "quiet", False)):
                arguments.run(arguments)
            sys.stdout.flush()
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else _MISTAKE
    except BrokenPipeError:
        # The reader has left. Python would complain when it flushes once more on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except (EvinvError, OSError) as error:
        say(f"error: {error}")
        return _MISTAKE
    except KeyboardInterrupt:
        say("interrupted")
        return _INTERRUPTED
    except (MemoryError, RuntimeError) as error:
        text = str(error).lower()
        if isinstance(error, RuntimeError) and not (
            "out of memory" in text or "can't allocate" in text
        ):
            raise
        say("error: out of memory; lower --batch-size, --scale or the window's length")
        return _MISTAKE
    return 0

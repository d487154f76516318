"""Fit each pixel's contrast thresholds to a camera, from a recording of it in motion.

It needs no frames. Pass the result to evinv reconstruct as --adapted FILE.
"""

from __future__ import annotations

import argparse
import os
from pathlib import Path
from typing import Any

from evinv.cli.console import bar, say
from evinv.cli.options import add_reading_arguments, read_options
from evinv.errors import InputError
from evinv.io import Recording
from evinv.runs.files import atomic_file
from evinv.runs.group import choose_device, join_group

# In benchmarks/adaptation.py, a misfit that falls by a few percent brings no better images.
_CLEAR_GAIN = 0.9


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("recording", type=Path, metavar="RECORDING", help="a file or its folder")
    add("-o", "--output", required=True, type=Path, metavar="FILE", help="a new file, as cam.pt")
    add("--steps", type=int, default=0, metavar="N", help="obsolete: above 0, it only warns")
    add("--seed", type=int, default=0, metavar="N", help="chooses the windows that are scored")
    add("--device", default="auto", metavar="D", help="cpu, cuda, cuda:1 (default: a GPU if any)")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    output = arguments.output
    _check_output(output)

    from evinv.training.tuning import adapt

    bars = _Bars(arguments.quiet)
    with (
        join_group() as group,
        Recording(arguments.recording, read_options(arguments)) as recording,
    ):
        try:
            outcome = adapt(
                recording,
                steps=arguments.steps,
                seed=arguments.seed,
                device=choose_device(arguments.device),
                group=group,
                progress=bars.show,
            )
        finally:
            bars.close()

        def write() -> None:
            _check_output(output)  # It may have appeared meanwhile.
            with atomic_file(output) as stream:
                outcome.adaptation.save(stream)

        group.by_leader(write)
    if group.rank == 0 and not arguments.quiet:
        say(f"misfit of held-out events: {outcome.before:.4f}, adapted {outcome.after:.4f}")
        if outcome.after > _CLEAR_GAIN * outcome.before:
            say("that is no clear gain, so compare the images with and without this file")
        say(f"wrote {output}; use it with: evinv reconstruct --adapted {output}")


def _check_output(path: Path) -> None:
    if os.path.lexists(path):
        raise InputError(f"{path} exists: choose a new name")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise InputError(f"cannot write {path}: its folder is missing or read-only")


class _Bars:
    """One bar for each stage in turn."""

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._bar: Any = None

    def show(self, stage: str, done: int, total: int) -> None:
        if done == 0 and not self._quiet:
            self.close()
            self._bar = bar("steps", total, stage)
        elif self._bar is not None:
            self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

"""Show what a recording holds, and what was inferred or repaired in reading it."""

from __future__ import annotations

import argparse
import json
import sys
import warnings
from pathlib import Path

from evinv.cli.console import bar, printable
from evinv.cli.options import add_reading_arguments, read_options
from evinv.errors import EvinvWarning
from evinv.io import Recording, Summary


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recording", type=Path, metavar="RECORDING", help="a file or its folder")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    with warnings.catch_warnings(), bar("events") as events:
        if not arguments.json:  # The text ends with every note.
            warnings.simplefilter("ignore", EvinvWarning)
        with Recording(arguments.recording, read_options(arguments)) as recording:
            summary = recording.summary(events.update)
    print(json.dumps(summary, indent=2) if arguments.json else _text(summary))


def _text(summary: Summary) -> str:
    count, first, last = summary["events"], summary["t_first"], summary["t_last"]
    rows = [
        ("path", summary["path"]),
        ("format", summary["format"]),
        ("sensor", f"{summary['width']}x{summary['height']}"),
        ("events", f"{count:,}, of which {summary['positive']:,} positive"),
    ]
    if first is not None and last is not None:
        stored = f"stored in {summary['time_unit']}"
        rows.append(("time", f"{first:.6f} to {last:.6f} s ({last - first:.6f} s, {stored})"))
    lens = " ".join(f"{name}={value:g}" for name, value in (summary["calibration"] or {}).items())
    if "k4" in lens:
        lens += " (rational)" if "k5" in lens else " (fisheye)"
    rows += [
        ("frames", str(summary["frames"] or "none")),
        ("IMU samples", str(summary["imu_samples"] or "none")),
        ("triggers", str(summary["triggers"] or "none")),
        ("calibration", lens or "none"),
        *(("note", note) for note in summary["notes"]),
    ]
    return printable("\n".join(f"{name:13}{value}" for name, value in rows), sys.stdout)

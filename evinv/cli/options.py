"""Options that several commands share."""

from __future__ import annotations

import argparse
import re
from pathlib import Path

from evinv.io.orientation import TURNS
from evinv.io.source import TICKS_PER_SECOND, ReadOptions
from evinv.runs.group import choose_device

__all__ = ["add_reading_arguments", "choose_device", "read_options", "sensor_size"]


def sensor_size(text: str) -> tuple[int, int]:
    """``WxH`` as ``(H, W)``.

    >>> sensor_size("240x180")
    (180, 240)
    """
    sides = re.fullmatch(r"\s*(\d{1,12})\s*[x\u00d7,]\s*(\d{1,12})\s*", text.lower())
    if not sides:
        raise argparse.ArgumentTypeError(f"expected WIDTHxHEIGHT, such as 240x180, not {text!r}")
    return int(sides[2]), int(sides[1])


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading, where the file does not say").add_argument
    add("--size", type=sensor_size, metavar="WxH", help="the sensor's width and height")
    add("--time-unit", choices=TICKS_PER_SECOND, help="the unit of the file's timestamps")
    add("--columns", metavar="ORDER", help="the columns, such as x,y,p,t; _ skips one")
    add("--stream", metavar="NAME", help="the camera or topic, in a file that holds several")
    add("--calibration", type=Path, metavar="FILE", help="the lens: text, YAML or XML")
    add("--invert-polarity", action="store_true", help="swap ON and OFF events")
    add("--flip-rows", action="store_true", help="mirror top and bottom")
    add("--flip-columns", action="store_true", help="mirror left and right")
    add("--rotate", type=int, choices=TURNS, default=0, help="then turn clockwise by these degrees")
    add("--salvage", action="store_true", help="warn of bad rows or a cut end, and use the rest")


def read_options(arguments: argparse.Namespace) -> ReadOptions:
    given = vars(arguments)
    return ReadOptions(**{name: given[name] for name in vars(ReadOptions()) if name in given})

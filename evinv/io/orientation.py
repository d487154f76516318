"""Mirror and turn a sensor: its events, its frames and its lens alike."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from evinv.camera import Camera
from evinv.errors import InputError
from evinv.io.source import Block, ReadOptions

TURNS = (0, 90, 180, 270)


class Orientation(NamedTuple):
    """Two mirrorings and then a transposition, which give all eight ways that a sensor can lie.

    Each ``size`` is the stored ``(H, W)``.
    """

    flip_y: bool
    flip_x: bool
    transpose: bool

    @staticmethod
    def of(options: ReadOptions) -> Orientation:
        """The options' flips, followed by their turn, which is clockwise."""
        if (turn := options.rotate) not in TURNS:
            raise InputError(f"a sensor turns by 0, 90, 180 or 270 degrees, not {turn!r}")
        return Orientation(
            bool(options.flip_rows) != (turn in (90, 180)),
            bool(options.flip_columns) != (turn in (180, 270)),
            turn in (90, 270),
        )

    def size(self, size: tuple[int, int]) -> tuple[int, int]:
        return (size[1], size[0]) if self.transpose else size

    def events(self, block: Block, size: tuple[int, int]) -> Block:
        x = size[1] - 1 - block.x if self.flip_x else block.x
        y = size[0] - 1 - block.y if self.flip_y else block.y
        return block._replace(x=y, y=x) if self.transpose else block._replace(x=x, y=y)

    def image(self, image: np.ndarray) -> np.ndarray:
        image = image[:: -1 if self.flip_y else 1, :: -1 if self.flip_x else 1]
        return (image.swapaxes(0, 1) if self.transpose else image).copy()

    def camera(self, lens: Camera, size: tuple[int, int]) -> Camera:
        if self.flip_x:
            lens = replace(lens, cx=size[1] - 1 - lens.cx, p2=0.0 - lens.p2)
        if self.flip_y:
            lens = replace(lens, cy=size[0] - 1 - lens.cy, p1=0.0 - lens.p1)
        if self.transpose:
            lens = replace(
                lens, fx=lens.fy, fy=lens.fx, cx=lens.cy, cy=lens.cx, p1=lens.p2, p2=lens.p1
            )
        return lens

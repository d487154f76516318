"""Hands batches to the CPU kernels. Importing this loads Numba."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from evinv.kernels import motion as kernels
from evinv.kernels._jit import array

if TYPE_CHECKING:
    from evinv.motion.packet import Packet


def mute_hot_pixels(pixels: Tensor, weight: Tensor, rows: int, stride: int) -> Tensor:
    muted = array(weight).copy()
    for where, row in zip(array(pixels), muted, strict=True):
        kernels.mute_hot_pixels(where, row, np.uintp(stride), np.zeros(rows * stride, np.float32))
    return torch.from_numpy(muted)


def tile_sums(
    packet: Packet, nodes: Tensor, spacing: int, cell: int, canvas: tuple[int, int]
) -> Tensor:
    batch, order, _, *shape = nodes.shape
    sums = np.zeros((batch, 6 + 2 * order, *shape), np.float32)
    rows = np.zeros((3 * (order + 1) + 2 + sums.shape[1], canvas[1]), np.float32)
    cell_of = np.empty(packet.x.shape[1], np.int32)
    fractions = np.empty((2, packet.x.shape[1]), np.float32)
    interleaved = np.zeros((shape[0] * shape[1], 4), np.float32)
    scales = np.uintp(shape[1]), np.float32(1 / spacing), np.float32(1 / cell), canvas[1]
    height, width = packet.size
    inputs = (nodes, packet.landmarks, packet.x, packet.y, packet.weight, packet.phase)
    for total, paths, landmarks, *events in zip(sums, *map(array, inputs), strict=True):
        interleaved[:, : 2 * order] = paths.reshape(2 * order, -1).T
        images = np.zeros((order + 1, canvas[0] * canvas[1]), np.float32)
        kernels.splat_moments(
            *events, landmarks[1], interleaved.ravel(), *scales, cell_of, fractions, images
        )
        limits = np.zeros(4, np.float32)
        kernels.furthest_travel(landmarks, paths, limits)
        left, top, right, bottom = limits.tolist()
        view = (
            min(left, width / 3) / cell + 1,
            min(top, height / 3) / cell + 1,
            (width - 1 - min(right, width / 3)) / cell - 2,
            (height - 1 - min(bottom, height / 3)) / cell - 2,
        )
        stacked = images.reshape(-1, *canvas)
        kernels.sum_tiles(stacked, np.array(view, np.float32), spacing // cell, rows, total)
    return torch.from_numpy(sums)


def concave_curvature(sums: Tensor, floor: float, per_slope: float) -> Tensor:
    curvature = np.empty((len(sums), 4, *sums.shape[2:]))
    for source, target in zip(array(sums), curvature, strict=True):
        kernels.concave_curvature(
            source.reshape(len(source), -1), floor, per_slope, target.reshape(4, -1)
        )
    return torch.from_numpy(curvature)

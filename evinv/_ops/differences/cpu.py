"""Central differences and their transpose."""

from __future__ import annotations

import numpy as np

from evinv._ops.jit import kernel

_HALF = np.float32(0.5)


@kernel
def _gradient(image: np.ndarray, out: np.ndarray) -> None:
    batch, _, height, width = image.shape
    for b in range(batch):
        for i in range(height - 2):
            for j in range(width - 2):
                along_x = image[b, 0, i + 1, j + 2] - image[b, 0, i + 1, j]
                along_y = image[b, 0, i + 2, j + 1] - image[b, 0, i, j + 1]
                out[b, 0, i + 1, j + 1], out[b, 1, i + 1, j + 1] = _HALF * along_x, _HALF * along_y


@kernel
def _adjoint(field: np.ndarray, out: np.ndarray) -> None:
    batch, _, height, width = field.shape
    for b in range(batch):
        for i in range(height - 2):
            for j in range(width - 2):
                out[b, 0, i + 1, j + 2] += _HALF * field[b, 0, i + 1, j + 1]
            for j in range(width - 2):
                out[b, 0, i + 1, j] -= _HALF * field[b, 0, i + 1, j + 1]
                out[b, 0, i + 2, j + 1] += _HALF * field[b, 1, i + 1, j + 1]
            for j in range(width - 2):
                out[b, 0, i, j + 1] -= _HALF * field[b, 1, i + 1, j + 1]


def centred_gradient(image: np.ndarray, out: np.ndarray) -> None:
    out.fill(0)
    _gradient(image, out)


def centred_gradient_adjoint(field: np.ndarray, out: np.ndarray) -> None:
    out.fill(0)
    _adjoint(field, out)

"""The pointwise half of an ADMM step in one pass over memory, with its gradients."""

from __future__ import annotations

import numpy as np

from evinv.kernels._jit import kernel
from evinv.ops.splitting import TINY

_TINY, _ZERO, _HALF, _ONE, _TWO = map(np.float32, (TINY, 0, 0.5, 1, 2))


@kernel
def _ascend(
    image: np.ndarray, dual: np.ndarray, b: int, i: int, rate: float, lift: float, out: np.ndarray
) -> None:
    """Row ``i`` of ``dual + rate (grad(image), lift)``."""
    height, width = image.shape[2], image.shape[3]
    below = i + (i < height - 1)
    for j in range(width - 1):
        out[0, j] = dual[b, 0, i, j] + rate * (image[b, 0, i, j + 1] - image[b, 0, i, j])
    out[0, width - 1] = dual[b, 0, i, width - 1]
    for j in range(width):
        out[1, j] = dual[b, 1, i, j] + rate * (image[b, 0, below, j] - image[b, 0, i, j])
        out[2, j] = dual[b, 2, i, j] + rate * lift


@kernel
def _step(
    image: np.ndarray, dual: np.ndarray, radius: np.ndarray, penalty: float, lift: float,
    rhs: np.ndarray, product: np.ndarray, force: np.ndarray, momentum: float,
    moved: np.ndarray, flux: np.ndarray, new_dual: np.ndarray, new_force: np.ndarray,
) -> None:  # fmt: skip
    """With an empty ``new_force``, the dual alone."""
    batch, _, height, width = image.shape
    for b in range(batch):
        limit = radius[b]
        for i in range(height):
            _ascend(image, dual, b, i, penalty, lift, moved)
            for j in range(width):
                mx, my, mz = moved[0, j], moved[1, j], moved[2, j]
                length = np.sqrt(mx * mx + my * my + mz * mz + _TINY)
                shrink = limit / (length if length > limit else limit)
                new_dual[b, 0, i, j] = mx * shrink
                new_dual[b, 1, i, j] = my * shrink
                new_dual[b, 2, i, j] = mz * shrink
            if new_force.shape[0] == 0:
                continue
            for j in range(width - 1):
                flux[0, j + 1] = _TWO * new_dual[b, 0, i, j] - dual[b, 0, i, j]
            inside = i < height - 1  # The last row clears the flux for the next sample.
            for j in range(width):
                down = _TWO * new_dual[b, 1, i, j] - dual[b, 1, i, j] if inside else _ZERO
                total = flux[0, j + 1] - flux[0, j] + down - flux[1, j]
                flux[1, j] = down
                new_force[b, 0, i, j] = total
            for j in range(width):
                from_data = rhs[b, 0, i, j] - product[b, 0, i, j]
                new_force[b, 0, i, j] += from_data + momentum * force[b, 0, i, j]


@kernel
def _step_back(
    image: np.ndarray, dual: np.ndarray, radius: np.ndarray, penalty: float, lift: float,
    to_new_dual: np.ndarray, to_force: np.ndarray, moved: np.ndarray, pulled: np.ndarray,
    flux: np.ndarray, to_image: np.ndarray, to_dual: np.ndarray, to_radius: np.ndarray,
) -> None:  # fmt: skip
    batch, _, height, width = image.shape
    for b in range(batch):
        limit = radius[b]
        for i in range(height):
            _ascend(image, dual, b, i, penalty, lift, moved)
            _ascend(to_force, to_new_dual, b, i, -_TWO, _ZERO, pulled)
            for j in range(width):
                mx, my, mz = moved[0, j], moved[1, j], moved[2, j]
                inverse = _ONE / np.sqrt(mx * mx + my * my + mz * mz + _TINY)
                outward = (mx * pulled[0, j] + my * pulled[1, j] + mz * pulled[2, j]) * inverse
                shrink = limit * inverse
                outward = outward if shrink < _ONE else _ZERO
                to_radius[b, 0, i, j] = outward
                moved[3, j], pulled[3, j] = outward * inverse, shrink if shrink < _ONE else _ONE
            for c in range(3):
                for j in range(width):
                    own = pulled[c, j]
                    through = pulled[3, j] * (own - moved[3, j] * moved[c, j])
                    to_dual[b, c, i, j] = through + _HALF * (to_new_dual[b, c, i, j] - own)
                    flux[2 + c, j] = through
            for j in range(width - 1):
                flux[0, j + 1] = flux[2, j]
            inside = i < height - 1
            for j in range(width):
                down = flux[3, j] if inside else _ZERO
                to_image[b, 0, i, j] = penalty * (flux[0, j] - flux[0, j + 1] + flux[1, j] - down)
                flux[1, j] = down


def _scratch(image: np.ndarray, count: int) -> np.ndarray:
    return np.zeros((count, 5, image.shape[3] + 1), np.float32)


def admm_step(
    image: np.ndarray, dual: np.ndarray, radius: np.ndarray, penalty: float, lift: float,
    rhs: np.ndarray, product: np.ndarray, force: np.ndarray, momentum: float,
    new_dual: np.ndarray, new_force: np.ndarray,
) -> None:  # fmt: skip
    _step(
        image, dual, radius, np.float32(penalty), np.float32(lift), rhs, product, force,
        np.float32(momentum), *_scratch(image, 2), new_dual, new_force,
    )  # fmt: skip


def admm_dual(
    image: np.ndarray, dual: np.ndarray, radius: np.ndarray, penalty: float, lift: float,
    new_dual: np.ndarray,
) -> None:  # fmt: skip
    nothing = image[:0]
    admm_step(image, dual, radius, penalty, lift, nothing, nothing, nothing, 0, new_dual, nothing)


def admm_step_back(
    image: np.ndarray, dual: np.ndarray, radius: np.ndarray, penalty: float, lift: float,
    to_new_dual: np.ndarray, to_force: np.ndarray, *gradients: np.ndarray,
) -> None:  # fmt: skip
    _step_back(
        image, dual, radius, np.float32(penalty), np.float32(lift), to_new_dual, to_force,
        *_scratch(image, 3), *gradients,
    )  # fmt: skip

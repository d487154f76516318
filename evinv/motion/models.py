"""The global motion models. Each is linear in its parameters, so each is a set of flow fields."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from evinv._tensors import has_values
from evinv.camera import Camera
from evinv.motion.tiles import TileGrid

GLOBAL_MODELS = ("translation", "rotation", "affine", "homography")
_MOST_PARAMETERS = 8


def nominal_camera(size: tuple[int, int]) -> Camera:
    """The stand-in for a missing calibration: a centred pinhole that sees 53 degrees across."""
    return Camera(max(size), max(size), (size[1] - 1) / 2, (size[0] - 1) / 2)


def _fields(pairs: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    return torch.stack([torch.stack(pair) for pair in pairs])


def _through_lens(camera: Camera, a: Tensor, b: Tensor, rates: Tensor) -> Tensor:
    """Rates of change of the rays ``a, b``, ``(K, 2, ...)``, as pixel velocities."""
    xa, xb, ya, yb = camera.jacobian(a, b)
    da, db = rates.unbind(1)
    return torch.stack([xa * da + xb * db, ya * da + yb * db], 1)


def rotation_basis(camera: Camera, x: Tensor, y: Tensor) -> Tensor:
    """``(3, 2, ...)``: the flow at pixels ``x, y`` as the camera turns about x, y and z at 1 rad/s.

    >>> rotation_basis(Camera(100, 100, 0, 0), torch.zeros(()), torch.zeros(())) + 0
    tensor([[   0.,  100.],
            [-100.,    0.],
            [   0.,    0.]])
    """
    a, b = camera.unproject(x, y)
    rates = _fields([(a * b, 1 + b * b), (-1 - a * a, -a * b), (b, -a)])
    return _through_lens(camera, a, b, rates)


def _affine(a: Tensor, b: Tensor) -> list[tuple[Tensor, Tensor]]:
    zero = torch.zeros_like(a)
    return [pair for term in (zero + 1, a, b) for pair in ((term, zero), (zero, term))]


def _bases(
    grid: TileGrid, camera: Camera | None, device: torch.device, dtype: torch.dtype
) -> Tensor:
    x, y = grid.positions(torch.empty(0, dtype=torch.float64, device=device))
    nominal = nominal_camera(grid.size)
    camera = camera or nominal
    affine = _fields(_affine((x - nominal.cx) / nominal.fx, (y - nominal.cy) / nominal.fy))
    a, b = camera.unproject(x, y)
    planar = _fields([*_affine(a, b), (a * a, a * b), (a * b, b * b)])
    models = [affine[:2], rotation_basis(camera, x, y), affine, _through_lens(camera, a, b, planar)]
    padded = [pad(m, (0, 0) * 3 + (0, _MOST_PARAMETERS - len(m))) for m in models]
    return torch.stack(padded).to(dtype)


@functools.lru_cache(maxsize=16)
def _remembered_bases(
    grid: TileGrid, camera: Camera | None, device: torch.device, dtype: torch.dtype
) -> Tensor:
    """Made on the host, since undoing a lens takes a thousand small operations."""
    return _bases(grid, camera, torch.device("cpu"), dtype).to(device)


def model_bases(grid: TileGrid, cameras: Sequence[Camera | None], like: Tensor) -> Tensor:
    """``(B, 4, 8, 2, rows, columns)``: the fields of each model, padded with zeros."""
    compute = _remembered_bases if has_values(like) else _bases
    distinct = {c: compute(grid, c, like.device, like.dtype) for c in dict.fromkeys(cameras)}
    return torch.stack([distinct[camera] for camera in cameras])

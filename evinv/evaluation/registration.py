"""Align an image with its reference frame by the enhanced correlation coefficient (ECC)."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import affine_grid, avg_pool2d, grid_sample, interpolate

from evinv._tensors import at_least_float32, check_shape, full_precision, pixel_grid

__all__ = ["affine_displacement", "find_affine", "register"]

_COARSEST_SIDE = 20


def _sample(images: Tensor, grid: Tensor) -> Tensor:
    return grid_sample(images, grid, padding_mode="border", align_corners=False)


def _grid(transform: Tensor, like: Tensor) -> Tensor:
    return affine_grid(transform, list(like.shape), align_corners=False)


def register(images: Tensor, references: Tensor) -> Tensor:
    """``(B, 1, H, W)`` images, each warped onto its reference by :func:`find_affine`."""
    return _sample(images, _grid(find_affine(images, references).to(images), images))


def affine_displacement(transform: Tensor, like: Tensor) -> Tensor:
    """A transform as ``(B, 2, H, W)`` pixels, from each reference pixel to its match."""
    height, width = like.shape[2:]
    x, y = ((_grid(transform, like) + 1) / 2).unbind(-1)
    return torch.stack([x * width, y * height], 1) - 0.5 - pixel_grid((height, width), like)


@torch.no_grad()
def find_affine(images: Tensor, references: Tensor, steps: int = 10, finest: int = 0) -> Tensor:
    """Maximise the enhanced correlation coefficient (Evangelidis and Psarakis 2008).

    It works from coarse to fine and ignores gain and offset. A level that fails to raise the
    correlation changes nothing.

    Args:
        images, references: ``(B, 1, H, W)``.
        steps: Iterations on each level.
        finest: How many of the finest levels to leave out.

    Returns:
        ``(B, 2, 3)`` for ``affine_grid``: from the reference's coordinates to the image's.
    """
    check_shape("images", images, "B", 1, "H", "W")
    check_shape("references, like the images,", references, *images.shape)
    pyramid = [at_least_float32(torch.cat([images, references], 1))]
    while min(pyramid[-1].shape[2:]) >= 2 * _COARSEST_SIDE:
        halved = [side // 2 for side in pyramid[-1].shape[2:]]
        pyramid.append(interpolate(pyramid[-1], halved, mode="bilinear", antialias=True))
    transform = torch.eye(2, 3, device=images.device, dtype=pyramid[0].dtype)
    transform = transform.expand(len(images), 2, 3)
    with full_precision(images):
        for pair in reversed(pyramid[min(finest, len(pyramid) - 1) :]):
            smooth = avg_pool2d(pair, 3, 1, 1, count_include_pad=False)
            transform = _climb(smooth[:, :1], smooth[:, 1:], transform, steps)
    return transform


def _climb(image: Tensor, reference: Tensor, transform: Tensor, steps: int) -> Tensor:
    """The best transform met in ``steps`` ECC iterations on one level."""
    height, width = image.shape[2:]
    along_y, along_x = torch.gradient(image, dim=(2, 3))
    layers = torch.cat([image, along_x * (width / 2), along_y * (height / 2)], 1)
    identity = torch.eye(6, device=image.device, dtype=torch.float64)
    x, y = _grid(identity[:2, :3].to(image).expand(len(image), 2, 3), image).unbind(-1)
    basis = torch.stack([x, y, torch.ones_like(x)], 1)
    best, best_correlation = transform, image.new_full((len(image),), -2, dtype=torch.float64)
    for _ in range(steps + 1):
        grid = _grid(transform, image)
        warped, slope_x, slope_y = _sample(layers, grid).split(1, 1)
        inside = (grid.abs() <= 1).all(-1).flatten(1).unsqueeze(1)
        columns = torch.cat([warped, reference, slope_x * basis, slope_y * basis], 1).flatten(2)
        mean = (columns * inside).sum(2, keepdim=True) / inside.sum(2, keepdim=True).clamp(min=1)
        centred = (columns - mean) * inside
        # Every quantity of the update is an inner product of these eight columns.
        products = (centred @ centred.mT).double()
        energy, shared, hessian = products[:, 0, 0], products[:, 0, 1], products[:, 2:, 2:]
        correlation = shared / (energy * products[:, 1, 1]).sqrt().clamp(min=1e-20)
        # A sliver of overlap, or the rounding errors of a blank image, can correlate by chance.
        overlap = inside.sum((1, 2))
        textured = torch.minimum(energy, products[:, 1, 1]) > 1e-10 * overlap
        better = (correlation > best_correlation) & (overlap > height * width / 3) & textured
        best = torch.where(better.view(-1, 1, 1), transform, best)
        best_correlation = torch.where(better, correlation, best_correlation)

        damping = 1e-6 * hessian.diagonal(dim1=1, dim2=2).mean(1).view(-1, 1, 1) + 1e-12
        solved = torch.linalg.solve_ex(hessian + damping * identity, products[:, 2:, :2]).result
        explained = products[:, :2, 2:] @ solved
        remaining = shared - explained[:, 0, 1]
        fallback = (explained[:, 0, 0] / explained[:, 1, 1].clamp(min=1e-20)).sqrt()
        gain = torch.where(remaining > 0, (energy - explained[:, 0, 0]) / remaining, fallback)
        update = gain.unsqueeze(1) * solved[..., 1] - solved[..., 0]
        transform = transform + update.view(-1, 2, 3).nan_to_num().clamp(-0.1, 0.1).to(transform)
    return best

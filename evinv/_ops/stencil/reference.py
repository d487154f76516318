"""The normal equations of the centred stencil, on ``(B, 1, H, W)`` images."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from evinv._ops.differences import spans
from evinv._ops.registry import like_first, operator
from evinv._tensors import dot, pad_zeros


def _stencil_examples(
    draw: Callable[..., Tensor], batch: int, height: int, width: int
) -> Iterator[tuple[Any, ...]]:
    image, pull = draw(2, batch, 1, height, width)
    yield image, draw(batch, 3, height, width), None, draw(batch), None
    yield image, draw(batch, 3, height, width), None, draw(batch), draw(batch)
    yield image, draw(batch, 3, height, width), pull, draw(batch), None
    yield image, draw(batch, 3, height, width), pull, draw(batch), draw(batch)


@operator(like_first, _stencil_examples)
def stencil(
    image: Tensor, information: Tensor, pull: Tensor | None, shift: Tensor, smoothing: Tensor | None
) -> Tensor:
    """``(G' information G + pull + shift + smoothing grad' grad) image``, for central ``G``.

    ``information`` is xx, xy and yy, ``(B, 3, H, W)``. ``pull`` is shaped like the image, and
    ``shift`` and ``smoothing`` are ``(B,)``.
    """
    along_x, along_y = spans(image)
    inner = information[..., 1:-1, 1:-1]
    flux = pad_zeros(torch.addcmul(inner[:, :2] * along_x, inner[:, 1:], along_y), 2, 2, 2, 2)
    flux_x, flux_y = flux[:, :1, 1:-1], flux[:, 1:, :, 1:-1]
    divergence = flux_x[..., 2:] - flux_x[..., :-2] + flux_y[..., 2:, :] - flux_y[..., :-2, :]
    diagonal = shift.reshape(-1, 1, 1, 1) if pull is None else pull + shift.reshape(-1, 1, 1, 1)
    total = torch.add(diagonal * image, divergence, alpha=-0.25)
    if smoothing is None:
        return total
    across = image.diff(2, 3, image[..., :1], image[..., -1:])
    down = image.diff(2, 2, image[..., :1, :], image[..., -1:, :])
    return torch.addcmul(total, smoothing.reshape(-1, 1, 1, 1), across + down, value=-1)


def _product_examples(
    draw: Callable[..., Tensor], batch: int, height: int, width: int
) -> Iterator[tuple[Any, ...]]:
    for start in (None, draw(batch, 3, height, width)):
        yield *draw(2, batch, 1, height, width), start


@operator(lambda first, *_: first.new_empty(first.shape[0], 3, *first.shape[2:]), _product_examples)
def slope_products(first: Tensor, second: Tensor, start: Tensor | None) -> Tensor:
    """``start`` plus the derivative of ``dot(first, stencil(second))`` by the information."""
    (ax, ay), (bx, by) = spans(first), spans(second)
    products = torch.cat([ax * bx, torch.addcmul(ax * by, ay, bx), ay * by], 1)
    products = pad_zeros(products, 1, 1, 1, 1)
    return products / 4 if start is None else torch.add(start, products, alpha=0.25)


@stencil.backward
def _stencil_backward(
    wanted: Sequence[bool], upstream: Tensor, image: Tensor, *coefficients: Tensor | None
) -> Sequence[Tensor | None]:
    gradients: list[Tensor | None] = [None] * 5
    if wanted[0]:
        gradients[0] = stencil(upstream, *coefficients)
    if wanted[1]:
        gradients[1] = slope_products(image, upstream, None)
    if wanted[2] or wanted[3]:
        gradients[2] = product = image * upstream
        gradients[3] = product.sum((1, 2, 3))
    if wanted[4]:
        down, across = (dot(image.diff(dim=dim), upstream.diff(dim=dim)) for dim in (2, 3))
        gradients[4] = (down + across).flatten()
    return gradients

"""The pointwise half of an ADMM step for priors on the length of the image gradient.

Images are ``(B, 1, H, W)``. The dual, ``(B, 3, H, W)``, holds the multipliers of the forward
differences and of the constant ``lift``. The radius is the prior's weight, ``(B,)``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from evinv._ops.registry import like_first, operator
from evinv._tensors import pad_zeros

TINY = 1e-20  # Keeps the length of a zero vector differentiable.


def _ascend(image: Tensor, dual: Tensor, rate: float, lift: float) -> Tensor:
    """``dual + rate (grad(image), lift)``."""
    along_x = image.diff(dim=3, append=image[..., -1:])
    along_y = image.diff(dim=2, append=image[..., -1:, :])
    return torch.add(
        dual, torch.cat([along_x, along_y, torch.full_like(image, lift)], 1), alpha=rate
    )


def _divergence(field: Tensor) -> Tensor:
    """Minus the transpose of the forward differences."""
    along_x, along_y = (
        pad_zeros(field[:, :1, :, :-1], 1, 1),
        pad_zeros(field[:, 1:2, :-1], 0, 0, 1, 1),
    )
    return along_x.diff(dim=3) + along_y.diff(dim=2)


def _length(vectors: Tensor) -> Tensor:
    return (vectors.square().sum(1, keepdim=True) + TINY).sqrt()


def _examples(
    draw: Callable[..., Tensor], batch: int, height: int, width: int
) -> Iterator[tuple[Any, ...]]:
    radius = 1 + draw(batch).abs()
    yield draw(batch, 1, height, width), draw(batch, 3, height, width), radius, 0.3, 0.5


@operator(lambda image, dual, *_: like_first(dual), _examples)
def admm_dual(image: Tensor, dual: Tensor, radius: Tensor, penalty: float, lift: float) -> Tensor:
    """Shrinkage and the multiplier's update in one, which amounts to a projection onto a ball."""
    moved, radius = _ascend(image, dual, penalty, lift), radius.reshape(-1, 1, 1, 1)
    return moved * (radius / torch.maximum(_length(moved), radius))


@operator(
    lambda image, dual, *_: (like_first(dual), like_first(image)),
    lambda draw, *sizes: (
        (*shared, *draw(3, *shared[0].shape), 0.3) for shared in _examples(draw, *sizes)
    ),
)
def admm_step(
    image: Tensor, dual: Tensor, radius: Tensor, penalty: float, lift: float,
    rhs: Tensor, product: Tensor, force: Tensor, momentum: float,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """The new dual, and the force on the image: the prior's, the data's and part of the last.

    ``product`` is the data term's matrix times the image.
    """
    new_dual = admm_dual.reference(image, dual, radius, penalty, lift)
    # The prior acts through the dual's extrapolation, 2 new - old.
    from_prior = _divergence(dual[:, :2].lerp(new_dual[:, :2], 2))
    return new_dual, torch.add(rhs - product + from_prior, force, alpha=momentum)


@operator(
    lambda image, dual, *_: (like_first(image), like_first(dual), like_first(image)),
    lambda draw, *sizes: (
        (*shared, draw(*shared[1].shape), draw(*shared[0].shape))
        for shared in _examples(draw, *sizes)
    ),
)
def admm_step_back(
    image: Tensor, dual: Tensor, radius: Tensor, penalty: float, lift: float,
    to_new_dual: Tensor, to_force: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    """The gradients of :func:`admm_step`'s image and dual, and each pixel's of its radius."""
    moved, radius = _ascend(image, dual, penalty, lift), radius.reshape(-1, 1, 1, 1)
    pulled, length = _ascend(to_force, to_new_dual, -2, 0), _length(moved)
    heading = moved / length
    outward = (heading * pulled).sum(1, keepdim=True) * (length > radius)
    to_moved = pulled.addcmul(outward, heading, value=-1) * (radius / torch.maximum(length, radius))
    to_dual = torch.add(to_moved, to_new_dual - pulled, alpha=0.5)
    return -penalty * _divergence(to_moved), to_dual, outward


@admm_step.backward
def _step_backward(
    wanted: Sequence[bool], upstream: tuple[Tensor, Tensor], *arguments: Any
) -> Sequence[Tensor | None]:
    to_image, to_dual, outward = admm_step_back(*arguments[:5], *upstream)
    to_radius = outward.sum((1, 2, 3)) if wanted[2] else None
    to_force, momentum = upstream[1], arguments[-1]
    return to_image, to_dual, to_radius, None, None, to_force, -to_force, momentum * to_force

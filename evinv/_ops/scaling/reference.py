"""Between grids whose pixels differ in size by a whole factor."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from evinv._ops.registry import operator


def _resized(image: Tensor, factor: int, height: int, width: int, *_: Any) -> Tensor:
    return image.new_empty(*image.shape[:2], height, width)


def _shrink_examples(
    draw: Callable[..., Tensor], batch: int, height: int, width: int
) -> Iterator[tuple[Any, ...]]:
    yield draw(batch, 1, height, width), 2, height // 2, width // 2
    yield draw(batch, 2, height, width), 3, -(-height // 3), -(-width // 3)


@operator(_resized, _shrink_examples)
def shrink(image: Tensor, factor: int, height: int, width: int) -> Tensor:
    """The means of ``height`` by ``width`` squares. The last may reach beyond the image."""
    return avg_pool2d(image, factor, ceil_mode=True)[..., :height, :width]


def _enlarge_examples(
    draw: Callable[..., Tensor], batch: int, height: int, width: int
) -> Iterator[tuple[Any, ...]]:
    yield draw(batch, 1, height // 4 + 2, width // 4 + 2), 4, height, width, True
    yield draw(batch, 2, -(-height // 3), -(-width // 3)), 3, height, width, False


@operator(_resized, _enlarge_examples)
def enlarge(image: Tensor, factor: int, height: int, width: int, corners: bool) -> Tensor:
    """Bilinear values on a finer grid, whose first pixel shares the image's centre or its corner.

    Args:
        corners: The centres of the first pixels coincide, as for nodes.
    """
    size = [(n - 1) * factor + 1 if corners else n * factor for n in image.shape[2:]]
    return interpolate(image, size, mode="bilinear", align_corners=corners)[..., :height, :width]

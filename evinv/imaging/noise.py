"""Hot pixels and background activity."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from evinv._ops.crowding import crowding
from evinv._tensors import alike, pad_zeros
from evinv.events import Events

__all__ = ["NoiseFilter", "hot_pixel_mask", "support_mask"]

# A thin line gives two of a pixel's eight neighbours its own count, so 4 is the least safe ratio.
_HOT_RATIO, _HOT_MARGIN = 4.0, 6.0


def _around(counts: Tensor, radius: int) -> Tensor:
    """The sum over each pixel's neighbours, without the pixel itself."""
    total = pad_zeros(counts, radius, radius, radius, radius)
    for dim in (2, 3):
        shifted = [total.narrow(dim, k, counts.shape[dim]) for k in range(2 * radius + 1)]
        total = sum(shifted[1:], shifted[0])
    return total - counts


def hot_pixel_mask(events: Events) -> Tensor:
    """``(B, N)``: True for events of pixels that fire far more often than their neighbours."""
    events = events.batched()
    x, y = alike(events.x.detach(), events.y.detach())
    own, around = crowding(x, y, events.mask.to(x.dtype), *events.size)
    return own > _HOT_MARGIN + _HOT_RATIO / 8 * around


def support_mask(events: Events, radius: int = 1) -> Tensor:
    """``(B, N)``: True where a pixel within ``radius`` fired with the same polarity too."""
    events = events.batched()
    height, width = events.size
    column = events.x.detach().round().clamp(0, width - 1).long()
    index = column.add(events.y.detach().round().clamp(0, height - 1).long(), alpha=width)
    index = index.add((events.p > 0).long(), alpha=height * width)
    counts = events.x.new_zeros(events.batch_size, 2 * height * width)
    counts.scatter_add_(1, index, events.mask.to(counts.dtype))
    return _around(counts.view(-1, 2, height, width), radius).flatten(1).gather(1, index) > 0


class NoiseFilter(nn.Module):
    """Marks hot pixels' events and isolated events as padding. Each packet is judged by itself.

    Args:
        hot_pixels: Whether to remove hot pixels.
        radius: How far an event's company may be, in pixels. 0 keeps isolated events.

    >>> x, y = torch.tensor([1, 2, 7]), torch.tensor([1, 1, 5])
    >>> NoiseFilter()(Events(torch.arange(3), x, y, torch.ones(3), size=(8, 8))).valid
    tensor([[ True,  True, False]])
    """

    def __init__(self, hot_pixels: bool = True, radius: int = 2) -> None:
        super().__init__()
        self.hot_pixels, self.radius = hot_pixels, radius

    def forward(self, events: Events) -> Events:
        events = events.batched()
        events = events.replace(span=torch.stack(events.window(), -1))
        if self.hot_pixels:
            events = events.replace(valid=events.mask & ~hot_pixel_mask(events))
        if self.radius:
            events = events.replace(valid=events.mask & support_mask(events, self.radius))
        return events

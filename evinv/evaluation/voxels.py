"""The voxel grid that the recurrent networks take as input."""

from __future__ import annotations

import torch
from torch import Tensor

from evinv._tensors import check_shape
from evinv.events import Events

__all__ = ["standardise_voxels", "voxel_grid"]


def voxel_grid(events: Events, bins: int = 5) -> Tensor:
    """Polarities summed into ``(B, bins, H, W)``, split linearly between time bins.

    The first event falls on the first bin and the last event on the last, whatever the span.

    >>> events = Events(torch.tensor([0.0, 0.25, 1.0]), torch.zeros(3), torch.zeros(3),
    ...                 torch.tensor([1, 0, 1]), size=(1, 1))
    >>> voxel_grid(events, bins=3).flatten()
    tensor([ 0.5000, -0.5000,  1.0000])
    """
    batch = events.batched().replace(span=None)
    height, width = batch.size
    start, end = (time.unsqueeze(1) for time in batch.window())
    phase = ((batch.t - start) / torch.where(end > start, end - start, 1)).clamp(0, 1)
    position = phase.to(batch.dtype) * (bins - 1)
    earlier = position.floor()
    share = position - earlier
    row, column = batch.y.round().clamp(0, height - 1), batch.x.round().clamp(0, width - 1)
    pixel = row.long() * width + column.long()
    grid = batch.x.new_zeros(batch.batch_size, bins * height * width)
    for index, part in ((earlier, 1 - share), ((earlier + 1).clamp(max=bins - 1), share)):
        grid.scatter_add_(1, index.long() * (height * width) + pixel, batch.signed_weight * part)
    return grid.view(-1, bins, height, width)


def standardise_voxels(voxels: Tensor) -> Tensor:
    """Give the non-zero voxels of each ``(B, bins, H, W)`` grid mean 0 and deviation 1."""
    check_shape("voxels", voxels, "B", "bins", "H", "W")
    used, each = voxels != 0, (1, 2, 3)
    count = used.sum(each, keepdim=True).clamp(min=1)
    centred = (voxels - voxels.sum(each, keepdim=True) / count) * used
    variance = centred.square().sum(each, keepdim=True) / count
    return centred * variance.clamp(min=1e-12).rsqrt()

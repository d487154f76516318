"""The slope and curvature of the contrast, tile by tile: what every motion model is fitted to.

Warped events are summed into a signed image ``I0``, and, weighted by their phase, into ``I1``. If
the flow is right, early and late events coincide and ``I1`` is noise. Moving the events of one
tile changes the contrast ``|I0|^2`` with slope ``I0 grad I1 - I1 grad I0``, and with a curvature of
about ``grad I0 grad I0' - grad I1 grad I1'``. Three usual biases are absent from this form:

- an event's product with itself cancels, so the pixel grid favours no flow over another;
- a tile is only ever shifted, so squeezing events together (collapse) earns nothing;
- only points that stay in view for the whole window count, so the border does not hold flow back.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from evinv import kernels
from evinv._tensors import pixel_grid
from evinv.iwe import blur, sample
from evinv.motion.packet import Packet

# Votes are added as integers, whose sum does not depend on the order in which a GPU adds them.
_FIXED_POINT = 2.0**32
# This share of the image's own gradient energy bounds a step where the contrast is not concave.
_CURVATURE_FLOOR = 0.1
# Far from its peak the contrast is steep but flat: with this, no tile asks for more than a cell.
_CURVATURE_PER_SLOPE = 0.5
_DAMPING = 1e-2


@dataclass(frozen=True)
class TileGrid:
    """Nodes every ``spacing`` pixels from pixel (0, 0), each at the centre of its tile."""

    size: tuple[int, int]
    spacing: int

    @staticmethod
    def for_sensor(size: tuple[int, int]) -> TileGrid:
        """About 16 tiles along the longer side; the spacing is a power of two."""
        return TileGrid(size, max(8, 2 ** round(math.log2(max(size) / 16))))

    @property
    def shape(self) -> tuple[int, int]:
        return (self.size[0] - 1) // self.spacing + 2, (self.size[1] - 1) // self.spacing + 2

    def positions(self, like: Tensor) -> Tensor:
        """``(2, rows, columns)``: x and y of the nodes."""
        return pixel_grid(self.shape, like)[0] * self.spacing

    def _interpolate(self, field: Tensor, factor: int, shape: tuple[int, int]) -> Tensor:
        covered = [(length - 1) * factor + 1 for length in self.shape]
        finer = interpolate(field, covered, mode="bilinear", align_corners=True)
        return finer[..., : shape[0], : shape[1]].contiguous()

    def at_pixels(self, field: Tensor) -> Tensor:
        """``(B, C, rows, columns)`` to ``(B, C, H, W)``."""
        return self._interpolate(field, self.spacing, self.size)

    def refine(self, nodes: Tensor, finer: TileGrid) -> Tensor:
        """Coefficients ``(B, order, 2, rows, columns)`` at the nodes of a finer grid."""
        field = self._interpolate(nodes.flatten(1, 2), self.spacing // finer.spacing, finer.shape)
        return field.unflatten(1, (-1, 2))

    def warp(self, nodes: Tensor, packet: Packet) -> tuple[Tensor, Tensor]:
        """Each event's x and y at the reference time, ``(B, N)``."""
        field = nodes.flatten(1, 2).to(packet.x.dtype)
        paths = sample(field, packet.x / self.spacing, packet.y / self.spacing)
        to_reference = packet.landmarks[:, 1, :, None] - packet.phase
        travel = (to_reference[:, :, None] * paths.unflatten(1, (-1, 2))).sum(1)
        return packet.x + travel[:, 0], packet.y + travel[:, 1]


@dataclass(frozen=True)
class Evidence:
    """A quadratic model of the contrast in each tile's shift, in float64 and in pixels.

    Shifting by ``d`` gains ``2 slope . d - d' curvature d``. Both are scaled so that the mean
    curvature is about 1.
    """

    slope: Tensor  # (B, order, 2, rows, columns)
    curvature: Tensor  # (B, 1, 2, 2, rows, columns), positive definite
    energy: Tensor  # (B, 2, 3, rows, columns): xx, xy, yy of grad I0 and of grad I1, unscaled

    def stiffen(self, shift: Tensor) -> Tensor:
        """The curvature times ``shift`` ``(B, any, 2, rows, columns)``."""
        along_x, along_y = self.curvature.unbind(3)
        return torch.addcmul(along_x * shift[:, :, :1], along_y, shift[:, :, 1:])

    def gain(self, shift: Tensor) -> Tensor:
        """``(B, rows, columns)``: the contrast that each tile is expected to gain."""
        return (shift * (2 * self.slope - self.stiffen(shift))).sum((1, 2))

    def recentred(self, shift: Tensor) -> Evidence:
        """The same quadratic model, about nodes that have moved by ``shift``."""
        return Evidence(self.slope - self.stiffen(shift), self.curvature, self.energy)

    @property
    def coherence(self) -> Tensor:
        """``(B,)``: the share of the gradient energy that early and late events agree on."""
        sharp, blurred = self.energy[:, :, ::2].sum((2, 3, 4)).unbind(1)
        return (sharp - blurred) / (sharp + 1e-12)

    @property
    def trace(self) -> Tensor:
        """``(B, rows, columns)``: how much each tile knows."""
        return self.curvature[:, 0, 0, 0] + self.curvature[:, 0, 1, 1]


def weigh(sums: Tensor, cell: int) -> Evidence:
    """The quadratic model that :func:`tile_sums` gives, made concave in every tile."""
    fused, sums = kernels.applies(sums), sums.double()
    if fused:
        from evinv.motion import fused as kernel

        curvature = kernel.concave_curvature(sums, _CURVATURE_FLOOR, _CURVATURE_PER_SLOPE)
    else:
        curvature = _concave_curvature(sums)
    diagonal = curvature[:, ::3]
    unit = diagonal.mean((1, 2, 3), keepdim=True).add_(1e-12)
    curvature.div_(unit)
    diagonal.add_(_DAMPING)
    batch, _, *shape = sums.shape
    return Evidence(
        slope=(sums[:, 6:] * (cell / 2 / unit)).view(batch, -1, 2, *shape),
        curvature=curvature.view(batch, 1, 2, 2, *shape),
        energy=sums[:, :6].view(batch, 2, 3, *shape),
    )


def _concave_curvature(sums: Tensor) -> Tensor:
    """``(B, 4, rows, columns)``: each tile's 2x2 matrix, with negative eigenvalues raised."""
    xx, xy, yy = (sums[:, :3] - sums[:, 3:6]).unbind(1)
    middle, skew = (xx + yy) / 2, (xx - yy) / 2
    radius = torch.hypot(skew, xy) + 1e-30
    high, low = (middle + radius).relu(), (middle - radius).relu()
    kept = (high - low) / (2 * radius)
    middle = (high + low) / 2 + _CURVATURE_PER_SLOPE * torch.hypot(sums[:, 6], sums[:, 7])
    concave = torch.stack([middle + skew * kept, xy * kept, middle - skew * kept], 1)
    concave = concave + _CURVATURE_FLOOR * sums[:, :3]
    return torch.cat([concave[:, :2], concave[:, 1:]], 1)


def measure(packet: Packet, grid: TileGrid, nodes: Tensor, cell: int) -> Evidence:
    """Warp by ``nodes`` into images of ``cell`` x ``cell`` pixels, and model the contrast."""
    return weigh(tile_sums(packet, grid, nodes, cell), cell)


def gradient_energy(packet: Packet, grid: TileGrid, nodes: Tensor, cell: int) -> Tensor:
    """``(B, 2, rows, columns)``: ``|grad I0|^2`` and ``|grad I1|^2`` in each tile."""
    sums = tile_sums(packet, grid, nodes, cell)
    return sums[:, 0:4:3] + sums[:, 2:6:3]


def blurred_share(energy: Tensor, sigma: float) -> Tensor:
    """``(B, 1, rows, columns)``: 0 where events line up within ``sigma`` tiles, 1 where not."""
    sharp, blurred = (blur(energy, sigma) + 1e-9).split(1, 1)
    return (blurred / sharp).clamp(max=1)


def tile_sums(packet: Packet, grid: TileGrid, nodes: Tensor, cell: int) -> Tensor:
    """Sums over each tile, ``(B, 6 + 2 order, rows, columns)``.

    The channels are xx, xy and yy of ``grad I0``'s outer product, the same for ``I1``, and the
    slope in x and y for each phase. ``nodes`` is ``(B, order, 2, rows, columns)``, and ``cell``
    divides the grid's spacing.
    """
    nodes = nodes.to(packet.x.dtype)
    # One cell of margin before the image and two after it hold the 4x4 filters' reach.
    canvas = ((packet.size[0] - 1) // cell + 4, (packet.size[1] - 1) // cell + 4)
    if kernels.applies(packet.x, nodes):
        from evinv.motion import fused

        return fused.tile_sums(packet, nodes, grid.spacing, cell, canvas)
    row_share, column_share = _in_view(packet, nodes, cell)
    images = _moment_images(packet, grid, nodes, cell, canvas)
    smooth, step = _filter(images, -2)
    value, along_x = _filter(smooth, -1)
    gradient = torch.stack([along_x, _filter(step, -1)[0]], 2)
    dx, dy = gradient[:, :2].unbind(2)
    outer = torch.stack([dx * dx, dx * dy, dy * dy], 2)
    slope = value[:, :1, None] * gradient[:, 1:] - value[:, 1:, None] * gradient[:, :1]
    products = torch.cat([outer.flatten(1, 2), slope.flatten(1, 2)], 1)
    products = products * (row_share[:, None, :, None] * column_share[:, None, None])
    cells = grid.spacing // cell
    below, right = (
        tiles * cells - cells // 2 - length
        for tiles, length in zip(grid.shape, products.shape[-2:], strict=True)
    )
    padded = pad(products, (cells // 2, right, cells // 2, below))
    return avg_pool2d(padded, cells, divisor_override=1)


def _in_view(packet: Packet, nodes: Tensor, cell: int) -> tuple[Tensor, Tensor]:
    """Per row and per column of cells: 1 where the filters see only points that never leave."""
    travel = (packet.landmarks - packet.landmarks[:, 1:2]) @ nodes.flatten(2)
    along_x, along_y = travel.unflatten(2, nodes.shape[2:]).unbind(2)
    shares = []
    for length, along in zip(packet.size, (along_y, along_x.mT), strict=True):
        # However fast the motion, the middle of the image is kept.
        before = along[:, :, :1].amin((1, 3)).clamp_(min=-length / 3)
        after = along[:, :, -1:].amax((1, 3)).clamp_(max=length / 3)
        centres = torch.arange(cell / 2, length + cell / 2 - 0.25, cell, device=nodes.device)
        clearance = torch.minimum(centres + before, (length - 1) - after - centres)
        shares.append(clearance.div_(cell).sub_(1.5).clamp_(0, 1))
    return shares[0], shares[1]


def _filter(images: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """A binomial blur along ``dim``, and its derivative, both half-way between cells."""
    p, q, r, s = (images.narrow(dim, first, images.shape[dim] - 3) for first in range(4))
    return (p + s + 3 * (q + r)) / 8, (r + s - p - q) / 4


def _moment_images(
    packet: Packet, grid: TileGrid, nodes: Tensor, cell: int, canvas: tuple[int, int]
) -> Tensor:
    """``(B, 1 + order, *canvas)``: the warped events, plain and weighted by each phase."""
    x, y = (position / cell + 1 for position in grid.warp(nodes, packet))
    inside = (x >= 0) & (x < canvas[1] - 1) & (y >= 0) & (y < canvas[0] - 1)
    value, x, y = (packet.weight * inside).unsqueeze(1), x * inside, y * inside
    values = torch.cat([value, value * packet.phase], 1) * _FIXED_POINT
    a, b = x.frac(), y.frac()
    corner = y.long() * canvas[1] + x.long()
    corners = torch.stack([corner, corner + 1, corner + canvas[1], corner + canvas[1] + 1], 1)
    shares = torch.stack([(1 - a) * (1 - b), a * (1 - b), (1 - a) * b, a * b], 1)
    votes = (values[:, :, None] * shares[:, None]).flatten(2).long()
    images = votes.new_zeros(*votes.shape[:2], math.prod(canvas))
    images.scatter_add_(2, corners.flatten(1)[:, None].expand_as(votes), votes)
    return images.to(x.dtype).unflatten(2, canvas) / _FIXED_POINT

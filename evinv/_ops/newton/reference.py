"""From sums over tiles to better paths: the contrast's quadratic model, and the steps on it.

Nodes are ``(B, order, 2, rows, columns)``. Evidence is ``(B, 3 + 2 order, rows, columns)``: the xx,
xy and yy of each tile's curvature ``C``, and its pull ``p`` on each coefficient. The contrast of
nodes ``n`` is ``2 p . n - n' C n``, up to a constant. ``C`` is positive definite, and about 1.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from evinv._ops.registry import like_first, operator
from evinv._tensors import dot

# This share of the image's own gradient energy bounds a step where the contrast is not concave.
CURVATURE_FLOOR = 0.1
# Far from its peak the contrast is steep but flat: with this, no tile asks for more than a cell.
CURVATURE_PER_SLOPE = 0.5
DAMPING = 1e-2
RIDGE = 1e-9  # Keeps the zero fields that pad a small model from making its matrix singular.
# Contrast grows with the square of an edge's height. Faint texture, down to this, is heard too.
FAINT = 0.1
# Differences between neighbours below this many pixels per window are penalised quadratically.
SMALL_DIFFERENCE = 0.15


def stiffen(evidence: Tensor, nodes: Tensor) -> Tensor:
    """The curvature times ``nodes``, which may be of any order."""
    along_x, along_y = evidence[:, None, :2], evidence[:, None, 1:3]
    return torch.addcmul(along_x * nodes[:, :, :1], along_y, nodes[:, :, 1:])


def pull(evidence: Tensor) -> Tensor:
    """Shaped like nodes."""
    return evidence[:, 3:].unflatten(1, (-1, 2))


def trace(evidence: Tensor) -> Tensor:
    """``(B, rows, columns)``: how much each tile knows."""
    return evidence[:, 0] + evidence[:, 2]


def _sums(draw: Callable[..., Tensor], batch: int, *shape: int) -> Iterator[tuple[Any, ...]]:
    for order in (1, 2):
        sums = draw(batch, 6 + 2 * order, *shape)
        sums[:, 0:3:2] = sums[:, 0:3:2].abs() + sums[:, 1:2].abs()
        yield sums, draw(batch, order, 2, *shape), order


@operator(lambda sums, *_: like_first(sums[:, 3:]), _sums, differentiable=False)
def weigh(sums: Tensor, nodes: Tensor, cell: int) -> Tensor:
    """The evidence in the ``tile_sums`` at ``nodes``. Negative curvature is raised to zero."""
    xx, xy, yy = (sums[:, :3] - sums[:, 3:6]).unbind(1)
    middle, skew = (xx + yy) / 2, (xx - yy) / 2
    radius = torch.hypot(skew, xy) + 1e-30
    high, low = (middle + radius).relu(), (middle - radius).relu()
    kept = (high - low) / (2 * radius)
    middle = (high + low) / 2 + CURVATURE_PER_SLOPE * torch.hypot(sums[:, 6], sums[:, 7])
    concave = torch.stack([middle + skew * kept, xy * kept, middle - skew * kept], 1)
    concave = concave + CURVATURE_FLOOR * sums[:, :3]
    unit = concave[:, ::2].mean((1, 2, 3), keepdim=True) + 1e-12
    xx, xy, yy = (concave / unit).unbind(1)
    curvature = torch.stack([xx + DAMPING, xy, yy + DAMPING], 1)
    pulls = sums[:, 6:] * (cell / 2 / unit) + stiffen(curvature, nodes).flatten(1, 2)
    return torch.cat([curvature, pulls], 1)


def _evidence(*sizes: Any) -> Iterator[tuple[Tensor, Tensor]]:
    return ((given[1], weigh.reference(*given)) for given in _sums(*sizes))


def _fit_examples(draw: Callable[..., Tensor], *sizes: int) -> Iterator[tuple[Any, ...]]:
    for count, (nodes, evidence) in zip((3, 8), _evidence(draw, *sizes), strict=True):
        basis = draw(len(nodes), count, *nodes.shape[2:])
        basis[:, 1:-2] = 0
        yield nodes, evidence, basis


def _fit_outputs(nodes: Tensor, _: Tensor, basis: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    parameters = nodes.new_empty(*nodes.shape[:2], basis.shape[1])
    return like_first(nodes), parameters, nodes.new_empty(nodes.shape[0])


@operator(_fit_outputs, _fit_examples, differentiable=False)
def best_fit(nodes: Tensor, evidence: Tensor, basis: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The combination of up to eight fields ``(B, K, 2, rows, columns)`` with the most contrast.

    Returns:
        Its nodes, its parameters ``(B, order, K)``, and its RMS distance from ``nodes`` ``(B,)``.
    """
    # Matrix products would be rounded where TF32 is on.
    fields = basis.flatten(2).unsqueeze(2)
    normal = (fields * stiffen(evidence, basis).flatten(2).unsqueeze(1)).sum(3)
    normal.diagonal(dim1=1, dim2=2).add_(RIDGE)
    moments = (fields * pull(evidence).flatten(2).unsqueeze(1)).sum(3)
    parameters = torch.linalg.solve_ex(normal, moments).result
    fitted = (parameters.unsqueeze(3) * fields).sum(1).view_as(nodes)
    return fitted, parameters.mT, (fitted - nodes).square().flatten(1).mean(1).sqrt()


def _spread(across: Tensor, down: Tensor, sign: int) -> Tensor:
    """Add values on the links between nodes to both their ends, the first with ``sign``."""
    second = pad(across, (1, 0)) + pad(down, (0, 0, 1, 0))
    return torch.add(second, pad(across, (0, 1)) + pad(down, (0, 0, 0, 1)), alpha=sign)


def _smooth_examples(draw: Callable[..., Tensor], *sizes: int) -> Iterator[tuple[Any, ...]]:
    for steps, (nodes, evidence) in zip((1, 2), _evidence(draw, *sizes), strict=True):
        yield nodes, evidence, draw(len(nodes)).abs(), 0.5, steps


@operator(like_first, _smooth_examples, differentiable=False)
def smooth_fit(
    nodes: Tensor, evidence: Tensor, length: Tensor, smoothness: float, steps: int
) -> Tensor:
    """Nodes with more contrast less total variation, which is reweighted about the given ones.

    They take ``steps`` of conjugate gradients, preconditioned by the diagonal. ``length`` ``(B,)``
    is the window's, in phases.
    """
    known = trace(evidence)[:, None, None]
    voice, per_window = (known + FAINT).rsqrt(), length.view(-1, 1, 1, 1, 1) ** 2

    def link_weights(dim: int) -> Tensor:
        squared = nodes.diff(dim=dim).square().sum((1, 2), keepdim=True) * per_window
        return smoothness * (1 + squared / SMALL_DIFFERENCE**2).rsqrt()

    across, down = link_weights(-1), link_weights(-2)

    def matrix(field: Tensor) -> Tensor:
        tension = _spread(across * field.diff(dim=-1), down * field.diff(dim=-2), -1)
        return voice * stiffen(evidence, field) + tension

    diagonal = voice * known / 2 + _spread(across, down, 1)
    residual = voice * pull(evidence) - matrix(nodes)
    direction = residual / diagonal
    size = dot(residual, direction)
    for _ in range(steps):
        response = matrix(direction)
        stride = size / (dot(direction, response) + 1e-30)
        nodes, residual = nodes.addcmul(stride, direction), residual - stride * response
        scaled = residual / diagonal
        previous, size = size, dot(residual, scaled)
        direction = scaled.addcmul(size / (previous + 1e-30), direction)
    return nodes


@operator(like_first, lambda *sizes: (v[1:2] for v in _sums(*sizes)), differentiable=False)
def median(nodes: Tensor) -> Tensor:
    """The median of three along each axis, which drops a node that ran off and keeps edges."""
    for dim in (-1, -2):
        count = nodes.shape[dim]
        if count > 2:
            a, b, c = (nodes.narrow(dim, first, count - 2) for first in range(3))
            middle = b.clamp(torch.minimum(a, c), torch.maximum(a, c))
            nodes = torch.cat([nodes.narrow(dim, 0, 1), middle, nodes.narrow(dim, -1, 1)], dim)
    return nodes

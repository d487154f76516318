"""The networks of the learned prior: one sets coarse levels, and one restores detail."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad

from evinv._ops.pointwise import each, matrices, planes, pointwise, shares
from evinv._ops.scaling import shrink
from evinv._ops.spectral import precondition
from evinv._tensors import (
    at_least_float32,
    each_sample,
    full_precision,
    squared_length,
    symmetric_product,
)
from evinv.operators.gradient import centred_gradient, gradient, gradient_adjoint
from evinv.priors.unet import UNet
from evinv.solvers import DataTerm

# An image's levels spread about this much wider than its slopes. Fainter slopes are noise.
_LEVEL_IN_SLOPES, _LEAST_SLOPE = 6.0, 0.02
_ROUNDING = 0.05  # Flat regions would sit on the corner of a norm, where its gradient jumps.
_REACH = 100.0  # Sensor pixels over which a corrected slope moves the levels, at most.
# The pull that marks event sums, and that at which levels are measured and half left alone.
_FAINT_PULL, _FIRM_PULL = 0.003, 0.1


@pointwise(planes(), planes(2), planes(2), matrices(3), planes(2), each(), each())
def network_planes(
    centred: Tensor, slopes: Tensor, central: Tensor, information: Tensor, evidence: Tensor,
    unit: Tensor, trust: Tensor,
) -> Tensor:  # fmt: skip
    """An image, its slopes, the measured slopes, their misfit and their information: 10 planes."""
    # However many windows are fused, the network sees their weighted mean.
    share = 1 / ((information[:, :1] + information[:, 2:]).square() + 0.01).sqrt()
    information = information * share
    explained = symmetric_product(information, central)
    misfit = (evidence * share - explained) * trust
    seen = torch.cat([centred / _LEVEL_IN_SLOPES, slopes, explained + misfit, 4 * misfit], 1)
    return torch.cat([seen * (1 / unit), information], 1)


@pointwise(planes(10), shares(), shares(), 2.0)
def with_context(seen: Tensor, certainty: Tensor, pull: Tensor, scale: float) -> Tensor:
    """Three more: the certainty, a mark on event sums, and the fineness of the grid."""
    pull, blank = pull * (scale * scale), 0 * certainty  # One pull may serve a whole plane.
    marks = [blank + pull / (pull + _FAINT_PULL), blank + (1 - 1 / scale)]
    return torch.cat([seen, certainty, *marks], 1)


@pointwise(planes(13))
def with_sizes(seen: Tensor) -> Tensor:
    """Two more, since pooling would hide fine texture and noise."""
    sizes = [(squared_length(seen[:, k : k + 2]) + _ROUNDING**2).sqrt() for k in (1, 5)]
    return torch.cat([seen, *sizes], 1)


def integrated(slopes: Tensor, data: DataTerm, restraint: float = 1.0) -> Tensor:
    """The change of levels that ``(B, 2, H, W)`` slopes make, held back by the data's pull.

    The pull hides the false ramps that a real sensor's uneven balance makes along one axis. A
    network that is free to undo it restores those ramps too.
    """
    source = gradient_adjoint(at_least_float32(slopes))
    pull = data.pull.mean((1, 2, 3)) if isinstance(data.pull, Tensor) else data.pull
    shift = each_sample(restraint * pull + (_REACH * data.scale) ** -2, source)
    coefficients = pad(pad(shift.unsqueeze(1), (1, 0), value=1.0), (2, 0))  # 0, 0, 1, shift.
    return precondition(source, coefficients, None, True)


class _InOwnUnits:
    """An image measured in its own slopes, since the contrast threshold is rarely known."""

    def __init__(self, image: Tensor, data: DataTerm, trust: Tensor | float) -> None:
        shape = (len(image), 5, *image.shape[2:])
        information, evidence = data.slopes() or image.new_zeros(shape).split((3, 2), 1)
        self.slopes = gradient(image)
        energy = self.slopes.square().mean((1, 2, 3), keepdim=True)
        unit = (energy + _LEAST_SLOPE**2).sqrt()
        self.centred = image - image.mean((2, 3), keepdim=True)
        measured = (centred_gradient(image), information, evidence)
        self.planes = network_planes(self.centred, self.slopes, *measured, unit, _map(trust, image))
        # A blank image must stay blank, or the display would stretch the network's bias.
        self.unit = unit * energy / (energy + (_LEAST_SLOPE / 10) ** 2)


def _map(value: Tensor | float, like: Tensor) -> Tensor:
    return value if isinstance(value, Tensor) else like.new_full((1, 1, 1, 1), value)


class Denoiser(nn.Module):
    """Removes the artefacts of a reconstruction, given what the events say about its slopes."""

    start_weight = 0.0015  # Of total variation. More would flatten faint texture for good.
    relaxation = 1.0
    restraint = 1.0  # The factor on the pull that holds back a change of levels.

    def __init__(self) -> None:
        super().__init__()
        self.levels = UNet(15, 5, widths=(48, 64, 80, 96), whole=True)
        self.details = UNet(13, 1, widths=(32, 48, 48))

    def forward(
        self, image: Tensor, data: DataTerm, step: int, trust: Tensor | float = 1.0
    ) -> Tensor:
        """``(B, 1, H, W)`` log brightness: with its levels set at step 0, and its detail later.

        ``trust`` scales the misfit that the networks see, and the detail that is restored.
        """
        own, certainty = _InOwnUnits(image, data, trust), data.certainty
        if certainty is None:
            certainty = 0.4 * (own.planes[:, 7:8] + own.planes[:, 9:])
        inputs = with_context(own.planes, certainty, _map(data.pull, image), data.scale)
        pull = data.pull * data.scale**2
        if step:
            change = own.unit * trust * self.details(inputs).to(image.dtype)
        else:
            change = self._level(own, inputs, data)
        if isinstance(pull, Tensor):
            return image.addcdiv(change, pull + _FIRM_PULL, value=_FIRM_PULL)
        return image.add(change, alpha=_FIRM_PULL / (pull + _FIRM_PULL))

    def _level(self, own: _InOwnUnits, inputs: Tensor, data: DataTerm) -> Tensor:
        """The network corrects slopes, and integration spreads that over whole regions.

        So to remove a halo, or to strengthen a weak edge, it need only know the edge.
        """
        height, width = inputs.shape[2:]
        coarse = self.levels(shrink(with_sizes(inputs), 2, (height + 1) // 2, (width + 1) // 2))
        with full_precision(inputs):
            output = interpolate(coarse.to(inputs.dtype), scale_factor=2, mode="bilinear")
            offset, gain, steepening, added = output[..., :height, :width].split((1, 1, 1, 2), 1)
            slopes = torch.addcmul(own.slopes * steepening, added, own.unit, value=0.15)
            direct = torch.addcmul(own.unit * offset, own.centred, gain, value=0.125)
            return integrated(torch.add(slopes, gradient(direct), alpha=2), data, self.restraint)


class FirstDenoiser(nn.Module):
    """The network of evinv 0.1, which runs the weights that were stored with it."""

    start_weight = 0.005
    relaxation = 0.5  # It overshoots on real sensors, so the result stops halfway from the start.

    def __init__(self) -> None:
        super().__init__()
        self.network = UNet(12, 2, widths=(32, 48, 64, 64))

    def forward(
        self, image: Tensor, data: DataTerm, step: int, trust: Tensor | float = 1.0
    ) -> Tensor:
        own = _InOwnUnits(image, data, trust)
        constants = [torch.full_like(image, value) for value in (step, 1 - 1 / data.scale)]
        output = self.network(torch.cat([own.planes, *constants], 1))
        offset, gain = output.to(image.dtype).split(1, 1)
        return image + 2 * own.unit * offset + own.centred * gain / 4

"""The networks of the learned prior: one sets coarse levels, and one restores detail."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pad

from evinv._tensors import at_least_float32, each_sample, full_precision
from evinv.operators.gradient import centred_gradient, gradient, gradient_adjoint
from evinv.ops.spectral import precondition
from evinv.priors.unet import UNet
from evinv.solvers import DataTerm

# An image's levels spread about this much wider than its slopes. Fainter slopes are noise.
_LEVEL_IN_SLOPES, _LEAST_SLOPE = 6.0, 0.02
_REACH = 100.0  # Sensor pixels over which a corrected slope moves the levels, at most.
_PULL_ON_CHANGE = 3.0  # One axis of motion gives a data term about a third of a full gradient.
# The pull that marks event sums, and that at which levels are measured and half left alone.
_FAINT_PULL, _FIRM_PULL = 0.003, 0.1


def measured_slopes(data: DataTerm, image: Tensor, trust: Tensor | float) -> tuple[Tensor, Tensor]:
    """The measured slopes and the image's misfit, ``(B, 4, H, W)``, and their information."""
    shape = (len(image), 5, *image.shape[2:])
    information, evidence = data.slopes() or image.new_zeros(shape).split((3, 2), 1)
    # However many windows are fused, the network sees their weighted mean.
    share = ((information[:, :1] + information[:, 2:]).square() + 0.01).rsqrt()
    information, evidence = information * share, evidence * share
    along_x, along_y = centred_gradient(image).split(1, 1)
    explained = torch.addcmul(information[:, :2] * along_x, information[:, 1:], along_y)
    misfit = (evidence - explained) * trust
    return torch.cat([explained + misfit, 4 * misfit], 1), information


def integrated(slopes: Tensor, data: DataTerm) -> Tensor:
    """The change of levels that ``(B, 2, H, W)`` slopes make, held back by the data's pull.

    The pull hides the false ramps that a real sensor's uneven balance makes along one axis. A
    network that is free to undo it restores those ramps too.
    """
    source = gradient_adjoint(at_least_float32(slopes))
    pull = data.pull.mean((1, 2, 3)) if isinstance(data.pull, Tensor) else data.pull
    shift = each_sample(_PULL_ON_CHANGE * pull + (_REACH * data.scale) ** -2, source)
    coefficients = pad(pad(shift.unsqueeze(1), (1, 0), value=1.0), (2, 0))  # 0, 0, 1, shift.
    return precondition(source, coefficients, None, True)


class _InOwnUnits:
    """An image measured in its own slopes, since the contrast threshold is rarely known."""

    def __init__(self, image: Tensor, measured: Tensor) -> None:
        self.slopes = gradient(image)
        energy = self.slopes.square().mean((1, 2, 3), keepdim=True)
        unit = (energy + _LEAST_SLOPE**2).sqrt()
        self.centred = image - image.mean((2, 3), keepdim=True)
        self.planes = torch.cat([self.centred / _LEVEL_IN_SLOPES, self.slopes, measured], 1) / unit
        # A blank image must stay blank, or the display would stretch the network's bias.
        self.unit = unit * energy / (energy + (_LEAST_SLOPE / 10) ** 2)


class Denoiser(nn.Module):
    """Removes the artefacts of a reconstruction, given what the events say about its slopes."""

    relaxation = 1.0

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
        measured, information = measured_slopes(data, image, trust)
        own, pull = _InOwnUnits(image, measured), data.pull * data.scale**2
        certainty = data.certainty
        if certainty is None:
            certainty = 0.4 * (information[:, :1] + information[:, 2:])
        summed = pull / (pull + _FAINT_PULL)
        maps = [
            value if isinstance(value, Tensor) else torch.full_like(image, value)
            for value in (certainty, summed, 1 - 1 / data.scale)
        ]
        planes = torch.cat([own.planes, information, *maps], 1)
        if step:
            change = own.unit * trust * self.details(planes).to(image.dtype)
        else:
            change = self._level(own, planes, data)
        if isinstance(pull, Tensor):
            return image.addcdiv(change, pull + _FIRM_PULL, value=_FIRM_PULL)
        return image.add(change, alpha=_FIRM_PULL / (pull + _FIRM_PULL))

    def _level(self, own: _InOwnUnits, planes: Tensor, data: DataTerm) -> Tensor:
        """The network corrects slopes, and integration spreads that over whole regions.

        So to remove a halo, or to strengthen a weak edge, it need only know the edge.
        """
        height, width = planes.shape[2:]
        # Pooling would hide fine texture and noise.
        magnitudes = planes[:, 1:7].abs()
        sizes = magnitudes[:, 0:5:4] + magnitudes[:, 1:6:4]
        coarse = self.levels(avg_pool2d(torch.cat([planes, sizes], 1), 2, ceil_mode=True))
        with full_precision(planes):
            output = interpolate(coarse.to(planes.dtype), scale_factor=2, mode="bilinear")
            offset, gain, steepening, added = output[..., :height, :width].split((1, 1, 1, 2), 1)
            slopes = torch.addcmul(own.slopes * steepening, added, own.unit, value=0.15)
            direct = torch.addcmul(own.unit * offset, own.centred, gain, value=0.125)
            return integrated(torch.add(slopes, gradient(direct), alpha=2), data)


class FirstDenoiser(nn.Module):
    """The network of evinv 0.1, which runs the weights that were stored with it."""

    relaxation = 0.5  # It overshoots on real sensors, so the result stops halfway from the start.

    def __init__(self) -> None:
        super().__init__()
        self.network = UNet(12, 2, widths=(32, 48, 64, 64))

    def forward(
        self, image: Tensor, data: DataTerm, step: int, trust: Tensor | float = 1.0
    ) -> Tensor:
        measured, information = measured_slopes(data, image, trust)
        own = _InOwnUnits(image, measured)
        constants = [torch.full_like(image, value) for value in (step, 1 - 1 / data.scale)]
        output = self.network(torch.cat([own.planes, information, *constants], 1))
        offset, gain = output.to(image.dtype).split(1, 1)
        return image + 2 * own.unit * offset + own.centred * gain / 4

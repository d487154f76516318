"""evinv's own learned prior: a small network, trained through the unrolled solver."""

from __future__ import annotations

import os

import torch
from torch import Tensor, nn

from evinv._tensors import full_precision, per_sample
from evinv.operators.gradient import centred_gradient, gradient
from evinv.priors.base import Callback, Solution
from evinv.priors.plug_and_play import HalfQuadraticSplitting
from evinv.priors.unet import SHIPPED, UNet, load_weights
from evinv.priors.variation import TotalVariation
from evinv.solvers import ADMM, DataTerm, GradientData, LaplacianData, LeastSquares

__all__ = ["LearnedPrior"]

STEPS = 2
_START_WEIGHT = 0.005
# On real sensors the network overshoots, so the result stops this far along from the TV start.
_RELAXATION = 0.5
# The last step is halved at weight 1, and so are its matrix and its coupling.
_LAST_SHARE, _LAST_COUPLING = 0.5, 0.05
# An image's levels spread about this much wider than its slopes. Fainter slopes are noise.
_LEVEL_IN_SLOPES, _LEAST_SLOPE = 6.0, 0.02


def rough_start(weight: float = 1.0) -> TotalVariation:
    """The start that the network was trained to follow, whatever TV's own defaults are."""
    return TotalVariation(_START_WEIGHT * weight, ADMM(iterations=20, penalty=0.15))


class GuidedDenoiser(nn.Module):
    """Removes the artefacts of a reconstruction, given what the events say about its slopes."""

    def __init__(self) -> None:
        super().__init__()
        self.network = UNet(12, 2, widths=(32, 48, 64, 64))

    def forward(self, image: Tensor, guide: Tensor) -> Tensor:
        """``(B, 1, H, W)`` log brightness, with the ``(B, 9, H, W)`` planes of :func:`_guide`."""
        slopes = gradient(image)
        # The contrast threshold is rarely known, so all is measured in the image's own slopes.
        energy = slopes.square().mean((1, 2, 3), keepdim=True)
        unit = (energy + _LEAST_SLOPE**2).sqrt()
        centred = image - image.mean((2, 3), keepdim=True)
        relative = torch.cat([centred / _LEVEL_IN_SLOPES, slopes, guide[:, :4]], 1) / unit
        output = self.network(torch.cat([relative, guide[:, 4:]], 1))
        offset, gain = output.to(image.dtype).split(1, 1)
        # A blank image must stay blank, or the display would stretch the network's bias.
        presence = energy / (energy + (_LEAST_SLOPE / 10) ** 2)
        return image.addcmul(unit * presence, offset, value=2).addcmul(centred, gain, value=0.25)


class LearnedPrior(HalfQuadraticSplitting):
    """The prior behind ``prior="cnn"``: total variation, then two learned steps of HQS.

    Args:
        weight: 1 is what the network was trained for. Larger trusts the events less, and gives a
            smoother image.
        weights: A file from ``python -m evinv.training``, or None for an untrained network, which
            changes nothing.
        checkpointing: Recompute the network's activations in the backward pass to save memory.
    """

    start: TotalVariation

    contrast = 1.25  # It restores what refractory periods and the TV start lose.

    def __init__(
        self,
        weight: Tensor | float = 1.0,
        weights: str | os.PathLike[str] | None = SHIPPED / "prior.pt",
        checkpointing: bool = False,
    ) -> None:
        super().__init__(weight, STEPS, rough_start(), checkpointing=checkpointing)
        self.denoiser = GuidedDenoiser()
        self.log_couplings = nn.Parameter(torch.tensor([0.3, 1.0]).log())
        if weights is not None:
            load_weights(self, weights, keep=("weight",))

    def coupling(self, step: int) -> Tensor:
        return self.log_couplings[step].exp() * self.strength

    def minimize(self, data: DataTerm, initial: Tensor | None, callback: Callback) -> Solution:
        start = self.start.solver(data, _START_WEIGHT * self.strength, 0.0, initial, None)
        refined = self.refine(data, start, callback)
        image = torch.lerp(start, refined.log_brightness, _RELAXATION)
        # A last step on the data returns the fine texture that the network took for noise. A
        # Laplacian or a finer grid has mostly noise to return.
        if data.scale == 1 and not isinstance(data, LaplacianData):
            with full_precision(image):
                step = data.majorizer(0.0, _LAST_SHARE, _LAST_COUPLING)(data.gradient(image))
                image = image - step / (1 + per_sample(self.strength, image))
        if callback is not None:
            callback(image)
        return Solution(image, refined.solve)

    def denoise(self, image: Tensor, step: int, data: DataTerm) -> Tensor:
        trust = 2 / (1 + per_sample(self.strength, image))
        return self.denoiser(image, _guide(data, image, trust, step))


def _slope_measurements(data: DataTerm) -> tuple[Tensor, Tensor]:
    """Information and evidence as in :class:`GradientData`; zero where slopes are not measured."""
    if isinstance(data, GradientData):
        return data.information, data.evidence
    if isinstance(data, LeastSquares) and data.direction is not None:
        weighted = data.weight * data.direction
        x, y = data.direction.split(1, 1)
        return torch.cat([x * weighted, y * weighted[:, 1:]], 1), -data.target * weighted
    nothing = torch.zeros_like(data.rhs)
    return nothing.expand(-1, 3, -1, -1), nothing.expand(-1, 2, -1, -1)


def _guide(data: DataTerm, image: Tensor, trust: Tensor | float, step: int) -> Tensor:
    """The measured slopes, their misfit, the information, the step and the scale, as planes."""
    information, evidence = _slope_measurements(data)
    # However many windows are fused, the network sees their weighted mean.
    total = information[:, :1] + information[:, 2:]
    share = (total.square() + 0.01).rsqrt()
    information, evidence = information * share, evidence * share
    along_x, along_y = centred_gradient(image).split(1, 1)
    explained = torch.addcmul(information[:, :2] * along_x, information[:, 1:], along_y)
    misfit = (evidence - explained) * trust
    constants = [torch.full_like(image, value) for value in (step, 1 - 1 / data.scale)]
    return torch.cat([explained + misfit, 4 * misfit, information, *constants], 1)

"""evinv's own learned prior: two small networks, with a solve for the data between them."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from evinv._tensors import full_precision, per_sample
from evinv.priors.base import Callback, Solution
from evinv.priors.denoisers import Denoiser, FirstDenoiser
from evinv.priors.plug_and_play import HalfQuadraticSplitting
from evinv.priors.unet import SHIPPED, load_weights
from evinv.priors.variation import TotalVariation
from evinv.solvers import ADMM, DataTerm

__all__ = ["LearnedPrior"]

STEPS = 2
# The last step is halved at weight 1, and so are its matrix and its coupling.
_LAST_SHARE, _LAST_COUPLING = 0.5, 0.05
# Central differences are blind to stripes one pixel wide, which would ring on from strong edges.
_LAST_SMOOTHING = 0.03


def rough_start(weight: float = 1.0) -> TotalVariation:
    """The start that the network was trained to follow, whatever TV's own defaults are."""
    return TotalVariation(Denoiser.start_weight * weight, ADMM(iterations=20, penalty=0.15))


class LearnedPrior(HalfQuadraticSplitting):
    """The prior behind ``prior="cnn"``: total variation, then two learned steps of HQS.

    Weights and state dicts of evinv 0.1 load too: the network is then replaced by that version's,
    so load them before making an optimiser.

    Args:
        weight: 1 is what the network was trained for. Larger trusts the events less, and gives a
            smoother image.
        weights: A file from ``python -m evinv.training``, or None for an untrained network, which
            changes nothing.
        checkpointing: Recompute the network's activations in the backward pass to save memory.
    """

    denoiser: Denoiser | FirstDenoiser

    def __init__(
        self,
        weight: Tensor | float = 1.0,
        weights: str | os.PathLike[str] | None = SHIPPED / "prior.pt",
        checkpointing: bool = False,
    ) -> None:
        super().__init__(weight, STEPS, rough_start(), checkpointing=checkpointing)
        self.denoiser = Denoiser()
        self.log_couplings = nn.Parameter(torch.tensor([0.15, 0.35]).log())
        if weights is not None:
            load_weights(self, weights, keep=("weight",))

    @property
    def solves_first(self) -> bool:
        return isinstance(self.denoiser, FirstDenoiser)

    def coupling(self, step: int) -> Tensor:
        return self.log_couplings[step].exp() * self.strength

    def minimize(self, data: DataTerm, initial: Tensor | None, callback: Callback) -> Solution:
        start = copy.copy(self.start)  # It shares the hooks, and leaves the weight as it was.
        own = self.denoiser.start_weight / Denoiser.start_weight
        vars(start)["weight"] = self.start.weight * own * self.strength
        return self.refine(data, start(data, initial).log_brightness, callback)

    def refine(self, data: DataTerm, image: Tensor, callback: Callback = None) -> Solution:
        refined = super().refine(data, image, callback)
        result = refined.log_brightness
        if self.denoiser.relaxation != 1:
            result = torch.lerp(image, result, self.denoiser.relaxation)
        # A last step on the data returns the fine texture that the network took for noise. A
        # finer grid has mostly noise to return.
        if data.scale == 1:
            with full_precision(result):
                inverse = data.majorizer(_LAST_SMOOTHING, _LAST_SHARE, _LAST_COUPLING)
                step = inverse(data.gradient(result))
                result = result - step / (1 + per_sample(self.strength, result))
        if callback is not None:
            callback(result)
        return Solution(result, refined.solve)

    def denoise(self, image: Tensor, step: int, data: DataTerm) -> Tensor:
        return self.denoiser(image, data, step, 2 / (1 + per_sample(self.strength, image)))

    def make_room_for(self, state: Mapping[str, Any], prefix: str = "") -> None:
        """Take the kind of network whose weights a state dict holds."""
        for kind, part in ((FirstDenoiser, "network"), (Denoiser, "levels")):
            is_stored = f"{prefix}denoiser.{part}.stem.weight" in state
            if is_stored and not isinstance(self.denoiser, kind):
                like = next(self.denoiser.parameters())
                self.denoiser = kind().to(like.device, like.dtype).train(self.training)
                self.denoiser.requires_grad_(like.requires_grad)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        self.make_room_for(state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)

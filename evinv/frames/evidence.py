"""What frames say about the image at one time, and the inverse problem that they are part of."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from evinv._containers import TensorContainer
from evinv._tensors import check_shape, full_precision, squared_length, symmetric_product
from evinv.imaging.grid import blur, upsample
from evinv.operators.gradient import centred_gradient
from evinv.priors import Prior, Solution, TotalVariation
from evinv.solvers import ConjugateGradient, DataTerm, Differences, GradientData

__all__ = ["FrameEvidence"]

_SLOPE_NOISE = 0.05  # Of the slopes that events measure. It sets the frames' weight beside them.
_HALF_KNOWN = 1.5  # Sensor pixels of travel after which a slope has half its weight.
_CLIPPED_VARIANCE, _CLIPPED_POWER = 100.0, 6
_BOUNDED = 0.1  # From this much clipping on, a pixel keeps to its side of the frames' value.
_EXCESS = 0.4  # How far beyond its bound a clipped pixel is taken to lie, if nothing else tells.
_LIFT, _LIFT_BLUR = 2.0, 6.0
_GAINS = (0.1, 4.0)
_START_PULL, _START_SMOOTHING, _START_ITERATIONS = 0.02, 0.004, 12
_WARM_STEPS = 0.35  # The share of ADMM's steps that it needs from that start.
_DARKEST = 1 / 255


def _warm(prior: Prior) -> Prior:
    """A twin for a start close to the minimum. Only ADMM does not stop early by itself."""
    if not isinstance(prior, TotalVariation):
        return prior
    twin, solver = copy.copy(prior), copy.copy(prior.solver)  # Copies keep hooks and subclasses.
    solver.iterations = math.ceil(_WARM_STEPS * solver.iterations)
    twin._modules = {**prior._modules, "solver": solver}
    return twin


@dataclass(frozen=True)
class FrameEvidence(TensorContainer):
    """A measurement of ``l = log(value + dark)`` at each pixel, from :func:`frame_evidence`.

    Any data term takes it as ``data.pulled(evidence.weight, evidence.level)``.

    Attributes:
        level, variance: ``(B, 1, H, W)``: the estimate of ``l`` for the luma, and its noise.
        clipped: ``(B, 2, H, W)`` from 0 to 1: how far it is only a lower, or an upper, bound.
        tint: ``(B, C, H, W)``: what each colour has more than the luma.
        dark: ``(B, 1, 1, 1)``.
    """

    level: Tensor
    variance: Tensor
    clipped: Tensor
    tint: Tensor
    dark: Tensor

    @property
    def weight(self) -> Tensor:
        """``(B, 1, H, W)`` from 0 to 1: how much the level counts beside the events' slopes."""
        return 1 / (1 + self._doubt() / _SLOPE_NOISE**2)

    def scaled(self, scale: int) -> FrameEvidence:
        """On a grid ``scale`` times as fine."""
        if scale == 1:
            return self
        level = interpolate(self.level, scale_factor=scale, mode="bicubic")
        variance, clipped, tint = (
            upsample(x, scale) for x in (self.variance, self.clipped, self.tint)
        )
        return FrameEvidence(level, variance, clipped, tint, self.dark)

    def data_term(
        self, slopes: Tensor | None = None, scale: int = 1, differences: Differences | None = None
    ) -> DataTerm:
        """The cost of frames and events together, for any prior.

        Args:
            slopes: ``(B, 5, H, W)``: what moving events tell of the gradient, as in a belief.
            scale: As in :class:`DataTerm`. This evidence must be :meth:`scaled` by it.
            differences: As in :class:`GradientData`.
        """
        return self._pulled(self._slope_term(slopes, scale, differences), self.weight)

    def solve(
        self,
        prior: Prior,
        slopes: Tensor | None = None,
        scale: int = 1,
        history: bool = False,
        differences: Differences | None = None,
    ) -> Solution:
        """Minimise :meth:`data_term` under a prior. Clipped pixels keep to their bounds."""
        with full_precision(self.level):
            events, weight = self._slope_term(slopes, scale, differences), self.weight
            # Iterations are slow to cross a clipped region unless the pull around it is weak too.
            loose = self._pulled(events, 1 / (1 / weight + 1 / _START_PULL)).solve(
                ConjugateGradient(iterations=_START_ITERATIONS),
                smoothing=_START_SMOOTHING,
                initial=self.level,
            )
            start = torch.lerp(loose.value, self.level, weight / (weight + _START_PULL))
        solution = _warm(prior)(self._pulled(events, weight), start, history)
        # The solvers need a weight of 1 at most. What a frame knows beyond that is added here, so
        # that no prior alters a pixel which was simply photographed.
        change = (solution.log_brightness - self.level) * (1 - weight)
        # A clipped region that falls short of its bound is moved as a whole, to keep its texture.
        lost = self._lost()
        short = blur(lost * torch.cat([-change, change], 1).relu(), _LIFT_BLUR * scale)
        up, down = (_LIFT * lost * short / (blur(lost, _LIFT_BLUR * scale) + 1e-3)).split(1, 1)
        change = change + up - down
        saturated, black = (self.clipped / _BOUNDED).clamp(max=1).split(1, 1)
        change = change + saturated * (-change).relu() - black * change.relu()
        return replace(solution, log_brightness=self.level + change)

    def picture(self, level: Tensor) -> tuple[Tensor, Tensor]:
        """A solved level in the frames' units: the image in [0, 1], and its unclipped logarithm."""
        level = level + self.tint
        values = level.exp() - self.dark
        below_black = (level - (self.dark + _DARKEST).log()).clamp(max=0)
        return values.clamp(0, 1), values.clamp(min=_DARKEST).log() + below_black

    def _lost(self) -> Tensor:
        """Like ``clipped``, but near 0 while any one frame has seen the pixel."""
        return self.clipped**_CLIPPED_POWER

    def _doubt(self) -> Tensor:
        return self.variance + _CLIPPED_VARIANCE * self._lost().sum(1, keepdim=True)

    def _pulled(self, events: DataTerm, weight: Tensor) -> DataTerm:
        area = events.scale**2
        return events.pulled(
            weight / area, self.level - _EXCESS * self._lost().diff(dim=1), 1 / area
        )

    def _slope_term(
        self, slopes: Tensor | None, scale: int, differences: Differences | None
    ) -> GradientData:
        """The events' slopes at the frames' contrast, less those that the frames contradict."""
        level = self.level
        if slopes is None:
            slopes = level.new_zeros(len(level), 5, *level.shape[2:])
        check_shape("slopes", slopes, len(level), 5, *level.shape[2:])
        slopes = slopes / (slopes[:, :1] + slopes[:, 2:3] + _HALF_KNOWN)
        information, measured = slopes.split((3, 2), 1)
        expected = symmetric_product(information, centred_gradient(level))
        # Fine texture loses part of each swing to the threshold, so its contrast is measured.
        # Next to a clipped pixel the frames' slopes are cut short, and would mislead.
        near = blur(self.clipped.sum(1, keepdim=True), 1.5 * scale)
        sure = self.weight * (1 - near / _BOUNDED).clamp(min=0)
        wanted, found = (
            blur(each * sure, scale).square().mean((1, 2, 3), keepdim=True) + 1e-6
            for each in (expected, measured)
        )
        measured = measured * (wanted / found).sqrt().clamp(*_GAINS)
        total = information[:, :1] + information[:, 2:] + 1e-3
        misfit = blur(squared_length(measured - expected) * (scale / total).square(), 3 * scale)
        trust = 1 / (1 + misfit / (blur(self._doubt().clamp(max=1), scale) + 1e-6))
        return GradientData(information * trust, measured * trust, 1.0, scale, differences)

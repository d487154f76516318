"""Scenes with several motions: one image per moving layer, and their composite."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from evinv._containers import TensorContainer
from evinv._tensors import full_precision
from evinv.errors import InputError
from evinv.events import Events
from evinv.imaging.grid import blur, splat, upsample
from evinv.motion import MotionSegmenter, Segmentation
from evinv.pipelines.diagnosis import diagnose
from evinv.pipelines.image import Reconstructor, Window
from evinv.pipelines.measurement import Measurement

__all__ = ["LayerReconstructor", "LayeredReconstruction"]

_MASK_BLUR = 1.5
# A layer is present where it has this share of its usual density of events, and of the others'.
_LEAST_DENSITY, _LEAST_SHARE = 0.15, 0.4


@dataclass(frozen=True)
class LayeredReconstruction(TensorContainer):
    """The images of ``L`` layers, and the scene that they make up.

    Attributes:
        image: The composite, ``(B, 1, H, W)`` in [0, 1].
        log_brightness: Like ``image``, known up to a constant.
        flow: ``(B, 2, H, W)`` on the sensor's grid: that of the layer seen at each pixel.
        confidence: ``(B,)``: the layers' confidences, weighted by their events.
        layers: Each layer by itself, ``(B, L, 1, H, W)`` in [0, 1].
        layer_log_brightness: Like ``layers``.
        masks: Like ``layers``: where each is seen. They sum to 1.
        segmentation: The events' shares and the layers' motions.
        certainty: Of the composite, as in ``Reconstruction``.
    """

    image: Tensor
    log_brightness: Tensor
    flow: Tensor
    confidence: Tensor
    layers: Tensor
    layer_log_brightness: Tensor
    masks: Tensor
    segmentation: Segmentation
    certainty: Tensor | None = None


def _filled(region: Tensor) -> Tensor:
    """A 0/1 ``region`` and what it encloses on three sides: plain objects only show outlines."""
    sides = torch.zeros_like(region)
    for dim in (-1, -2):
        running = region.cumsum(dim)
        sides = sides + (running > 0) + (running - region < region.sum(dim, keepdim=True))
    return (sides >= 3).to(region.dtype)


def visibility(density: Tensor) -> Tensor:
    """Masks ``(B, L, H, W)`` that sum to 1, from each layer's density of warped events.

    Events do not tell depth, so the layer that covers less of the image is taken to be in front.
    """
    usual = density.square().sum((2, 3), True) / (density.sum((2, 3), True) + 1e-12)
    others = density.sum(1, keepdim=True) - density
    present = (density > _LEAST_DENSITY * usual) & (density > _LEAST_SHARE * others)
    regions = _filled(present.to(density.dtype))
    area = regions.mean((2, 3), keepdim=True)
    # Where no layer is present, the largest continues.
    nearest = torch.where(regions > 0, 3 - area, area).argmax(1, keepdim=True)
    layers = torch.arange(density.shape[1], device=density.device).view(1, -1, 1, 1)
    return blur((nearest == layers).to(density.dtype), 0.5)


class LayerReconstructor(nn.Module):
    """Splits events into moving layers and reconstructs each, and the whole.

    Gradients reach the events and the prior, with the segmentation held fixed.

    Args:
        layers: The number of layers, or a segmenter.
        reconstructor: Gives the prior, the formulation and the scale. Its motion is not used.

    >>> from evinv.simulate import example
    >>> result = LayerReconstructor(2)(example("object").events)
    >>> result.image.shape, result.layers.shape
    (torch.Size([1, 1, 48, 64]), torch.Size([1, 2, 1, 48, 64]))
    """

    def __init__(
        self, layers: int | MotionSegmenter = 2, reconstructor: Reconstructor | None = None
    ) -> None:
        super().__init__()
        self.segmenter = layers if isinstance(layers, nn.Module) else MotionSegmenter(layers)
        self.reconstructor = Reconstructor() if reconstructor is None else reconstructor
        if self.reconstructor.bayer:
            raise InputError("layers are grey: the reconstructor must have no Bayer pattern")

    def forward(
        self, events: Events, t_ref: Tensor | float | None = None, labels: Tensor | None = None
    ) -> LayeredReconstruction:
        """Reconstruct at ``t_ref``. ``labels`` give each event's layer, or -1 for none."""
        model = self.reconstructor
        segmentation = self.segmenter(events, t_ref, labels)
        whole = model.window(events, segmentation.motions[0])
        if model.validate:
            diagnose(whole.events, whole.flow, whole.t_ref)
        # The sensor's thresholds are those of all events: one object may well be lopsided.
        threshold = model.event_thresholds(whole)
        weight = whole.events.signed_weight * whole.events.p
        windows = [
            model.window(whole.events.replace(weight=weight * share), motion)
            for share, motion in zip(
                segmentation.shares.unbind(1), segmentation.motions, strict=True
            )
        ]
        measurements = [model.measure(window, threshold) for window in windows]

        with full_precision(whole.flow):
            masks = visibility(torch.cat([_density(model, window) for window in windows], 1))
            flow = (torch.stack([w.flow for w in windows], 1) * masks.unsqueeze(2)).sum(1)
            masks = upsample(masks, model.scale).unsqueeze(2)
            # The composite is one more solve, of the visible layer's equation at each pixel.
            iwe, displacement = (
                torch.cat([stacked, (stacked * masks).sum(1, keepdim=True)], 1).flatten(0, 1)
                for stacked in (
                    torch.stack([each.iwe for each in measurements], 1),
                    torch.stack([each.displacement for each in measurements], 1),
                )
            )
            counts = (segmentation.shares * weight.detach().abs().unsqueeze(1)).sum(2)
            trust = torch.stack([window.confidence for window in windows], 1)
            confidence = (trust * counts).sum(1) / (counts.sum(1) + 1e-12)
        solved = model._solve(Measurement(iwe, displacement, model.scale), flow, confidence, False)
        assert solved.certainty is not None
        images, logs, certainty = (
            each.unflatten(0, (len(flow), -1))
            for each in (solved.image, solved.log_brightness, solved.certainty)
        )
        return LayeredReconstruction(
            image=images[:, -1],
            log_brightness=logs[:, -1],
            flow=flow,
            confidence=confidence,
            layers=images[:, :-1],
            layer_log_brightness=logs[:, :-1],
            masks=masks,
            segmentation=segmentation,
            certainty=certainty[:, -1],
        )


@torch.no_grad()
def _density(model: Reconstructor, window: Window) -> Tensor:
    """``(B, 1, H, W)``: warped events per pixel, whatever their polarity."""
    warped = model.warp(window.events, window.flow, window.t_ref)
    return blur(splat(warped.x, warped.y, warped.signed_weight.abs(), warped.size), _MASK_BLUR)

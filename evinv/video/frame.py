"""One image of a recording."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from evinv._containers import TensorContainer

__all__ = ["Frame"]


@dataclass(frozen=True)
class Frame(TensorContainer):
    """An image at a time on the recording's clock.

    Attributes:
        image: ``(C, H, W)`` in [0, 1].
        log_brightness: ``(C, H, W)``, known up to a constant. With the camera's frames, it is the
            logarithm of ``image`` before that is clipped.
        confidence: From 0 to 1: how far the motion around this time can be trusted.
        span: The times of the first and the last event that it draws on.
        layers, masks: ``(L, 1, H, W)`` images of the moving layers and where each one shows.
        certainty: ``(1, H, W)`` from 0 to 1: how well the events tell the slopes at each pixel. It
            is 0 where nothing was seen, and at most a half after motion in one direction.
    """

    time: float
    image: Tensor
    log_brightness: Tensor
    confidence: float
    span: tuple[float, float]
    layers: Tensor | None = None
    masks: Tensor | None = None
    certainty: Tensor | None = None

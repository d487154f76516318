"""One image of a recording."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from evinv._containers import TensorContainer
from evinv.frames.film import Film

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


def completed(frame: Frame, film: Film | None) -> Frame:
    """The frame with the film's channels, and with the film's span taken in."""
    if film is None:
        return frame
    start, end = film.span(frame.time)
    span = (min(start, frame.span[0]), max(end, frame.span[1]))
    shape = (max(film.channels, len(frame.image)), -1, -1)
    image, log_brightness = frame.image.expand(shape), frame.log_brightness.expand(shape)
    return replace(frame, image=image, log_brightness=log_brightness, span=span)

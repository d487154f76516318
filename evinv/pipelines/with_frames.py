"""The two parts of a single window's problem with frames: their evidence, and its own slopes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from torch import Tensor

from evinv.errors import InputError
from evinv.frames import CameraFrame, FrameEvidence, Response, frame_evidence
from evinv.pipelines.diagnosis import check_frames
from evinv.pipelines.measurement import Measurement
from evinv.video.belief import observe

if TYPE_CHECKING:
    from evinv.pipelines.image import Window


def window_evidence(
    window: Window, frames: Sequence[CameraFrame] | None, response: Response | None, validate: bool
) -> FrameEvidence | None:
    """What the frames say at the window's time, or None without frames."""
    if frames is None:
        if response is not None:
            raise InputError("a response describes frames, and none are given")
        return None
    response = response or Response()
    evidence = frame_evidence(window.events, frames, window.t_ref - response.offset, response)
    if validate:
        check_frames(frames, window.events)
    return evidence


def trusted_slopes(measurement: Measurement, window: Window) -> Tensor:
    """The belief that the window gives, as far as its motion is trusted."""
    trust = window.trust_map(measurement.scale)
    return observe(measurement.iwe, measurement.displacement, trust.square(), measurement.scale)

"""The two parts of a single window's problem with frames: their evidence, and its own slopes."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from evinv.errors import InputError
from evinv.events import Events
from evinv.frames import CameraFrame, FrameEvidence, Response, frame_evidence
from evinv.imaging.equations import observe
from evinv.pipelines.diagnosis import check_frames
from evinv.pipelines.measurement import Measurement


def window_evidence(
    events: Events,
    t_ref: Tensor,
    frames: Sequence[CameraFrame] | None,
    response: Response | None,
    validate: bool,
) -> FrameEvidence | None:
    """What the frames say at the window's time, or None without frames."""
    if frames is None:
        if response is not None:
            raise InputError("a response describes frames, and none are given")
        return None
    response = response or Response()
    evidence = frame_evidence(events, frames, t_ref - response.offset, response)
    if validate:
        check_frames(frames, events)
    return evidence


def trusted_slopes(measurement: Measurement, trust: Tensor, slow: float) -> Tensor:
    """The belief that the window gives, as far as its motion is trusted."""
    return observe(
        measurement.iwe, measurement.displacement, trust.square(), slow, measurement.scale
    )

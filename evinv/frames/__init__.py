"""A camera's own frames as one more measurement of the image, beside its events."""

from evinv.frames.calibration import calibrate
from evinv.frames.evidence import FrameEvidence
from evinv.frames.inputs import CameraFrame, Response
from evinv.frames.integral import frame_evidence

__all__ = ["CameraFrame", "FrameEvidence", "Response", "calibrate", "frame_evidence"]

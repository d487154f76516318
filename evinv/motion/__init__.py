"""Where the flow comes from: the events themselves, a network or a gyroscope."""

from evinv.motion.estimator import MotionEstimator, estimate_motion
from evinv.motion.gyroscope import GyroscopeMotion
from evinv.motion.network import NetworkMotion
from evinv.motion.result import MODELS, Motion
from evinv.motion.segmentation import MotionSegmenter, Segmentation, segment_motion

__all__ = [
    "MODELS",
    "GyroscopeMotion",
    "Motion",
    "MotionEstimator",
    "MotionSegmenter",
    "NetworkMotion",
    "Segmentation",
    "estimate_motion",
    "segment_motion",
]

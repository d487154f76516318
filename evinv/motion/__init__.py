"""Where the flow comes from: the events themselves, a network or a gyroscope."""

from evinv.motion.estimator import MotionEstimator, estimate_motion
from evinv.motion.result import MODELS, Motion

__all__ = ["MODELS", "Motion", "MotionEstimator", "estimate_motion"]

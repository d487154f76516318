"""The video engine: windows of events are cut, tracked and fused, for many streams at once."""

from evinv.video.batching import run_segments
from evinv.video.frame import Frame
from evinv.video.segments import Segment
from evinv.video.state import VideoState
from evinv.video.tracker import Step, Tracker

__all__ = ["Frame", "Segment", "Step", "Tracker", "VideoState", "run_segments"]

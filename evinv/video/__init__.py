"""Video: a filter and a smoother on the image and its flow, for many streams at once."""

from evinv.video.batching import run_segments
from evinv.video.config import FilterConfig
from evinv.video.filter import VideoFilter
from evinv.video.frame import Frame
from evinv.video.reconstructor import VideoReconstructor
from evinv.video.recording import RecordingReconstructor, reconstruct_recording
from evinv.video.segments import Segment
from evinv.video.sequence import SequenceReconstruction, SequenceReconstructor, SequenceState
from evinv.video.stream import VideoState
from evinv.video.tracker import Step, Tracker

__all__ = [
    "FilterConfig",
    "Frame",
    "RecordingReconstructor",
    "Segment",
    "SequenceReconstruction",
    "SequenceReconstructor",
    "SequenceState",
    "Step",
    "Tracker",
    "VideoFilter",
    "VideoReconstructor",
    "VideoState",
    "reconstruct_recording",
    "run_segments",
]

"""Video: windows of events are cut, tracked and fused, for many streams at once."""

from evinv.video.batching import run_segments
from evinv.video.frame import Frame
from evinv.video.reconstructor import VideoReconstructor
from evinv.video.recording import RecordingReconstructor, reconstruct_recording
from evinv.video.segments import Segment
from evinv.video.sequence import SequenceReconstruction, SequenceReconstructor, SequenceState
from evinv.video.state import VideoState
from evinv.video.tracker import Step, Tracker

__all__ = [
    "Frame",
    "RecordingReconstructor",
    "Segment",
    "SequenceReconstruction",
    "SequenceReconstructor",
    "SequenceState",
    "Step",
    "Tracker",
    "VideoReconstructor",
    "VideoState",
    "reconstruct_recording",
    "run_segments",
]

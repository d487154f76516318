"""Whole reconstructions, composed from the stages."""

from evinv.pipelines.formulation import PRESETS, Formulation
from evinv.pipelines.frame import Frame
from evinv.pipelines.image import Reconstruction, Reconstructor
from evinv.pipelines.laplacian import LaplacianReconstructor
from evinv.pipelines.recording import RecordingReconstructor, reconstruct_recording
from evinv.pipelines.tracking import Tracker
from evinv.pipelines.video import VideoReconstructor, VideoState
from evinv.settings import Settings

__all__ = [
    "PRESETS",
    "Formulation",
    "Frame",
    "LaplacianReconstructor",
    "Reconstruction",
    "Reconstructor",
    "RecordingReconstructor",
    "Settings",
    "Tracker",
    "VideoReconstructor",
    "VideoState",
    "reconstruct_recording",
]

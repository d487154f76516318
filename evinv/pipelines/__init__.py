"""Whole reconstructions, composed from the stages."""

from evinv.pipelines.formulation import PRESETS, Formulation
from evinv.pipelines.image import Reconstruction, Reconstructor
from evinv.pipelines.laplacian import LaplacianReconstructor
from evinv.pipelines.recording import RecordingReconstructor, reconstruct_recording
from evinv.pipelines.video import VideoReconstructor, VideoState
from evinv.settings import Settings
from evinv.video import Frame, Tracker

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

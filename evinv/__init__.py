"""Brightness images from event cameras, as a differentiable linear inverse problem."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from evinv import _compat

__version__ = "0.7.0"

# Names load on first use, so that `evinv --help` and `evinv info` never import torch.
_HOMES = {
    "Camera": "camera",
    "CameraFrame": "frames",
    "Events": "events",
    "EvinvError": "errors",
    "EvinvWarning": "errors",
    "Frame": "video",
    "InputError": "errors",
    "LaplacianReconstructor": "pipelines",
    "Motion": "motion",
    "MotionEstimator": "motion",
    "Reconstruction": "pipelines",
    "Reconstructor": "pipelines",
    "Recording": "io",
    "RecordingReconstructor": "video",
    "SequenceReconstructor": "video",
    "Settings": "settings",
    "VideoReconstructor": "video",
    "open_recording": "io",
    "reconstruct_recording": "video",
}

__all__ = [
    "Camera",
    "CameraFrame",
    "Events",
    "EvinvError",
    "EvinvWarning",
    "Frame",
    "InputError",
    "LaplacianReconstructor",
    "Motion",
    "MotionEstimator",
    "Reconstruction",
    "Reconstructor",
    "Recording",
    "RecordingReconstructor",
    "SequenceReconstructor",
    "Settings",
    "VideoReconstructor",
    "open_recording",
    "reconstruct_recording",
]

if TYPE_CHECKING:
    from evinv.camera import Camera
    from evinv.errors import EvinvError, EvinvWarning, InputError
    from evinv.events import Events
    from evinv.frames import CameraFrame
    from evinv.io import Recording, open_recording
    from evinv.motion import Motion, MotionEstimator
    from evinv.pipelines import LaplacianReconstructor, Reconstruction, Reconstructor
    from evinv.settings import Settings
    from evinv.video import (
        Frame,
        RecordingReconstructor,
        SequenceReconstructor,
        VideoReconstructor,
        reconstruct_recording,
    )


_compat.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        return _compat.look_up(__name__, name)
    return getattr(import_module(f"evinv.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


# torch.load takes events and results only once their classes are defined.
if "torch" in sys.modules:
    import_module("evinv.video")

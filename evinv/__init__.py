"""Brightness images from event cameras, as a differentiable linear inverse problem."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.6.0"

# Names load on first use, so that `evinv --help` and `evinv info` never import torch.
_HOMES = {
    "Camera": "camera",
    "CameraFrame": "frames",
    "Events": "events",
    "EvinvError": "errors",
    "EvinvWarning": "errors",
    "Frame": "pipelines",
    "InputError": "errors",
    "LaplacianReconstructor": "pipelines",
    "Motion": "motion",
    "MotionEstimator": "motion",
    "Reconstruction": "pipelines",
    "Reconstructor": "pipelines",
    "Recording": "io",
    "RecordingReconstructor": "pipelines",
    "Settings": "settings",
    "VideoReconstructor": "pipelines",
    "open_recording": "io",
    "reconstruct_recording": "pipelines",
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
    from evinv.pipelines import (
        Frame,
        LaplacianReconstructor,
        Reconstruction,
        Reconstructor,
        RecordingReconstructor,
        VideoReconstructor,
        reconstruct_recording,
    )
    from evinv.settings import Settings


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'evinv' has no attribute {name!r}")
    return getattr(import_module(f"evinv.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


# torch.load takes events and results only once their classes are defined.
if "torch" in sys.modules:
    import_module("evinv.pipelines")

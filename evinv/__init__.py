"""Brightness images from event cameras, as a differentiable linear inverse problem."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that `evinv --help` and `evinv info` never import torch.
_HOMES = {
    "Camera": "camera",
    "Events": "events",
    "EvinvError": "errors",
    "EvinvWarning": "errors",
    "InputError": "errors",
    "Recording": "io",
    "open_recording": "io",
    "Reconstruction": "pipelines",
    "Reconstructor": "pipelines",
}

if TYPE_CHECKING:
    from evinv.camera import Camera


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'evinv' has no attribute {name!r}")
    return getattr(import_module(f"evinv.{_HOMES[name]}"), name)

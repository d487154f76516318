"""Where released modules and names have moved. Old imports and saved objects find them here."""

from __future__ import annotations

import functools
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

_RECIPES = ("footage", "loop", "muon", "pool", "problems", "recipes", "stages", "tone")

# From "module" to the modules that share its contents now, or from "module:name" to the name's.
MOVED = {
    "colour": ["imaging.colour"],
    "display": ["imaging.display"],
    "iwe": [
        "imaging.iwe",
        "imaging.grid",
        "imaging.thresholds",
        "imaging.warp",
        "imaging.displacement",
    ],
    "noise": ["imaging.noise"],
    "rectify": ["imaging.rectify"],
    "pipelines.frame": ["video.frame"],
    "pipelines.independent": ["video.independent"],
    "pipelines.recording": ["video.recording"],
    "pipelines.tracking": ["video.tracker"],
    "pipelines.video": ["video.reconstructor"],
    "pipelines:Frame": ["video"],
    "pipelines:RecordingReconstructor": ["video"],
    "pipelines:Tracker": ["video"],
    "pipelines:VideoReconstructor": ["video"],
    "pipelines:VideoState": ["video"],
    "pipelines:reconstruct_recording": ["video"],
    **{f"training.{name}": [f"training._recipes.{name}"] for name in _RECIPES},
}


def _homes(key: str) -> list[ModuleType]:
    return [import_module(f"evinv.{home}") for home in MOVED.get(key.removeprefix("evinv."), ())]


def _lost_names(module: str) -> list[str]:
    prefix = f"{module.removeprefix('evinv.')}:"
    return [key.removeprefix(prefix) for key in MOVED if key.startswith(prefix)]


def look_up(module: str, name: str) -> Any:
    """What ``module.name`` was in a release."""
    if f"{module}.{name}".removeprefix("evinv.") in MOVED:
        return import_module(f"{module}.{name}")
    for home in _homes(f"{module}:{name}") or _homes(module):
        if not name.startswith("__") and hasattr(home, name):
            return getattr(home, name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class _Importer:
    """Makes the modules that are gone, and completes those that lost names.

    So a folder keeps its old names without importing the folders that come after it.
    """

    def find_spec(self, name: str, path: Sequence[str] | None, _: Any = None) -> ModuleSpec | None:
        if not name.startswith("evinv."):
            return None
        if name.removeprefix("evinv.") in MOVED:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        spec: Any = PathFinder.find_spec(name, path) if _lost_names(name) else None
        if spec is not None:
            spec.loader_state, spec.loader = spec.loader, self
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        name, spec = module.__name__, module.__spec__
        if spec.loader_state is None:
            module.__all__ = [n for home in _homes(name) for n in getattr(home, "__all__", ())]
        else:
            module.__loader__ = spec.loader = spec.loader_state
            spec.loader.exec_module(module)
            module.__all__ = [*module.__all__, *_lost_names(name)]
        module.__getattr__ = functools.partial(look_up, name)


def install() -> None:
    """Let ``import`` find what has moved. It answers for evinv's own modules only."""
    sys.meta_path.insert(0, _Importer())

"""A state as plain values, which ``torch.load`` takes, and any later engine can look into."""

from __future__ import annotations

import dataclasses
import sys
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from evinv.errors import InputError
from evinv.events import Events
from evinv.frames.streamed import StreamedFilm

# Change it whenever what a state holds changes its meaning.
VERSION = "window-filter-1"


class Stored:
    """A dataclass that is saved with its version, and without its autograd history."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.startswith("evinv."):
            torch.serialization.add_safe_globals([cls])

    def detach(self) -> Self:
        """A copy that shares its memory, and is cut off from autograd."""
        return _rebuilt(_plain(self))

    def __getstate__(self) -> dict[str, Any]:
        return {"version": VERSION, "fields": _plain(self)["fields"]}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "version" not in stored:  # Pickled whole by evinv 0.7 or earlier.
            stored = {"version": "window-filter-1", "fields": stored}
        if stored["version"] != VERSION:
            raise InputError(
                f"the state was saved as {stored['version']!r}, and this evinv reads {VERSION!r}: "
                "go on with the evinv that saved it, or begin the stream anew"
            )
        vars(self).update({name: _rebuilt(value) for name, value in stored["fields"].items()})


def _is_part(kind: Any) -> bool:
    """Only these are taken apart, and a file can have no others built."""
    is_record = isinstance(kind, type) and dataclasses.is_dataclass(kind)
    return kind in (Events, StreamedFilm) or (is_record and kind.__module__.startswith("evinv."))


def _plain(value: Any) -> Any:
    kind = type(value)
    if isinstance(value, Tensor):
        return value.detach()
    if isinstance(value, np.generic):
        return value.item()
    if kind is np.ndarray:
        return {"array": torch.tensor(value)}
    if kind in (tuple, list):
        return kind(map(_plain, value))
    if kind is dict:
        return {"items": _plain(list(value.items()))}
    if _is_part(kind):
        fields = {name: _plain(field) for name, field in vars(value).items()}
        return {"module": kind.__module__, "class": kind.__name__, "fields": fields}
    return value


def _rebuilt(value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(_rebuilt, value))
    if type(value) is not dict:
        return value
    if "array" in value:
        return value["array"].cpu().numpy()
    if "items" in value:
        return dict(_rebuilt(value["items"]))
    name = f"{value['module']}.{value['class']}"
    home = sys.modules.get(value["module"]) if name.startswith("evinv.") else None
    kind: Any = getattr(home, value["class"], None)
    if not _is_part(kind):
        raise InputError(f"the saved state holds a {name}, which is no part of one")
    made = object.__new__(kind)
    vars(made).update({key: _rebuilt(field) for key, field in value["fields"].items()})
    return made

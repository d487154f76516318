"""One method's scores on one recording, kept on disk under a digest of all that they depend on."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import inspect
import sys
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
import torch

from evinv.evaluation.clips import Clip
from evinv.evaluation.results import FrameScore, Sample
from evinv.runs.digests import fingerprint, identify_recording
from evinv.runs.files import atomic_file, writing


@dataclass
class Part:
    """What a unit of work adds to the results."""

    scores: list[FrameScore] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)
    hardware: str = ""
    failures: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    reused: bool = False

    def save(self, path: Path) -> None:
        with writing(path.parent):
            path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_file(path) as stream:
            torch.save(asdict(self), stream)

    @staticmethod
    def load(path: Path) -> Part | None:
        """None if the file is absent or damaged: its work is then done again."""
        with contextlib.suppress(Exception):
            stored = torch.load(path, weights_only=True)
            scores = [FrameScore(**score) for score in stored["scores"]]
            samples = [Sample(**sample) for sample in stored["samples"]]
            return Part(scores, samples, stored["hardware"], reused=True)
        return None


def identify(*things: object) -> str:
    """A digest of values, tensors and files, and of objects by their attributes and source files.

    What cannot be told by its content gives a new digest in each process, and so runs again.
    """
    digest = hashlib.sha256()
    try:
        for piece in _pieces(things, {}):
            digest.update(b"%d:%b" % (len(piece), piece))
    except Exception:  # A user's object may hold anything.
        return uuid.uuid4().hex
    return digest.hexdigest()[:32]


def identify_clip(clip: Clip, frames: Sequence[int]) -> str:
    """The first events stand for the options that the file was read with."""
    recording, head = clip.recording, clip.recording.read_count(0, 1000)
    loaders = [load for load in (clip.frame, clip.mask) if load and clip.referenced]
    return identify(
        identify_recording(recording.path, with_frames=True),
        (len(recording), recording.size, recording.camera, head.t, head.x, head.y, head.p),
        (clip.name, list(clip.times), clip.rectified),
        [identify(load(index)) for load in loaders for index in frames],
    )


def _pieces(thing: object, seen: dict[int, object]) -> Iterator[bytes]:
    if isinstance(thing, torch.Tensor):
        flat = thing.detach().cpu().to_dense().reshape(-1).contiguous()
        yield f"{thing.dtype}{thing.shape}".encode() + flat.view(torch.uint8).numpy().tobytes()
    elif isinstance(thing, np.ndarray):
        yield thing.tobytes()
    elif isinstance(thing, Path):
        yield ascii((thing.name, thing.is_file() and fingerprint([thing]))).encode()
    elif isinstance(thing, set | frozenset):
        yield ascii(sorted(map(ascii, thing))).encode()
    elif isinstance(thing, Mapping | list | tuple):
        yield b"%d" % len(thing)
        for item in thing.items() if isinstance(thing, Mapping) else thing:
            yield from _pieces(item, seen)
    elif inspect.ismodule(thing) or not hasattr(thing, "__dict__"):
        yield ascii(getattr(thing, "__name__", thing)).encode()
    elif id(thing) not in seen:
        seen[id(thing)] = thing
        yield from _pieces(_contents(thing), seen)


def _contents(thing: object) -> object:
    if isinstance(thing, functools.partial):
        return thing.func, thing.args, thing.keywords
    if inspect.ismethod(thing):
        return thing.__func__, thing.__self__
    if inspect.isfunction(thing):
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        place = thing.__qualname__, thing.__code__.co_firstlineno
        return _source(thing.__module__), place, thing.__defaults__, cells
    if inspect.isclass(thing):
        return thing.__qualname__, [_source(kind.__module__) for kind in thing.__mro__]
    # A benchmark itself puts modules into evaluation mode.
    return type(thing), {name: value for name, value in vars(thing).items() if name != "training"}


def _source(module: str) -> object:
    """Code that was typed into a session has no file, and counts as new each time."""
    file = getattr(sys.modules.get(module), "__file__", None)
    if file:
        return Path(file)
    return uuid.uuid4().hex if module == "__main__" else module

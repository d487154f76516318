"""Which frames a method may see: never one that it is scored on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from evinv.errors import InputError
from evinv.evaluation.clips import Clip
from evinv.evaluation.protocols import Protocol
from evinv.io.source import Frames

_SAME_TIME = 1e-3  # Seconds, since lists of times are often rounded.


def between_given(clip: Clip, chosen: Sequence[int], skip: int) -> list[int]:
    """Those of the chosen references that are skipped, and have a given frame on either side."""
    if not clip.referenced:
        raise InputError(f"{clip.name} has no frames to skip: give --references")
    times = _available(clip).times[_given(clip, skip)]
    skipped = ~_among(np.array(clip.times), times, clip)
    found = [k for k in chosen if skipped[k] and times.min() < clip.times[k] < times.max()]
    if not found:
        raise InputError(f"{clip.name} has too few frames to skip {skip} between two others")
    return found


def withheld(clip: Clip, scored: Sequence[int], protocol: Protocol) -> Clip:
    """The clip as methods get it: its recording holds only the frames that they may use."""
    frames, hidden = _available(clip), set(scored)
    allowed = ~_among(frames.times, np.array([clip.times[k] for k in scored]), clip)
    if protocol.skip:
        allowed &= _given(clip, protocol.skip)
    elif not len(clip.recording.frame_times):
        allowed[:] = False
    kept = np.flatnonzero(allowed)
    exposures = None if frames.exposures is None else frames.exposures[kept]
    given = Frames(frames.times[kept], lambda index: frames.load(int(kept[index])), exposures)

    def reference(index: int) -> Tensor:
        if index % len(clip.times) in hidden:
            raise InputError(f"frame {index} is scored, so no method may see it")
        return clip.frame(index)

    return replace(clip, recording=clip.recording.with_frames(given), frame=reference, mask=None)


def check_has_frames(clip: Clip) -> None:
    if not len(clip.recording.frame_times):
        raise InputError("it needs frames that are not scored: use the skip-frame protocol")


def _available(clip: Clip) -> Frames:
    """The recording's frames, or the references if it has none."""
    recording = clip.recording
    if len(recording.frame_times):
        return Frames(recording.frame_times, recording.frame, recording.frame_exposures)
    return Frames(np.array(clip.times, np.float64), lambda k: clip.frame(k)[0, 0].cpu().numpy())


def _given(clip: Clip, skip: int) -> np.ndarray:
    """A mask over the available frames. References at other times leave them all to be used."""
    times = _available(clip).times
    if not _among(times, np.array(clip.times), clip).any():
        return np.ones(len(times), bool)
    return np.arange(len(times)) % (skip + 1) == 0


def _among(times: np.ndarray, others: np.ndarray, clip: Clip) -> np.ndarray:
    """For each time, whether one of the others is the same."""
    gaps = np.diff(np.unique(clip.times))
    tolerance = min(_SAME_TIME, np.median(gaps) / 4) if len(gaps) else _SAME_TIME
    others = np.sort(others)
    return others.searchsorted(times - tolerance) < others.searchsorted(times + tolerance, "right")

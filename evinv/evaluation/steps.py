"""How a recording is cut into a network's steps, and which step answers for which frame."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from evinv.errors import InputError
from evinv.evaluation.clips import Clip
from evinv.evaluation.protocols import Protocol
from evinv.evaluation.withholding import between_given

_EVENTS_PER_PIXEL = 0.35  # E2VID's default window.


class Step(NamedTuple):
    """A range of event indices, and the frame that its image is scored on, if any."""

    first: int
    stop: int
    frame: int | None = None


class NothingToScore(InputError):
    """The protocol leaves no frame of a clip."""


def scored_frames(clip: Clip, protocol: Protocol) -> list[int]:
    """The frames that the protocol selects, less those that lie outside the events."""
    first, last = clip.recording.t_first, clip.recording.t_last
    if _as_evreal(clip, protocol):
        chosen = [step.frame for step in _evreal_steps(clip, protocol) if step.frame is not None]
    else:
        chosen = protocol.select(clip.name, clip.times, _origin(clip))
    if protocol.skip:
        chosen = between_given(clip, chosen, protocol.skip)
    if frames := [index for index in chosen if first <= clip.times[index] <= last]:
        return frames
    raise NothingToScore(
        f"{clip.name} has no frame to score under the {protocol.name} protocol: its events span "
        f"{first:.3f} to {last:.3f} s, and its frames {clip.times[0]:.3f} to {clip.times[-1]:.3f} s"
    )


def network_steps(clip: Clip, frames: Sequence[int], protocol: Protocol) -> list[Step]:
    """The warm-up, and then every step up to the last of these frames."""
    recording, wanted = clip.recording, set(frames)
    if _as_evreal(clip, protocol):
        steps = _evreal_steps(clip, protocol)
        steps = [step if step.frame in wanted else Step(*step[:2]) for step in steps]
        scored = [place for place, step in enumerate(steps) if step.frame is not None]
        if len(scored) < len(wanted):
            raise InputError(f"the {protocol.name} protocol does not score all of these frames")
        return steps[: scored[-1] + 1]
    start = max(recording.t_first, clip.times[frames[0]] - protocol.warm_up)
    position, steps = recording.index_at(start), []
    usual = _EVENTS_PER_PIXEL * recording.size[0] * recording.size[1]
    for index, time in enumerate(clip.times[: frames[-1] + 1]):
        if index not in wanted and not (protocol.between_frames and time > start):
            continue
        stop = max(position, recording.index_at(time))
        count = 1 if protocol.between_frames and steps else round((stop - position) / usual)
        edges = np.linspace(position, stop, max(count, 1) + 1).round().astype(int).tolist()
        steps += [Step(*pair) for pair in pairwise(edges)]
        steps[-1] = steps[-1]._replace(frame=index if index in wanted else None)
        position = stop
    return steps


def _as_evreal(clip: Clip, protocol: Protocol) -> bool:
    """Without references, there is nothing to align with a step."""
    return protocol.tolerance is not None and (clip.referenced or protocol.swept)


def _origin(clip: Clip) -> float:
    """Cuts are stated for clocks that start near zero; ROS bags of the same data use the epoch."""
    first = clip.recording.t_first
    return min(first, clip.times[0]) if first > 1e6 else 0.0


def _evreal_steps(clip: Clip, protocol: Protocol) -> list[Step]:
    """A step's time is that of its last event. It counts if that is in the cut and near a frame."""
    recording, times, origin = clip.recording, np.asarray(clip.times), _origin(clip)
    cut = protocol.cut_of(clip.name)
    start, end = (origin + cut.start, origin + cut.end) if cut else (-math.inf, math.inf)
    steps: list[Step] = []
    nearest: dict[int, tuple[float, int]] = {}
    for first, stop, frame in _windows(clip, protocol):
        if stop > first or frame is None:
            time = recording.time_at(max(stop - 1, 0))
        else:
            time = times[frame]
        if time > end:
            break
        if time < start - protocol.warm_up:
            continue
        if frame is None and stop > first:
            frame = int(np.abs(times - time).argmin())
        if frame is not None and time >= start:
            gap = (abs(times[frame] - time), len(steps))
            if gap[0] <= (protocol.tolerance or 0):
                nearest[frame] = min(gap, nearest.get(frame, gap))
        steps.append(Step(first, stop))
    for frame in sorted(nearest)[: cut.frames if cut else None]:
        steps[nearest[frame][1]] = steps[nearest[frame][1]]._replace(frame=frame)
    return steps


def _windows(clip: Clip, protocol: Protocol) -> list[Step]:
    recording = clip.recording
    if protocol.step_events:
        return [Step(*p) for p in pairwise(range(0, len(recording) + 1, protocol.step_events))]
    if seconds := protocol.step_seconds:
        count = int((recording.t_last - recording.t_first) / seconds)
        edges = [recording.index_at(recording.t_first + k * seconds) for k in range(count + 1)]
        return [Step(*pair) for pair in pairwise(edges)]
    # Seeded, so that every method meets the same frames. EVREAL never reaches the last one.
    order = np.random.default_rng(0).permutation(len(clip.times))
    kept = sorted(order[: int(len(order) * round(1 - protocol.dropped, 9))].tolist())[:-1]
    # A window stops short of the last event up to its frame, and the first frame's is empty.
    after = (math.nextafter(clip.times[frame], math.inf) for frame in [0, *kept])
    edges = [max(recording.index_at(time) - 1, 0) for time in after]
    return [Step(*pair, frame) for pair, frame in zip(pairwise(edges), kept, strict=True)]

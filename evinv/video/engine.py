"""One step that advances many streams at once.

The host decides only what the events themselves tell: where windows end, and which frames are due.
All that depends on motion or the image is a mask on the device.
"""

from __future__ import annotations

import bisect
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from evinv._tensors import upload
from evinv.video.explain import Explainer
from evinv.video.frame import Frame
from evinv.video.render import Due, blank_belief, render
from evinv.video.rows import Placement, join, split
from evinv.video.state import Settled, Tracked, VideoState
from evinv.video.stream import Cut
from evinv.video.tracker import Sighting, Step, Tracker
from evinv.video.windows import WindowRule

if TYPE_CHECKING:
    from evinv.pipelines.image import Reconstructor, Window

_NOT_LOOKED_BACK_ON = ("window", "trust", "agreement", "before", "after", "length", "extent")


@dataclass(frozen=True)
class _Task:
    """A window to track. One that is unfinished serves a single frame, and is then dropped."""

    stream: int
    cut: Cut | None
    frame_time: float | None = None


class Engine(nn.Module):
    """Cuts, tracks, smooths and solves. The options are those of ``VideoReconstructor``."""

    def __init__(
        self,
        reconstructor: Reconstructor,
        rule: WindowRule,
        causal: bool,
        look_ahead: int,
        filter_noise: bool,
        fast: bool,
    ) -> None:
        super().__init__()
        self.tracker = Tracker(reconstructor, align=not fast)
        self.explainer = Explainer(filter_noise)
        self.rule, self.causal, self.look_ahead = rule, causal, look_ahead

    def forward(
        self, states: Sequence[VideoState], where: Placement
    ) -> tuple[list[list[Frame]], list[VideoState]] | None:
        """Do a bounded piece of work for all streams. It is None if they all wait for events."""
        states = [state.without_spent() for state in states]
        has_settled = False
        while len(due := _due_frames(states, where.rows)) < where.rows and self._smooth(states):
            has_settled = True
        if due:
            return render(self.tracker, states, due, where, self.causal)
        advanced = states if has_settled else self._track(states, where)
        return None if advanced is None else ([[] for _ in states], advanced)

    def _track(self, states: list[VideoState], where: Placement) -> list[VideoState] | None:
        """Find the motion of each stream's next windows together, and track them in turn."""
        tasks: list[_Task] = []
        for stream, state in enumerate(states):
            states[stream], own = self._plan(stream, state, where.windows_each(len(states)))
            tasks += own
        if not tasks:
            return None
        queues = [list(group) for _, group in itertools.groupby(tasks, lambda task: task.stream)]
        turns = [[task for task in turn if task] for turn in itertools.zip_longest(*queues)]
        items = [(task.cut, states[task.stream]) for turn in turns for task in turn if task.cut]
        counts = [count for turn in turns if (count := sum(bool(task.cut) for task in turn))]
        sightings = iter(self._sightings(items, counts, where) if items else ())
        for turn in turns:
            moving = [states[task.stream] for task in turn if task.cut]
            steps = iter(self._steps(next(sightings), moving) if moving else ())
            for task in turn:
                state = states[task.stream]
                states[task.stream] = self._keep(state, task, next(steps) if task.cut else None)
        return states

    def _plan(self, stream: int, state: VideoState, most: int) -> tuple[VideoState, list[_Task]]:
        """Cut up to ``most`` windows, whole or as far as a frame may see."""
        windows, polarities = state.windows, state.polarities
        tasks: list[_Task] = []
        served = state.settled[-1].until if state.settled else -math.inf
        # Waiting events take far less memory than the windows that they would make.
        while len(tasks) < most and not state.awaits_film:
            first = bisect.bisect_right(state.times, served)
            time = state.times[first] if first < len(state.times) else math.inf
            if windows.ended and time == math.inf:
                break
            taken = windows.cut(self.rule, polarities, time if self.causal else math.inf)
            if taken is not None and taken.last is not None:
                windows, polarities = taken, taken.last.polarities
                tasks.append(_Task(stream, taken.last))
                is_past = bool(state.times) and taken.last.until >= state.times[-1]
                if is_past and len(state.unsmoothed) + len(tasks) >= 2 * self.look_ahead:
                    break  # These may be all that the last frame needs.
            elif self.causal and (windows.ended or time < windows.now):
                tasks.append(_Task(stream, windows.remainder(polarities, time), time))
                served = time
            else:
                if windows.ended and not self.causal and not _ends_stream(state.unsmoothed):
                    tasks.append(_Task(stream, windows.remainder(polarities, math.inf), math.inf))
                break
        return replace(state, windows=windows, polarities=polarities), tasks

    def _sightings(
        self, items: list[tuple[Cut, VideoState]], counts: list[int], where: Placement
    ) -> list[Sighting]:
        """What needs no belief, for turns of ``counts`` windows. As many as fit share a batch."""
        model, cuts = self.tracker.reconstructor, [cut for cut, _ in items]
        windows = self.explainer(model, cuts, where)
        numbers = [
            (*_balance(cut, state), cut.gap, cut.length, *cut.context.size[::-1])
            for cut, state in items
        ]
        table = upload(torch.tensor(numbers, dtype=windows.flow.dtype), where.device)
        thresholds = model.thresholds(table[:, 0], table[:, 1])
        each = max(where.rows // max(counts), 1)
        groups = [counts[first : first + each] for first in range(0, len(counts), each)]
        sizes, waiting, found = list(map(sum, groups)), iter(cuts), []
        parts = split(windows, sizes), split(thresholds, sizes), split(table, sizes)
        for group, window, threshold, rows in zip(groups, *parts, strict=True):
            own = _own_events(window, list(itertools.islice(waiting, len(rows))))
            extent = None if where.canvas is None else rows[:, 4:]
            sighting = self.tracker.sight(own, threshold, rows[:, 2], rows[:, 3], extent)
            found += split(sighting, group)
        return found

    def _steps(self, sighting: Sighting, states: list[VideoState]) -> list[Step]:
        model, window = self.tracker.reconstructor, sighting.step.window
        blank = functools.partial(blank_belief, model, window.events.size, window.flow)
        belief = join([blank() if s.last is None else s.last.step.after for s in states])
        return split(self.tracker.advance(sighting, belief), [1] * len(states))

    def _keep(self, state: VideoState, task: _Task, step: Step | None) -> VideoState:
        tracked = state.last if step is None or task.cut is None else Tracked(step, task.cut)
        if task.frame_time is not None and (self.causal or tracked is None):
            settled = Settled(task.frame_time, tracked, task.frame_time)
            return replace(state, settled=(*state.settled, settled))
        assert tracked is not None
        waiting = () if self.causal else (*state.unsmoothed, tracked)
        last = tracked if task.frame_time is None else state.last
        return replace(state, last=last, unsmoothed=waiting)

    def _smooth(self, states: list[VideoState]) -> bool:
        """Run backwards through waiting windows, and settle the first. False if none is ready."""
        # Settling several windows at once shares one backward pass between them.
        count, reach = max(self.look_ahead, 1), max(2 * self.look_ahead, 1)
        ready = {
            stream: state.unsmoothed[:reach]
            for stream, state in enumerate(states)
            if len(state.unsmoothed) >= reach or _ends_stream(state.unsmoothed)
        }
        if not ready:
            return False
        kept = {s: len(waiting) if _ends_stream(waiting) else count for s, waiting in ready.items()}
        homes = {s: _first_home(states[s].times, w, kept[s]) for s, w in ready.items()}
        futures: dict[tuple[int, int], Tensor] = {}
        for back in range(1, reach if self.look_ahead else 0):
            later = [(s, len(w) - back) for s, w in ready.items() if len(w) - back > homes[s]]
            if not later:
                break
            step = join([ready[stream][index].step for stream, index in later], _NOT_LOOKED_BACK_ON)
            future = None if back == 1 else join([futures[key] for key in later])
            earlier = self.tracker.look_back(step, future)
            assert earlier is not None
            for (stream, index), row in zip(later, split(earlier, [1] * len(later)), strict=True):
                futures[stream, index - 1] = row
        for stream, waiting in ready.items():
            state, horizon = states[stream], waiting[-1].cut.end
            settled = tuple(
                Settled(tracked.cut.until, tracked, horizon, futures.get((stream, index)))
                for index, tracked in enumerate(waiting[: kept[stream]])
            )
            states[stream] = replace(
                state, settled=state.settled + settled, unsmoothed=state.unsmoothed[len(settled) :]
            )
        return True


def _balance(cut: Cut, state: VideoState) -> tuple[float, float]:
    return (state.film and state.film.balance(cut.start)) or cut.balance()


def _ends_stream(waiting: Sequence[Tracked]) -> bool:
    return bool(waiting) and waiting[-1].cut.until == math.inf


def _first_home(times: Sequence[float], waiting: Sequence[Tracked], kept: int) -> int:
    """The first of the ``kept`` windows that serves a frame; past all of them if none does."""
    reaches = [tracked.cut.until for tracked in waiting[:kept]]
    home = bisect.bisect_left(reaches, times[0]) if times else kept
    return home if home < kept else len(waiting)


def _own_events(window: Window, cuts: Sequence[Cut]) -> Window:
    """Without the places at which all rows have borrowed events, or padding."""
    own = slice(min(cut.borrowed for cut in cuts), max(len(cut.context) for cut in cuts))
    return replace(window, events=window.events.select(own).replace(span=window.events.span))


def _due_frames(states: Sequence[VideoState], rows: int) -> list[Due]:
    """The next frames that can be solved, each stream's in order."""
    due: list[Due] = []
    for stream, state in enumerate(states):
        reaches = [item.until for item in state.settled]
        for time, asked in zip(state.times[: rows - len(due)], state.asked, strict=False):
            home = bisect.bisect_left(reaches, time)
            if home == len(reaches) or (state.film and state.film.awaits(asked)):
                break
            due.append(Due(stream, time, asked, state.settled[home]))
    return due

"""What advances many streams at once: cut, filter, smooth and render.

The host decides only what the events themselves tell: where steps end, and which frames are due.
"""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from evinv.imaging.noise import NoiseFilter
from evinv.pipelines.image import Reconstructor
from evinv.video.cutting import Cut
from evinv.video.filter import VideoFilter, initial_state, seeded
from evinv.video.frame import Frame
from evinv.video.inputs import is_tracked, step_input
from evinv.video.render import Due, render
from evinv.video.rows import Placement, join, split
from evinv.video.smoother import look_back
from evinv.video.state import Estimate, State
from evinv.video.stream import Settled, Tracked, VideoState
from evinv.video.windows import WindowRule


@dataclass(frozen=True)
class _Task:
    """A step to take. An unfinished one is dropped once it has served the frame at ``until``."""

    stream: int
    cut: Cut | None
    is_kept: bool = True
    until: float | None = None


class Engine(nn.Module):
    """The options are those of ``VideoReconstructor``."""

    def __init__(
        self,
        reconstructor: Reconstructor,
        filter: VideoFilter,
        rule: WindowRule,
        causal: bool,
        look_ahead: int,
        filter_noise: bool,
    ) -> None:
        super().__init__()
        self.reconstructor, self.filter = reconstructor, filter
        # Isolated events stay: in a short step they are most of a faint texture.
        self.noise = NoiseFilter(radius=0) if filter_noise else nn.Identity()
        self.rule, self.causal, self.look_ahead = rule, causal, look_ahead

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "tracker" in self._modules:  # Saved whole by evinv 0.6.
            old: dict[str, Any] = {name: self._modules.pop(name) for name in list(self._modules)}
            self.reconstructor, self.filter = old["tracker"].reconstructor, old["tracker"].filter
            self.noise, self.rule = old["explainer"].filter, replace(self.rule, is_step=True)

    def forward(
        self, states: Sequence[VideoState], where: Placement
    ) -> tuple[list[list[Frame]], list[VideoState]] | None:
        """Do a bounded piece of work for all streams. It is None if they all wait for events."""
        states = [state.without_spent() for state in states]
        has_settled = False
        while len(due := _due_frames(states, where.rows)) < where.rows and self._smooth(states):
            has_settled = True
        if due:
            return render(self.reconstructor, self.filter.config, states, due, where, self.causal)
        advanced = states if has_settled else self._track(states, where)
        return None if advanced is None else ([[] for _ in states], advanced)

    def _track(self, states: list[VideoState], where: Placement) -> list[VideoState] | None:
        """Take each stream through its next steps."""
        queues = []
        for stream, state in enumerate(states):
            states[stream], own = self._plan(stream, state, where.steps_each(len(states)))
            queues.append(own)
        if not any(queues):
            return None
        latest = [state.last for state in states]
        for turn in itertools.zip_longest(*queues):
            if moving := [task for task in turn if task and task.cut]:
                taken = self._step(moving, states, latest, where)
                for task, tracked in zip(moving, taken, strict=True):
                    latest[task.stream] = tracked
            for task in filter(None, turn):
                state = states[task.stream] = self._keep(states[task.stream], task, latest)
                if task.until is not None:
                    latest[task.stream] = state.last
        return states

    def _plan(self, stream: int, state: VideoState, most: int) -> tuple[VideoState, list[_Task]]:
        """Cut up to ``most`` steps, whole or as far as a frame may see."""
        windows, polarities = state.windows, state.polarities
        tasks: list[_Task] = []
        served = state.settled[-1].until if state.settled else -math.inf
        # Waiting events take far less memory than the steps that they would make.
        while len(tasks) < most and not state.awaits_film:
            first = bisect.bisect_right(state.times, served)
            time = state.times[first] if first < len(state.times) else math.inf
            if windows.ended and time == math.inf:
                break
            horizon = time if self.causal else math.inf
            taken = windows.cut(self.rule, polarities, horizon)
            if windows.ended and not self.causal:
                taken = taken or windows.cut(self.rule, polarities, unfinished=True)
            if taken is not None and taken.last is not None:
                windows, polarities = taken, taken.last.polarities
                tasks.append(_Task(stream, taken.last))
                is_past = bool(state.times) and taken.last.end >= state.times[-1]
                if is_past and len(state.unsmoothed) + len(tasks) >= 2 * self.look_ahead:
                    break  # These may be all that the last frame needs.
            elif self.causal and (windows.ended or time < windows.now):
                rest, counts = windows, polarities
                while (taken := rest.cut(self.rule, counts, time, True)) and taken.last:
                    rest, counts = taken, taken.last.polarities
                    tasks.append(_Task(stream, taken.last, False))
                tasks.append(_Task(stream, None, False, served := time))
            else:
                if windows.ended and not _ends_stream(state.unsmoothed):
                    tasks.append(_Task(stream, None, False, math.inf))
                break
        return replace(state, windows=windows, polarities=polarities), tasks

    def _step(
        self,
        tasks: list[_Task],
        states: list[VideoState],
        latest: list[Tracked | None],
        where: Placement,
    ) -> list[Tracked]:
        model, cuts = self.reconstructor, [task.cut for task in tasks if task.cut]
        films = (states[task.stream].film for task in tasks)
        balances = [
            (film and film.balance(cut.start)) or cut.polarities
            for film, cut in zip(films, cuts, strict=True)
        ]
        step, unit = step_input(model, self.noise, cuts, balances, where)
        ones, before = [1] * len(tasks), [latest[task.stream] for task in tasks]
        inputs, blank = split(step, ones), initial_state(model, step.events.size, unit)
        starts: list[State] = [last.step.state if last else blank for last in before]
        if is_tracked(cuts[0], model) and (new := [k for k, last in enumerate(before) if not last]):
            begun = seeded(model, join([blank] * len(new)), join([inputs[k] for k in new]))
            for row, state in zip(new, split(begun, [1] * len(new)), strict=True):
                starts[row] = state
        done = split(self.filter(model, join(starts), step), ones)
        return list(map(Tracked, done, inputs, split(unit, ones), cuts, (cut.end for cut in cuts)))

    def _keep(self, state: VideoState, task: _Task, latest: list[Tracked | None]) -> VideoState:
        tracked = latest[task.stream]
        if task.until is None:
            waiting = (*state.unsmoothed, tracked) if tracked and not self.causal else ()
            return replace(state, last=tracked, unsmoothed=waiting) if task.is_kept else state
        if self.causal or tracked is None:
            return replace(
                state, settled=(*state.settled, Settled(task.until, tracked, task.until))
            )
        return replace(state, unsmoothed=(*state.unsmoothed[:-1], replace(tracked, until=math.inf)))

    def _smooth(self, states: list[VideoState]) -> bool:
        """Run backwards through waiting steps, and settle the first. False if none is ready."""
        # Settling several steps at once shares one backward pass between them.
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
        futures: dict[tuple[int, int], Estimate] = {}
        for back in range(1, reach if self.look_ahead else 0):
            later = [(s, len(w) - back) for s, w in ready.items() if len(w) - back > homes[s]]
            if not later:
                break
            step = join([ready[stream][index].step for stream, index in later])
            earlier = look_back(step, None if back == 1 else join([futures[key] for key in later]))
            for (stream, index), row in zip(later, split(earlier, [1] * len(later)), strict=True):
                futures[stream, index - 1] = row
        for stream, waiting in ready.items():
            state, horizon = states[stream], waiting[-1].cut.end
            settled = tuple(
                Settled(tracked.until, tracked, horizon, futures.get((stream, index)))
                for index, tracked in enumerate(waiting[: kept[stream]])
            )
            states[stream] = replace(
                state, settled=state.settled + settled, unsmoothed=state.unsmoothed[len(settled) :]
            )
        return True


def _ends_stream(waiting: Sequence[Tracked]) -> bool:
    return bool(waiting) and waiting[-1].until == math.inf


def _first_home(times: Sequence[float], waiting: Sequence[Tracked], kept: int) -> int:
    """The first of the ``kept`` steps that serves a frame; past all of them if none does."""
    home = bisect.bisect_left([step.until for step in waiting[:kept]], times[0]) if times else kept
    return home if home < kept else len(waiting)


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

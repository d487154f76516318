"""A stream of events in, frames out: windows are cut, tracked and fused as the events arrive."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor, nn

from evinv.display import tone_levels, tone_map
from evinv.errors import InputError
from evinv.events import Events
from evinv.iwe import polarity_counts
from evinv.motion import MotionEstimator
from evinv.pipelines.frame import Frame
from evinv.pipelines.image import Reconstructor
from evinv.pipelines.tracking import TRUSTED, UNTRUSTED, Step, Tracker
from evinv.pipelines.windows import Clock, Cut, WindowCutter, WindowState

__all__ = ["VideoReconstructor", "VideoState"]

# Windows over which the tone curve follows the scene.
_TONE_MEMORY = 4.0
_CLEAR_AGREEMENT = 0.5


@dataclass(frozen=True)
class _Tracked:
    """A window that has been tracked. ``index`` counts windows from the stream's start."""

    step: Step
    clock: Clock
    start: float
    end: float
    index: int


@dataclass(frozen=True)
class _Known:
    """The belief at a frame's time. ``position`` is that time counted in windows."""

    time: float
    belief: Tensor
    confidence: float
    span: tuple[float, float]
    position: float


@dataclass(frozen=True)
class VideoState:
    """All that a stream carries between calls. No call changes the state that it is given.

    Attributes:
        polarities: The numbers of ON and OFF events so far, which set the thresholds' balance.
            Start with those of a longer stretch if they are known.
    """

    polarities: tuple[float, float] = (0.0, 0.0)
    windows: WindowState = field(default_factory=WindowState)
    last: _Tracked | None = None
    unsmoothed: tuple[_Tracked, ...] = ()
    times: tuple[float, ...] = ()
    latest_time: float = -math.inf
    tone: tuple[Tensor, float] | None = None


class VideoReconstructor(nn.Module):
    """Frames from a stream of events, with information fused over time.

    The frames do not depend on how the stream is cut into chunks, and the state has a fixed size.

    Args:
        reconstructor: Sets the prior, motion, scale and colour. By default TV, with motion that
            may vary within a window.
        causal: Use no event later than the frame's time.
        look_ahead: Otherwise, the least number of later windows that a frame draws on. By default
            6, or none if ``fast``.
        window_events, window_seconds: The length of a window. By default it adapts.
        filter_noise: Remove hot pixels and background activity.
        fast: Use longer windows, and neither register them nor retry when motion is in doubt.
        batch_size: Frames that are solved together.
    """

    def __init__(
        self,
        reconstructor: Reconstructor | None = None,
        *,
        causal: bool = False,
        look_ahead: int | None = None,
        window_events: int | None = None,
        window_seconds: float | None = None,
        filter_noise: bool = True,
        fast: bool = False,
        batch_size: int = 8,
    ) -> None:
        super().__init__()
        if look_ahead is None:
            look_ahead = 0 if fast else 6
        if look_ahead < 0 or batch_size < 1:
            raise InputError("look_ahead must not be negative, and batch_size must be positive")
        if reconstructor is None:
            reconstructor = Reconstructor(motion=MotionEstimator(time_varying=not fast, fast=fast))
        self.tracker = Tracker(reconstructor, align=not fast)
        self.cutter = WindowCutter(reconstructor, window_events, window_seconds, filter_noise, fast)
        self.causal, self.look_ahead, self.batch_size = causal, look_ahead, batch_size

    def forward(
        self,
        events: Events | None,
        times: Sequence[float] | Tensor = (),
        state: VideoState | None = None,
        *,
        final: bool = False,
    ) -> tuple[list[Frame], VideoState]:
        """Take the next chunk, and return the frames that are ready.

        Args:
            events: The next events in time order, or None.
            times: More frame times, ascending. Give each no later than the chunk that passes it.
            state: What the last call returned; None to begin.
            final: The stream ends here, so all remaining frames are due.
        """
        frames = []
        stream = self.stream(events, times, state, final=final)
        while True:
            try:
                frames.append(next(stream))
            except StopIteration as end:
                return frames, end.value

    def stream(
        self,
        events: Events | None,
        times: Sequence[float] | Tensor = (),
        state: VideoState | None = None,
        *,
        final: bool = False,
    ) -> Generator[Frame, None, VideoState]:
        """:meth:`forward` a few frames at a time: ``state = yield from video.stream(...)``."""
        state = self._accept(events, times, state or VideoState())
        while self.causal and state.times and (final or state.times[0] < state.windows.now):
            known = []
            for time in state.times[: self.batch_size]:
                if final or time < state.windows.now:
                    while (advanced := self._advance(state, time)) is not None:
                        state = advanced
                    known.append(self._present(state, time))
            state = yield from self._emit(state, known)
        while (advanced := self._advance(state, math.inf)) is not None:
            state = advanced
            # Releasing several windows at once shares one backward pass between them.
            if len(state.unsmoothed) > max(2 * self.look_ahead - 1, self.look_ahead):
                state = yield from self._smooth(state, max(self.look_ahead, 1))
        if final and state.times:
            cut = self.cutter.remainder(state.windows, state.windows.now)
            state = state if cut is None else self._track(state, cut)
            if state.last is None:
                return (
                    yield from self._emit(state, [self._present(state, t) for t in state.times])
                )
            state = replace(state, unsmoothed=state.unsmoothed or (state.last,))
            state = yield from self._smooth(state, None)
        return state

    def _accept(
        self, events: Events | None, times: Sequence[float] | Tensor, state: VideoState
    ) -> VideoState:
        new = tuple(float(time) for time in times)
        ordered = itertools.pairwise((state.latest_time, *new))
        if not all(earlier <= later < math.inf for earlier, later in ordered):
            raise InputError("frame times must be finite and ascending, across calls too")
        if new and state.last is not None:
            oldest = state.unsmoothed[0].start if state.unsmoothed else state.last.end
            if new[0] < oldest:
                raise InputError(
                    f"the stream is past {new[0]:.6f} s: ask for a frame before or with the "
                    "chunk that holds its time"
                )
        windows = state.windows if events is None else state.windows.extended(events)
        latest = new[-1] if new else state.latest_time
        return replace(state, windows=windows, times=state.times + new, latest_time=latest)

    def _track(self, state: VideoState, cut: Cut) -> VideoState:
        own = polarity_counts(cut.window.events)
        on, off = (count.detach() + old for count, old in zip(own, state.polarities, strict=True))
        threshold = self.tracker.reconstructor.thresholds(on, off)
        last = state.last
        belief = None if last is None else last.step.after
        step = self.tracker(cut.window, belief, threshold)
        if belief is not None and self.tracker.align and UNTRUSTED < cut.confidence < TRUSTED:
            # Let what is already known judge doubtful motion against none at all.
            held = self.tracker(cut.without_motion().window, belief, threshold)
            step = held if held.agreement > step.agreement.clamp(min=_CLEAR_AGREEMENT) else step
        tracked = _Tracked(step, cut.clock, cut.start, cut.end, last.index + 1 if last else 0)
        waiting = () if self.causal else (*state.unsmoothed, tracked)
        return replace(state, polarities=(float(on), float(off)), last=tracked, unsmoothed=waiting)

    def _advance(self, state: VideoState, until: float) -> VideoState | None:
        """Track the next window, if it is complete by a time."""
        taken = self.cutter.cut(state.windows, until)
        return None if taken is None else self._track(replace(state, windows=taken[1]), taken[0])

    def _present(self, state: VideoState, time: float) -> _Known:
        """The belief at a time, from the windows so far and the unfinished one."""
        cut = self.cutter.remainder(state.windows, time)
        last = state.last if cut is None else self._track(state, cut).last
        if last is None:  # The frame precedes every event.
            model, events = self.tracker.reconstructor, state.windows.waiting()
            height, width = (side * model.scale for side in events.size)
            nothing = events.x.new_zeros(model.channels, 5, height, width)
            return _Known(time, nothing, 0.0, (time, time), 0.0)
        position = last.index + (1.0 if cut is None else cut.completeness)
        confidence = float(last.step.window.confidence)
        return _Known(time, last.step.after, confidence, (state.windows.origin, time), position)

    def _smooth(self, state: VideoState, count: int | None) -> Generator[Frame, None, VideoState]:
        """Run backwards through the waiting windows, and release the first ones' frames, or all."""
        waiting, due = state.unsmoothed, state.times
        if count is not None:
            due = due[: bisect.bisect_right(due, waiting[count - 1].end)]
        ends = [tracked.end for tracked in waiting[:-1]]
        homes = [bisect.bisect_left(ends, time) for time in due]
        futures: dict[int, Tensor | None] = {len(waiting) - 1: None}
        for order in range(len(waiting) - 1, min(homes, default=len(waiting)), -1):
            futures[order - 1] = self.tracker.look_back(waiting[order].step, futures[order])
        span = (state.windows.origin, waiting[-1].end)
        for first in range(0, len(due), self.batch_size):
            some = slice(first, first + self.batch_size)
            pairs = zip(homes[some], due[some], strict=True)
            known = [self._between(waiting[home], t, futures[home], span) for home, t in pairs]
            state = yield from self._emit(state, known)
        return replace(state, unsmoothed=() if count is None else waiting[count:])

    def _between(
        self, tracked: _Tracked, time: float, future: Tensor | None, span: tuple[float, float]
    ) -> _Known:
        step, inside = tracked.step, min(max(time, tracked.start), tracked.end)
        local = step.window.t_ref.new_full((1,), tracked.clock(inside))
        share = (inside - tracked.start) / max(tracked.end - tracked.start, 1e-12)
        belief: Tensor | None
        if self.look_ahead:
            belief = self.tracker.belief_at(step, local, future)
        else:
            belief = self.tracker.transport(step, step.after, step.window.t_ref, local)
        assert belief is not None
        return _Known(time, belief, float(step.window.confidence), span, tracked.index + share)

    def _emit(self, state: VideoState, known: list[_Known]) -> Generator[Frame, None, VideoState]:
        """Solve for the next frames that are due."""
        model, tone = self.tracker.reconstructor, state.tone
        solution = model.prior(self.tracker.data_term(torch.cat([item.belief for item in known])))
        images = model.join_colours(solution.log_brightness).split(1)
        for item, log_brightness in zip(known, images, strict=True):
            tone = self._follow(
                tone, tone_levels(log_brightness, model.prior.contrast), item.position
            )
            image = tone_map(log_brightness, tone[0], model.formulation.exponentiate)
            yield Frame(item.time, image[0], log_brightness[0], item.confidence, item.span)
        return replace(state, tone=tone, times=state.times[len(known) :])

    @staticmethod
    def _follow(
        tone: tuple[Tensor, float] | None, levels: Tensor, position: float
    ) -> tuple[Tensor, float]:
        """Ease the tone curve towards this frame's own, at a pace that the motion sets."""
        if tone is None:
            return levels, position
        # Early in a stream the image is still forming, and old levels would clip it.
        memory = min(_TONE_MEMORY, tone[1] / 2) + 1e-9
        share = -math.expm1(-max(position - tone[1], 0) / memory)
        # Detached, or a trainable prior would chain every frame's graph to the state.
        return torch.lerp(tone[0].detach(), levels, share), position

"""A stream of events in, frames out: windows are cut, tracked and fused as the events arrive."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from evinv.checkpoints import merge_keys
from evinv.errors import InputError, warn_unused
from evinv.events import Events
from evinv.frames import CameraFrame, Response
from evinv.frames.streamed import StreamedFilm
from evinv.motion import MotionEstimator
from evinv.pipelines.image import Reconstructor
from evinv.video.engine import Engine
from evinv.video.frame import Frame
from evinv.video.rows import Placement
from evinv.video.state import VideoState
from evinv.video.windows import WindowRule

__all__ = ["VideoReconstructor", "VideoState"]


class VideoReconstructor(nn.Module):
    """Frames from a stream of events, with information fused over time.

    The frames do not depend on how the stream is cut into chunks, and the state has a fixed size.

    Args:
        reconstructor: Sets the prior, motion, scale and colour. By default TV, with motion that
            may vary within a window.
        causal: Use no event later than the frame's time.
        look_ahead: Otherwise, the least number of later windows that a frame draws on. By default
            6, or 1 if ``fast``.
        window_events, window_seconds: The length of a window. By default it follows the motion.
        filter_noise: Remove hot pixels.
        fast: Use longer windows, and do not compare them with the belief.
        batch_size: Windows whose motion is found together, and frames that are solved together.
        frames: The camera's own frames come with the stream. Images are then in their units and
            on their clock, and unless ``causal``, each waits for the next of them.
        response: How events relate to those frames; it implies ``frames``. By default it is
            estimated from the frames that have gone by.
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
        frames: bool = False,
        response: Response | None = None,
    ) -> None:
        super().__init__()
        if causal and look_ahead:
            warn_unused(["look_ahead"], "causal frames draw on no later window")
        if look_ahead is None:
            look_ahead = 1 if fast else 6
        if look_ahead < 0 or batch_size < 1:
            raise InputError("look_ahead must not be negative, and batch_size must be positive")
        if reconstructor is None:
            reconstructor = default_reconstructor("tv", fast)
        if not isinstance(reconstructor, Reconstructor):
            raise InputError(
                f"expected a module such as evinv.Reconstructor('tv'), not {reconstructor!r}"
            )
        rule = WindowRule(window_events, window_seconds, stretch=2 if fast else 1)
        self.engine = Engine(reconstructor, rule, causal, look_ahead, filter_noise, fast)
        self.causal, self.look_ahead, self.batch_size = causal, look_ahead, batch_size
        self._film = None
        if frames or response is not None:
            reconstructor.check_takes_frames()
            self._film = StreamedFilm(causal, filter_noise, response)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        holders = ("engine.explainer", "tracker", "cutter")  # Up to 0.6, each listed the weights.
        renamed = {f"{name}.reconstructor.": "engine.tracker.reconstructor." for name in holders}
        merge_keys(state, prefix, renamed)
        super()._load_from_state_dict(state, prefix, *rest)

    def forward(
        self,
        events: Events | None,
        times: Sequence[float] | Tensor = (),
        state: VideoState | None = None,
        *,
        final: bool = False,
        frames: Sequence[CameraFrame] = (),
    ) -> tuple[list[Frame], VideoState]:
        """Take the next chunk, and return the frames that are ready.

        Args:
            events: The next events in time order, or None. Frames are made on their device.
            times: More frame times, ascending. Give each no later than the chunk that passes it.
            state: What the last call returned; None to begin.
            final: The stream ends here, so all remaining frames are due.
            frames: More of the camera's own, in time order. Give each no later than the chunk
                that passes the end of its exposure.
        """
        ready = []
        stream = self.stream(events, times, state, final=final, frames=frames)
        while True:
            try:
                ready.append(next(stream))
            except StopIteration as end:
                return ready, end.value

    def stream(
        self,
        events: Events | None,
        times: Sequence[float] | Tensor = (),
        state: VideoState | None = None,
        *,
        final: bool = False,
        frames: Sequence[CameraFrame] = (),
    ) -> Generator[Frame, None, VideoState]:
        """:meth:`forward` a few frames at a time: ``state = yield from video.stream(...)``."""
        # No generator itself, so that the caller's buffers are read before it returns.
        return self._frames(self._fed(state or VideoState(), events, times, final, frames))

    def _fed(
        self,
        state: VideoState,
        events: Events | None,
        times: Sequence[float] | Tensor,
        final: bool,
        frames: Sequence[CameraFrame],
    ) -> VideoState:
        if state.film is None and self._film is not None:
            state = replace(state, film=self._film)
        state = state.fed(events, times, final)
        if isinstance(state.film, StreamedFilm):
            return replace(state, film=state.film.fed(events, frames, final))
        if frames:
            raise InputError("to give frames, build the module with frames=True")
        return state

    def _frames(self, state: VideoState) -> Generator[Frame, None, VideoState]:
        where = Placement(state.windows.device or torch.device("cpu"), self.batch_size)
        while (advanced := self.engine([state], where)) is not None:
            (ready,), (state,) = advanced
            if state.tone is not None and state.tone[0].requires_grad:
                # Or a trainable prior would chain every frame's graph to an endless stream.
                state = replace(state, tone=(state.tone[0].detach(), state.tone[1]))
            yield from ready
        return pruned(state)


def default_reconstructor(prior: str, fast: bool) -> Reconstructor:
    return Reconstructor(prior, motion=MotionEstimator(time_varying=not fast, fast=fast))


def pruned(state: VideoState) -> VideoState:
    """Without the windows, the camera's frames and the flow that nothing to come needs."""
    film, windows = state.film, state.windows
    if isinstance(film, StreamedFilm):
        film = film.since(min([*state.asked[:1], state.earliest_time - max(film.shift, 0)]))
    if windows.flow and windows.last:  # The next window may borrow from the last.
        windows = replace(windows, flow=windows.flow.since(windows.last.start))
    return replace(state, film=film, windows=windows).without_spent()

"""Video as a module like the others: a batch of events and times in, tensors out."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from evinv._containers import TensorContainer
from evinv._tensors import check_finite, check_shape
from evinv.errors import InputError
from evinv.events import Events
from evinv.frames import CameraFrame, Response
from evinv.pipelines.diagnosis import check_positive, warn
from evinv.pipelines.image import Reconstructor
from evinv.video.clock import true_flow
from evinv.video.given_flow import GivenFlow
from evinv.video.reconstructor import VideoReconstructor, default_reconstructor, pruned
from evinv.video.rows import Placement
from evinv.video.state import VideoState
from evinv.video.stored import Stored

__all__ = ["SequenceReconstruction", "SequenceReconstructor", "SequenceState"]

_COARSEST_TIME = 1e-4  # Seconds to which the dtype of the times must resolve them.
_FAR = 1.0  # Seconds between a sample's times and its events that suggest another clock.


@dataclass(frozen=True, repr=False, eq=False)
class SequenceState(Stored):
    """Where a batch has got to. Pass it on, ``detach()`` it or save it. Its inside is private."""

    _streams: tuple[VideoState, ...]
    _kind: dict[str, Any]


@dataclass(frozen=True)
class SequenceReconstruction(TensorContainer):
    """A video for each sample.

    Attributes:
        image: ``(B, T, C, H, W)`` in [0, 1].
        log_brightness: Like ``image``, known up to a constant. With the camera's frames, it is the
            logarithm of ``image`` before that is clipped.
        flow: ``(B, T, 2, H, W)`` on the sensor's grid, in pixels per second at each time.
        certainty: ``(B, T, 1, H, W)``, as in :class:`Frame`.
        state: For the call with the next events. It stays on the device that made it.
    """

    image: Tensor
    log_brightness: Tensor
    flow: Tensor
    certainty: Tensor
    state: SequenceState

    def detach(self) -> Self:
        """A copy that shares its memory, and is cut off from autograd, as is its state."""
        return replace(super().detach(), state=self.state.detach())


class SequenceReconstructor(nn.Module):
    """Events to video, batched and differentiable. Estimated motion carries no gradient.

    Args:
        reconstructor: Sets the prior, motion, thresholds, scale and colour. By default the CNN,
            with motion that may vary within a window.
        checkpointing: Do the work again in the backward pass, to save memory.
        causal, look_ahead, window_events, window_seconds, filter_noise: As for
            :class:`VideoReconstructor`.
        fast, batch_size, frames, response: Likewise.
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
        checkpointing: bool = False,
    ) -> None:
        super().__init__()
        if reconstructor is None:
            reconstructor = default_reconstructor("cnn", fast)
        self.reconstructor, self.checkpointing = reconstructor, checkpointing
        # The driver is no submodule, so that a state dict's names do not depend on the engine.
        self._driver = functools.partial(
            VideoReconstructor,
            causal=causal,
            look_ahead=None if causal else look_ahead,
            window_events=window_events,
            window_seconds=window_seconds,
            filter_noise=filter_noise,
            fast=fast,
            batch_size=batch_size,
            frames=frames,
            response=response,
        )
        self._driver(reconstructor, look_ahead=look_ahead)  # It checks the options.

    def forward(
        self,
        events: Events,
        times: Tensor | Sequence[Sequence[float]],
        flow: Tensor | None = None,
        state: SequenceState | None = None,
        *,
        frames: Sequence[CameraFrame] = (),
    ) -> SequenceReconstruction:
        """An image for every time, from these events and those that the state has seen.

        Args:
            events: A batch from ``Events.stack``, each sample in time order. It may be empty.
            times: ``(B, T)`` ascending seconds on each sample's clock. They may repeat.
            flow: ``(B, T, 2, H, W)`` in pixels per second at those times. It is taken as linear
                between them, and as steady beyond. If omitted, it is estimated.
            state: From the call before, whose events these events and times must not precede.
            frames: The camera's own, in time order, each with an image ``(B, C, H, W)``.
        """
        if not isinstance(events, Events):
            raise InputError(f"events must be evinv.Events, not {type(events).__name__}")
        model, video, events = (
            self.reconstructor,
            self._driver(self.reconstructor),
            events.batched(),
        )
        asked = _checked_times(times, len(events))
        if flow is not None:
            check_shape("flow", flow, len(events), len(asked[0]), 2, *events.size)
            if flow.device != events.device:
                raise InputError(f"events are on {events.device}, but flow is on {flow.device}")
            events = events.to(flow.dtype) if flow.dtype == torch.float64 else events
            flow = flow.to(events.dtype)
        if model.validate:
            check_positive("the prior's weight", model.prior.weight)
            check_positive("the contrast threshold", model.threshold)
            for name, values in (("flow", flow), ("weight", events.weight)):
                if values is not None:
                    check_finite(name, values)
        kind = {
            "batch size": len(events),
            "sensor size": events.size,
            "dtype": str(events.dtype),
            "given flow": flow is not None,
            "causal": video.causal,
            "frames": video._film is not None,
            "scale": model.scale,
            "bayer": model.bayer,
        }
        streams = []
        samples = zip(_resumed(state, kind), events.to("cpu").unbind(), asked, strict=True)
        for row, (stream, own, wanted) in enumerate(samples):
            try:
                if wanted[0] < stream.windows.now:
                    raise InputError(
                        f"the time {wanted[0]:.6f} s is before the state's last event, at "
                        f"{stream.windows.now:.6f} s: ask for it in the call that passes it"
                    )
                stream = video._fed(
                    stream, own, wanted, False, _frames_of(frames, row, len(events))
                )
            except InputError as error:
                raise InputError(f"sample {row}: {error}") from None
            if state is None and len(own) and model.validate:
                _warn_if_apart(row, stream)
            if flow is not None:
                given = (stream.windows.flow or GivenFlow()).extended(stream.times, flow[row])
                stream = replace(stream, windows=replace(stream.windows, flow=given))
            streams.append(stream)

        made: list[list[tuple[Tensor, ...]]] = [[] for _ in streams]
        streams = self._run(video, streams, events.x, made, flow is None)
        # The last frames are made as if the events ended here. The state goes on without that end.
        ended = [video._fed(stream, None, (), True, ()) for stream in streams]
        ended = self._run(video, ended, events.x, made, flow is None)
        kept = tuple(
            pruned(replace(stream, times=(), asked=(), tone=end.tone))
            for stream, end in zip(streams, ended, strict=True)
        )
        image, log_brightness, certainty, *found = (
            torch.stack(planes).unflatten(0, (len(events), -1))
            for planes in zip(*(frame for sample in made for frame in sample), strict=True)
        )
        flow = found[0] if flow is None else flow
        return SequenceReconstruction(
            image, log_brightness, flow, certainty, SequenceState(kept, kind)
        )

    def _run(
        self,
        video: VideoReconstructor,
        streams: list[VideoState],
        like: Tensor,
        made: list[list[tuple[Tensor, ...]]],
        with_flow: bool,
    ) -> list[VideoState]:
        """Advance until all streams wait for events, and add their frames' planes to ``made``."""
        where = Placement(like.device, video.batch_size)
        while True:
            work = functools.partial(video.engine, streams, where)
            if self.checkpointing and torch.is_grad_enabled():
                # The tensor tells it whose random numbers and autocast to restore.
                advanced = checkpoint(lambda _, work=work: work(), like, use_reentrant=False)
            else:
                advanced = work()
            if advanced is None:
                return streams
            for sample, before, ready, after in zip(made, streams, *advanced, strict=True):
                for time, frame in zip(before.times, ready, strict=False):
                    flow = [self._flow_at(after, time, like)] if with_flow else []
                    sample.append((frame.image, frame.log_brightness, frame.certainty, *flow))
            streams = advanced[1]

    def _flow_at(self, stream: VideoState, time: float, like: Tensor) -> Tensor:
        tracked = next(home.tracked for home in stream.settled if home.until >= time)
        if tracked is None:
            return like.new_zeros(2, *stream.windows.waiting().size)
        return true_flow(tracked, self.reconstructor, time)


def _checked_times(times: Tensor | Sequence[Sequence[float]], batch: int) -> list[list[float]]:
    if not isinstance(times, Tensor):
        try:
            times = torch.as_tensor(times, dtype=None if hasattr(times, "dtype") else torch.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"times must be numbers of shape (B, T): {error}") from None
    check_shape("times", times, batch, "T")
    if not times.numel():
        raise InputError("each sample needs at least one time")
    times = times.detach().cpu()
    check_finite("times", times)
    latest = float(times.abs().max())
    if times.is_floating_point() and latest * torch.finfo(times.dtype).eps / 2 > _COARSEST_TIME:
        raise InputError(f"{times.dtype} is too coarse for a time of {latest:g} s: use float64")
    return times.double().tolist()


def _resumed(state: SequenceState | None, kind: dict[str, Any]) -> Sequence[VideoState]:
    if state is None:
        return [VideoState()] * kind["batch size"]
    if not isinstance(state, SequenceState):
        raise InputError(f"state must be an earlier result's .state, not {type(state).__name__}")
    for name, value in kind.items():
        if state._kind[name] != value:
            raise InputError(f"the state has {name} = {state._kind[name]}, but this call {value}")
    return state._streams


def _frames_of(frames: Sequence[CameraFrame], row: int, batch: int) -> list[CameraFrame]:
    if not isinstance(frames, Sequence) or not all(isinstance(f, CameraFrame) for f in frames):
        raise InputError("frames must be a list of evinv.CameraFrame")

    def own(value: Tensor | float) -> float:
        if not isinstance(value, Tensor) or value.numel() == 1:
            return float(value)
        check_shape("a frame's time or exposure", value, batch)
        return float(value[row])

    for frame in frames:
        check_shape("a frame's image", frame.image, batch, "C", "H", "W")
    return [CameraFrame(f.image[row], own(f.time), own(f.exposure)) for f in frames]


def _warn_if_apart(row: int, stream: VideoState) -> None:
    first, last, times = stream.windows.origin, stream.windows.now, stream.times
    if max(first - times[-1], times[0] - last) > _FAR:
        warn(
            f"sample {row}: its times, {times[0]:.6f} to {times[-1]:.6f} s, are far from its "
            f"events, {first:.6f} to {last:.6f} s: are they on the same clock?"
        )

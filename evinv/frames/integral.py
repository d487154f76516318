"""Frames taken through time by each pixel's own events: across the exposure, and on from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from evinv._tensors import each_sample, full_precision
from evinv.errors import InputError
from evinv.events import Events
from evinv.frames.evidence import FrameEvidence
from evinv.frames.fusion import Carried
from evinv.frames.inputs import CameraFrame, Response, clipping
from evinv.frames.sharpening import log_mean, sharpen
from evinv.imaging.colour import luma
from evinv.imaging.grid import blur, splat

__all__ = ["frame_evidence"]

MOST_INTERVALS = 16  # Into which an exposure is cut.


@dataclass(frozen=True)
class Keyframe:
    """A frame in the middle of its exposure. Maps are ``(B, C, H, W)``.

    Attributes:
        time: ``(B,)``, on the frames' clock.
        level: ``log(value + dark)`` of the luma, by the event double integral (Pan et al. 2019).
        sharp: The same with less noise, from following the motion through the exposure.
        tint: What each colour's logarithm has more than the luma's.
        clipped: Two planes: saturated, and black.
        smear: The number of events within the exposure.
    """

    time: Tensor
    level: Tensor
    sharp: Tensor
    tint: Tensor
    clipped: Tensor
    smear: Tensor


def frame_evidence(
    events: Events,
    frames: Sequence[CameraFrame],
    time: Tensor | float | None = None,
    response: Response | None = None,
) -> FrameEvidence:
    """What some frames say about the image at a time. It is differentiable, and never waits.

    Args:
        events: One packet or a batch, which spans the time and the frames' exposures.
        frames: Usually the one before the time and the one after it.
        time: On the frames' clock; by default the middle of each packet.
        response: By default that of a typical camera. :func:`calibrate` does better.
    """
    if not isinstance(frames, Sequence) or not all(isinstance(f, CameraFrame) for f in frames):
        raise InputError("frames must be a list of evinv.CameraFrame")
    if not frames:
        raise InputError("at least one frame is needed")
    events, response = events.batched(), response or Response()
    keyframes = [develop(frame, events, response) for frame in frames]
    return carry(keyframes, events, events.reference_time(time), response).fuse()


def develop(
    frame: CameraFrame,
    events: Events,
    response: Response,
    follow: bool = True,
    intervals: int = MOST_INTERVALS,
) -> Keyframe:
    """Take the blur out of a frame, by a batch of events that spans its exposure.

    Unless told to ``follow`` the motion, ``sharp`` is just ``level``. ``intervals`` is even.
    """
    frame.check(events.size)
    if frame.image.ndim == 4 and len(frame.image) not in (1, events.batch_size):
        raise InputError(f"a frame has {len(frame.image)} images for {events.batch_size} packets")
    if frame.image.device != events.device:
        raise InputError(f"events are on {events.device}, but a frame on {frame.image.device}")
    time = events.reference_time(frame.time)
    with full_precision(events.x):
        image = frame.image.to(events.dtype).expand(len(time), -1, -1, -1).clamp(min=0)
        blurred = (luma(image) + response.dark).log()
        colours = (image + response.dark).log() - blurred, clipping(image)
        if not isinstance(frame.exposure, Tensor) and frame.exposure == 0:
            return Keyframe(time, blurred, blurred, *colours, torch.zeros_like(blurred))
        shares = torch.linspace(-1, 1, intervals + 1, device=image.device, dtype=image.dtype)
        instants = each_sample(frame.exposure, image).unsqueeze(1) * shares / 2
        counts = _counts_until(events, _since(events, time, response), instants)
        changes = _summed(counts - counts[:, intervals // 2, None], response)
        level = sharp = blurred - log_mean(blur(changes, response.blur))
        if follow:
            # Averaging along the motion does most of what the blur is for.
            changes = blur(changes, response.blur / 2)
            sharp = sharpen(blurred - log_mean(changes) + changes, shares, blurred)
        smear = (counts[:, -1] - counts[:, 0]).sum(1, keepdim=True)
        return Keyframe(time, level, sharp, *colours, smear)


def carry(
    keyframes: Sequence[Keyframe], events: Events, time: Tensor, response: Response
) -> Carried:
    """Keyframes with the events between each of them and a ``(B,)`` time on the frames' clock."""
    with full_precision(events.x):
        apart = (torch.stack([key.time for key in keyframes], 1) - time[:, None]).to(events.dtype)
        elapsed = _since(events, time, response).unsqueeze(1)
        passed = (elapsed <= 0).to(events.dtype) - (elapsed <= apart.unsqueeze(2)).to(events.dtype)
        signed = events.signed_weight
        both = torch.stack([signed * (events.p > 0), -signed * (events.p < 0)], 1)
        values = (passed.unsqueeze(2) * both.unsqueeze(1)).flatten(1, 2)
        counts = splat(events.x, events.y, values, events.size).unflatten(1, (-1, 2))
        on, off = _steps(response, counts)
        step = (on + off) / 2

        def stacked(name: str) -> Tensor:
            return torch.stack(torch.broadcast_tensors(*(getattr(k, name) for k in keyframes)), 1)

        return Carried(
            **{name: stacked(name) for name in ("level", "sharp", "tint", "clipped", "smear")},
            change=blur(_summed(counts, response), response.blur).unsqueeze(2),
            count=counts.sum(2, keepdim=True).abs(),
            apart=apart.abs()[..., None, None, None],
            step=step,
            dark=torch.full_like(step, response.dark),
        )


def _since(events: Events, time: Tensor, response: Response) -> Tensor:
    return (events.t - (time + response.delay).unsqueeze(1)).to(events.dtype)


def _counts_until(events: Events, elapsed: Tensor, instants: Tensor) -> Tensor:
    """ON and OFF counts ``(B, M, 2, H, W)`` up to ``(B, M)`` rising values of ``elapsed``."""
    (height, width), slots = events.size, instants.shape[1]
    slot = (elapsed.unsqueeze(1) > instants.unsqueeze(2)).sum(1, dtype=torch.int16)
    # All planes are stacked into one tall image, with a spare row around each.
    row = events.y + (2 * slot + (events.p < 0)).to(events.dtype) * (height + 2) + 1
    tall = splat(events.x, row, events.signed_weight * events.p, (2 * slots * (height + 2), width))
    return tall.view(-1, slots, 2, height + 2, width)[..., 1:-1, :].cumsum(1)


def _steps(response: Response, like: Tensor) -> list[Tensor]:
    like = like.flatten(1, 2)
    return [each_sample(step, like).view(-1, 1, 1, 1) for step in (response.on, response.off)]


def _summed(counts: Tensor, response: Response) -> Tensor:
    """``(B, M, H, W)`` changes of level from ``(B, M, 2, H, W)`` counts."""
    on, off = _steps(response, counts)
    return counts[:, :, 0] * on - counts[:, :, 1] * off

"""What is kept of a tracked window, and the small sums on its times."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

from evinv.imaging.grid import upsample
from evinv.video import update

if TYPE_CHECKING:
    from evinv.pipelines.image import Window

__all__ = ["Step"]


@dataclass(frozen=True)
class Summed:
    """An event sum as a ``(B, 2, 1, 1)`` shift, and the size and the slopes of the rest."""

    shift: Tensor
    size: Tensor
    slopes: Tensor


@dataclass(frozen=True)
class Passage:
    """What a stretch of a window does to any belief. The way back is the same with signs turned.

    Attributes:
        follows: As in :class:`Step`.
        travel: The flow's displacement, in pixels of the output.
        link: ``(B, 1, 1, 1)``: 1 on the way in from the window before, -1 back to it, else 0.
        turn: The roll of the view, as cosine and sine.
        ageing: As for :func:`evinv.video.update.carried`.
        summed: What its events did where nothing follows, once a belief has told the shift.
    """

    follows: Tensor
    travel: Tensor
    link: Tensor
    turn: Tensor
    ageing: Tensor
    summed: Summed | None = None


@dataclass(frozen=True)
class Step:
    """A tracked batch of windows. Beliefs and sums have one row per packet and colour.

    A belief is ``(B, 7, H, W)``: five planes on the gradient (:mod:`evinv.video.belief`), and two
    on the level (:mod:`evinv.video.sums`). Maps are ``(B, 1, H, W)``.

    Attributes:
        window: The events and their motion at the window's end, as the belief has corrected it.
        trust: How far each region's flow is trusted, by its own events and by the belief.
        power: ``(B, 1, 1, 1)``: the squared steps of all events per pixel, which tells the noise.
        change: The window's event sum.
        gate: Where that stands out from noise. A region without it and without trust is held.
        correction: The displacement that aligns the earlier belief with this window.
        surprise: Process noise where that belief did not foretell this window.
        agreement: ``(B, 1, 1, 1)``: the correlation of the events with what it foretold.
        observed: What the flow's equations say of the gradient, at the window's end.
        before, after: The belief from all events up to the window's start, and up to its end.
        length: ``(B, 1, 1, 1)``: its share of a whole window, by which older evidence fades.
        extent: ``(B, 2)``: each sensor's width and height, where they lie on a larger canvas.
        passage: The way from ``before`` to ``after``, kept for looking back.
    """

    window: Window
    threshold: Tensor
    trust: Tensor
    power: Tensor
    gate: Tensor
    change: Tensor
    correction: Tensor
    surprise: Tensor
    agreement: Tensor
    observed: Tensor
    before: Tensor
    after: Tensor
    length: Tensor
    extent: Tensor | None = None
    passage: Passage | None = None

    @property
    def follows(self) -> Tensor:
        """1 where the belief moves with the flow, and 0 where it stays and takes event sums."""
        return update.following(self.trust)

    @property
    def weight(self) -> Tensor:
        """How much the flow's equations count in each region."""
        return update.equation_weight(self.trust)


def column(values: Tensor, like: Tensor) -> Tensor:
    """One value for each packet, shaped to broadcast over planes."""
    return (values if values.dtype == like.dtype else values.to(like.dtype)).reshape(-1, 1, 1, 1)


def duration(window: Window) -> Tensor:
    """``(B, 1, 1, 1)`` seconds."""
    start, end = window.events.window()
    return column(end - start, window.flow)


def share_at(window: Window, time: Tensor) -> Tensor:
    """``(B, 1, 1, 1)``: the share of the window that has passed at a ``(B,)`` time."""
    start, end = window.events.window()
    return column((time - start) / (end - start).clamp(min=1e-12), window.flow)


def travel_over(
    window: Window, seconds: Tensor, start: Tensor | float, stop: Tensor | float, scale: int
) -> Tensor:
    """The displacement between two shares of a window of these ``seconds``, in output pixels."""
    taken = seconds * ((stop - start) * scale)
    if window.acceleration is None:
        return upsample(window.flow * taken, scale)
    later = seconds * ((start + stop) / 2 - 1)
    return upsample(update.travelled(window.flow, window.acceleration, taken, later), scale)

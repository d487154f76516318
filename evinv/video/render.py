"""From settled windows to frames: one solve, and one read by the host, for all of them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from evinv._tensors import download, upload
from evinv.video import belief as beliefs
from evinv.video.clock import own_time
from evinv.video.frame import Frame, completed
from evinv.video.rows import Placement, join, split
from evinv.video.state import Settled, VideoState
from evinv.video.tone import anchored, follow
from evinv.video.tracker import Tracker

if TYPE_CHECKING:
    from evinv.pipelines.image import Reconstructor


@dataclass(frozen=True)
class Due:
    """A frame that can be solved. Its ``time`` is on the events' clock, unlike the ``asked``."""

    stream: int
    time: float
    asked: float
    home: Settled

    @property
    def position(self) -> float:
        """Its time, counted in windows."""
        if self.home.tracked is None:
            return 0.0
        cut = self.home.tracked.cut
        return cut.position + cut.length * cut.passed(self.time)


def blank_belief(model: Reconstructor, size: tuple[int, int], like: Tensor) -> Tensor:
    """What is known of one stream before its first event."""
    return like.new_zeros(()).expand(model.channels, 7, *(side * model.scale for side in size))


def render(
    tracker: Tracker, states: list[VideoState], due: list[Due], where: Placement, causal: bool
) -> tuple[list[list[Frame]], list[VideoState]]:
    """Each stream's frames among those that are due, and its state after them."""
    model = tracker.reconstructor
    belief, confidence = _known(tracker, states, due, where, causal)
    films = [states[item.stream].film for item in due]
    carried = [
        None if film is None else film.carried(item.asked, where.device)
        for film, item in zip(films, due, strict=True)
    ]
    kinds = [
        (states[item.stream].windows.waiting().size, own and own.tint.shape)
        for item, own in zip(due, carried, strict=True)
    ]
    pictures: list[Tensor] = []
    # A learned prior sees the image's border, so each size is solved without the canvas around it.
    for ((height, width), _), group in itertools.groupby(range(len(due)), kinds.__getitem__):
        rows = list(group)
        own_belief = belief.unflatten(0, (len(due), -1))[rows[0] : rows[-1] + 1].flatten(0, 1)
        own_belief = own_belief[..., : height * model.scale, : width * model.scale]
        if guides := [guide for row in rows if (guide := carried[row]) is not None]:
            evidence = join(guides).fuse().scaled(model.scale)
            slopes = beliefs.without_stray_directions(own_belief[:, :5])
            solved = evidence.solve(model.prior, slopes, model.scale, False, model.differences)
            shown = evidence.picture(solved.log_brightness)
            pictures += torch.cat([*shown, beliefs.certainty(own_belief)], 1)
        else:
            pictures += _from_events(tracker, own_belief, states, [due[row] for row in rows])
    if where.to_host:
        confidence, *pictures = download([confidence.to(pictures[0].dtype), *pictures])

    frames: list[list[Frame]] = [[] for _ in states]
    for item, film, picture, trust in zip(due, films, pictures, confidence.tolist(), strict=True):
        (image, log_brightness), certainty = picture[:-1].chunk(2), picture[-1:]
        origin = states[item.stream].windows.origin if item.home.tracked else item.time
        span = (origin, item.home.horizon if item.home.tracked else item.time)
        frame = Frame(item.asked, image, log_brightness, trust, span, certainty=certainty)
        frames[item.stream].append(completed(frame, film))
    return frames, [
        replace(state, times=state.times[len(made) :], asked=state.asked[len(made) :])
        for state, made in zip(states, frames, strict=True)
    ]


def _from_events(
    tracker: Tracker, belief: Tensor, states: list[VideoState], due: list[Due]
) -> Tensor:
    """Images, log brightness and certainty as planes. It moves each state's tone curve on."""
    model, data = tracker.reconstructor, tracker.data_term(belief)
    solved = model.join_colours(model.prior(data).log_brightness)
    # The data term's own certainty leaves out stray directions, and so is lower than the belief's.
    maps = torch.cat([beliefs.unseen(belief), beliefs.certainty(belief)], 1)
    unseen, certainty = maps.unflatten(0, (len(due), -1)).mean(1).split(1, 1)
    log_brightness, levels = anchored(solved, unseen, model.prior)
    eased = []
    for item, own in zip(due, levels.split(1), strict=True):
        tone = follow(states[item.stream].tone, own, item.position)
        states[item.stream] = replace(states[item.stream], tone=tone)
        eased.append(tone[0])
    image = model.tone_map(log_brightness, torch.cat(eased))
    return torch.cat([image, log_brightness, certainty], 1)


def _known(
    tracker: Tracker, states: Sequence[VideoState], due: list[Due], where: Placement, causal: bool
) -> tuple[Tensor, Tensor]:
    """The belief at each frame's time, and the confidence of its window's motion."""
    model, events = tracker.reconstructor, states[due[0].stream].windows.waiting()
    zero = torch.zeros(1, dtype=events.dtype, device=where.device)
    blank = blank_belief(model, where.canvas or events.size, zero)
    tracked = [(item, item.home.tracked) for item in due if item.home.tracked]
    known = [own.step.after for _, own in tracked]
    if tracked and not causal:
        times = [own_time(own.cut, model, item.time) for item, own in tracked]
        futures = [blank if item.home.future is None else item.home.future for item, _ in tracked]
        belief = tracker.belief_at(
            join([own.step for _, own in tracked], ("agreement", "observed", "after", "passage")),
            upload(torch.tensor(times, dtype=torch.float64), where.device),
            join(futures),
        )
        known = [belief] if len(tracked) == len(due) else split(belief, [1] * len(tracked))
    if len(tracked) < len(due):
        rows = iter(known)
        known = [next(rows) if item.home.tracked else blank for item in due]
    return (
        join(known),
        join([d.home.tracked.step.window.confidence if d.home.tracked else zero for d in due]),
    )

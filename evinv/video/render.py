"""From settled windows to frames: one solve, and one read by the host, for all of them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from evinv.display import tone_map
from evinv.video import belief as beliefs
from evinv.video.explain import own_time
from evinv.video.frame import Frame
from evinv.video.rows import Placement, download, join, split, upload
from evinv.video.state import Settled, VideoState
from evinv.video.tone import anchored, follow
from evinv.video.tracker import Tracker


@dataclass(frozen=True)
class Due:
    """A frame that can be solved."""

    stream: int
    time: float
    home: Settled

    @property
    def position(self) -> float:
        """Its time, counted in windows."""
        if self.home.tracked is None:
            return 0.0
        cut = self.home.tracked.cut
        return cut.position + cut.length * cut.passed(self.time)


def render(
    tracker: Tracker, states: list[VideoState], due: list[Due], where: Placement, causal: bool
) -> tuple[list[list[Frame]], list[VideoState]]:
    """Each stream's frames among those that are due, and its state after them."""
    model = tracker.reconstructor
    belief, confidence = _known(tracker, states, due, where, causal)
    sizes = [states[item.stream].windows.waiting().size for item in due]
    pictures: list[Tensor] = []
    # A learned prior sees the image's border, so each size is solved without the canvas around it.
    for (height, width), group in itertools.groupby(range(len(due)), sizes.__getitem__):
        rows = list(group)
        own_belief = belief.unflatten(0, (len(due), -1))[rows[0] : rows[-1] + 1].flatten(0, 1)
        own_belief = own_belief[..., : height * model.scale, : width * model.scale]
        solved = model.join_colours(model.prior(tracker.data_term(own_belief)).log_brightness)
        maps = torch.cat([beliefs.unseen(own_belief), beliefs.certainty(own_belief)], 1)
        unseen, certainty = maps.unflatten(0, (len(rows), -1)).mean(1).split(1, 1)
        log_brightness, levels = anchored(solved, unseen, model.prior.contrast)
        eased = []
        for row, own in zip(rows, levels.split(1), strict=True):
            state = states[due[row].stream]
            tone = follow(state.tone, own, due[row].position)
            states[due[row].stream] = replace(state, tone=tone)
            eased.append(tone[0])
        image = tone_map(log_brightness, torch.cat(eased), model.formulation.exponentiate)
        pictures += torch.cat([image, log_brightness, certainty], 1)
    if where.to_host:
        confidence, *pictures = download([confidence.to(pictures[0].dtype), *pictures])

    frames: list[list[Frame]] = [[] for _ in states]
    for item, picture, trust in zip(due, pictures, confidence.tolist(), strict=True):
        image, log_brightness, certainty = picture.split(model.channels)
        origin = states[item.stream].windows.origin if item.home.tracked else item.time
        span = (origin, item.home.horizon if item.home.tracked else item.time)
        frame = Frame(item.time, image, log_brightness, trust, span, certainty=certainty)
        frames[item.stream].append(frame)
    pairs = zip(states, frames, strict=True)
    return frames, [replace(state, times=state.times[len(made) :]) for state, made in pairs]


def _known(
    tracker: Tracker, states: Sequence[VideoState], due: list[Due], where: Placement, causal: bool
) -> tuple[Tensor, Tensor]:
    """The belief at each frame's time, and the confidence of its window's motion."""
    model, events = tracker.reconstructor, states[due[0].stream].windows.waiting()
    size = (side * model.scale for side in where.canvas or events.size)
    zero = torch.zeros(1, dtype=events.dtype, device=where.device)
    blank = zero.expand(model.channels, 7, *size)
    tracked = [(item, item.home.tracked) for item in due if item.home.tracked]
    known = [own.step.after for _, own in tracked]
    if tracked and not causal:
        times = [own_time(own.cut, model, item.time) for item, own in tracked]
        futures = [blank if item.home.future is None else item.home.future for item, _ in tracked]
        belief = tracker.belief_at(
            join([own.step for _, own in tracked]),
            upload(torch.tensor(times, dtype=torch.float64), where.device),
            join(futures),
        )
        known = split(belief, len(tracked))
    rows = iter(known)
    return (
        join([next(rows) if item.home.tracked else blank for item in due]),
        join([d.home.tracked.step.window.confidence if d.home.tracked else zero for d in due]),
    )

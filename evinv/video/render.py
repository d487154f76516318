"""From settled steps to frames: one solve, and one read by the host, for all of them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from evinv._tensors import download, full_precision, upload
from evinv.pipelines.image import Reconstructor
from evinv.video.config import FilterConfig
from evinv.video.data_term import certainty, data_term
from evinv.video.filter import displacement_of, initial_state
from evinv.video.frame import Frame, completed
from evinv.video.inputs import counts_events
from evinv.video.rows import Placement, join, split
from evinv.video.smoother import no_future, smoothed
from evinv.video.state import Estimate
from evinv.video.stream import Settled, Tracked, VideoState


@dataclass(frozen=True)
class Due:
    """A frame that can be solved. Its ``time`` is on the events' clock, unlike the ``asked``."""

    stream: int
    time: float
    asked: float
    home: Settled


@dataclass(frozen=True)
class _Known:
    """For some frames: the image, the mean threshold, and the confidence of the flow."""

    image: Estimate
    unit: Tensor
    confidence: Tensor


def render(
    model: Reconstructor,
    config: FilterConfig,
    states: list[VideoState],
    due: list[Due],
    where: Placement,
    causal: bool,
) -> tuple[list[list[Frame]], list[VideoState]]:
    """Each stream's frames among those that are due, and its state after them."""
    known = _known(model, states, due, where, causal)
    films = [states[item.stream].film for item in due]
    carried = [
        None if film is None else film.carried(item.asked, where.device)
        for film, item in zip(films, due, strict=True)
    ]
    kinds = [
        (states[item.stream].windows.waiting().size, own and own.tint.shape)
        for item, own in zip(due, carried, strict=True)
    ]
    groups = [list(rows) for _, rows in itertools.groupby(range(len(due)), kinds.__getitem__)]
    pictures: list[Tensor] = []
    # A learned prior sees the image's border, so each size is solved without the canvas around it.
    for rows, own in zip(groups, split(known, list(map(len, groups))), strict=True):
        height, width = (side * model.scale for side in kinds[rows[0]][0])
        image = tree_map(lambda v, h=height, w=width: v[..., :h, :w], own.image)
        unit = model.per_colour(own.unit)
        if guides := [guide for row in rows if (guide := carried[row]) is not None]:
            evidence = join(guides).fuse().scaled(model.scale)
            slopes = torch.cat([image.gradient.matrix, image.gradient.vector * unit], 1)
            solved = evidence.solve(model.prior, slopes, model.scale, False, model.differences)
            shown = evidence.picture(solved.log_brightness)
        else:
            with full_precision(unit):
                data = data_term(image, unit, model, config)
            log_brightness = model.join_colours(model.prior(data).log_brightness)
            shown = model.display(log_brightness), log_brightness
        sure = certainty(image.gradient.matrix).unflatten(0, (len(rows), -1)).mean(1)
        pictures += torch.cat([*shown, sure], 1)
    confidence = known.confidence
    if where.to_host:
        confidence, *pictures = download([confidence.to(pictures[0].dtype), *pictures])

    frames: list[list[Frame]] = [[] for _ in states]
    for item, film, picture, trust in zip(due, films, pictures, confidence.tolist(), strict=True):
        (display, log_brightness), sure = picture[:-1].chunk(2), picture[-1:]
        origin = states[item.stream].windows.origin if item.home.tracked else item.time
        span = (origin, item.home.horizon if item.home.tracked else item.time)
        frame = Frame(item.asked, display, log_brightness, trust, span, certainty=sure)
        frames[item.stream].append(completed(frame, film))
    return frames, [
        replace(state, times=state.times[len(made) :], asked=state.asked[len(made) :])
        for state, made in zip(states, frames, strict=True)
    ]


def flow_at(model: Reconstructor, tracked: Tracked, time: float) -> Tensor:
    """``(2, H, W)`` in pixels per second. It dies away where the events pause."""
    cut, given = tracked.cut, tracked.input
    travel = displacement_of(tracked.step.state.flow, given)[0]
    if not (counts_events(cut, model) and len(cut.events)):
        return travel / cut.seconds
    # The rate of the nearest events, half of the step's, tells its pace at that time.
    times = np.concatenate([[cut.start], cut.events.t.detach().numpy()])
    place, reach = int(times.searchsorted(time)), len(times) // 4 + 1
    first, last = max(place - reach, 0), min(place + reach, len(times) - 1)
    seconds = max(max(times[last], time) - min(times[first], time), 1e-9)
    return travel * float((last - first) / len(cut.events) / seconds)


def _known(
    model: Reconstructor,
    states: Sequence[VideoState],
    due: list[Due],
    where: Placement,
    causal: bool,
) -> _Known:
    events = states[due[0].stream].windows.waiting()
    zero = torch.zeros(1, dtype=events.dtype, device=where.device)
    blank = initial_state(model, where.canvas or events.size, zero).image
    pairs = [(item, item.home.tracked) for item in due if item.home.tracked]
    rows: list[_Known] = []
    if pairs:
        step = join([own.step for _, own in pairs])
        image = step.state.image
        if not causal:
            shares = [
                own.cut.passed(item.time, counts_events(own.cut, model)) for item, own in pairs
            ]
            future = join([item.home.future or no_future(own.step) for item, own in pairs])
            share = upload(torch.tensor(shares, dtype=torch.float64), where.device)
            image = smoothed(model, join([own.input for _, own in pairs]), step, future, share)
        found = _Known(image, join([own.unit for _, own in pairs]), step.mean_confidence())
        if len(pairs) == len(due):
            return found
        rows = split(found, [1] * len(pairs))
    nothing, tracked = _Known(blank, zero.view(1, 1, 1, 1), zero), iter(rows)
    return join([next(tracked) if item.home.tracked else nothing for item in due])

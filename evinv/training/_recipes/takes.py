"""Clips as the video filter trains on them: events, and the truth at marks a pixel or so apart."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from random import Random

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from evinv._tensors import pixel_grid
from evinv.imaging.grid import blur
from evinv.imaging.thresholds import balanced_thresholds, polarity_counts
from evinv.simulate import Simulation
from evinv.simulate.trajectory import flow_of
from evinv.training._recipes.clips import FIRST_VALIDATION_SEED, clip
from evinv.video.state import CELL
from evinv.video.windows import WindowRule

Take = dict[str, Tensor]
"""``events`` is ``(3, N)`` bytes: x, y and ON. The rest has a row for each mark: its event's
``index``, its ``time``, the ``truth`` in thresholds, and the ``travel`` of each cell until then.
``upright`` says that the scene has a sky."""

MARKS_PER_STEP = 3
_SHARES = {
    "shake": 22,
    "pan": 14,
    "two_speeds": 18,
    "bending": 16,
    "driving": 10,
    "plain": 10,
    "layers": 10,
    "saccades": 17,
}
_LONG_SHARES = {"shake": 40, "two_speeds": 15, "bending": 20, "plain": 25}
_FEWEST_STEPS, _MOST_STEPS = 8, 60


def draw_take(size: tuple[int, int], random: Random, photographs: Sequence[Tensor] = ()) -> Take:
    """A new clip, of any kind."""
    return _draw(size, random, photographs, _SHARES, 1)


def draw_long_take(
    size: tuple[int, int], random: Random, photographs: Sequence[Tensor] = ()
) -> Take:
    """One that lasts until a sensor's faults have added up, of a kind that stays in view."""
    return _draw(size, random, photographs, _LONG_SHARES, 3)


@torch.no_grad()
def _draw(
    size: tuple[int, int],
    random: Random,
    photographs: Sequence[Tensor],
    shares: dict[str, int],
    length: int,
) -> Take:
    kind = random.choices(list(shares), list(shares.values()))[0]
    if random.random() < 0.4:  # A small sensor must also show what a part of a large one does.
        photographs = [_close_up(photograph, random) for photograph in photographs]
    seed = random.randrange(FIRST_VALIDATION_SEED)
    simulation = clip(kind, seed, size, photographs, length=length).simulation
    events, rule, ends = simulation.events, WindowRule(is_step=True), [0]
    while len(ends) <= _MOST_STEPS * length and (
        count := rule.length(events.select(slice(ends[-1], -1)))
    ):
        ends.append(ends[-1] + count)
    if len(ends) <= _FEWEST_STEPS:
        return _draw(size, random, photographs, shares, length)
    places = np.arange((len(ends) - 1) * MARKS_PER_STEP + 1) / MARKS_PER_STEP
    index = torch.tensor(np.interp(places, range(len(ends)), ends)).long()
    time = events.t[index]
    truth = (simulation.brightness(time) + simulation.sensor.dark_level).log()
    truth = (truth - truth.mean()) * _events_per_unit(simulation, index, truth)
    travel = _velocity(simulation, (time[1:] + time[:-1]) / 2) * time.diff().view(-1, 1, 1, 1)
    return {
        "events": torch.stack([events.x, events.y, events.p > 0])[:, : ends[-1]].byte(),
        "index": index,
        "time": time,
        "truth": truth.half(),
        "travel": torch.cat([0 * travel[:1], travel.cumsum(0)]).float(),
        "upright": torch.tensor(kind == "driving"),
    }


def _close_up(photograph: Tensor, random: Random) -> Tensor:
    for dim in (1, 2):
        side = photograph.shape[dim]
        photograph = photograph.narrow(dim, random.randrange(side - side // 3), side // 3)
    return photograph


def _events_per_unit(simulation: Simulation, index: Tensor, truth: Tensor) -> Tensor:
    """Of log brightness. A pixel loses a part of every change, and no event tells how much."""
    events = simulation.events
    on, off = balanced_thresholds(*polarity_counts(events), 1.0)
    steps, pixels = torch.where(events.p > 0, on, -off), events.y * events.size[1] + events.x
    stride = 2 * MARKS_PER_STEP
    sums = [
        torch.bincount(pixels[first:stop].long(), steps[first:stop], truth[0].numel())
        for first, stop in itertools.pairwise(index[::stride].tolist())
    ]
    change = blur(truth[::stride].diff(dim=0), 1.5)
    return (blur(torch.stack(sums).view_as(change), 1.5) * change).sum() / change.square().sum()


def _velocity(simulation: Simulation, times: Tensor) -> Tensor:
    """``(T, 2, H / 4, W / 4)``: the mean over what each cell shows."""
    scene = simulation.scene
    labels = scene.labels(times, 0.1)
    x, y = avg_pool2d(pixel_grid(scene.size, times), CELL)[0]
    total = times.new_zeros(())
    for number, layer in enumerate(scene.layers):
        share = avg_pool2d((labels == number).double(), CELL)
        flow = flow_of(layer.motion, x, y, times.view(-1, 1, 1), scene.size)
        total = total + torch.where(share > 0, share * flow.nan_to_num(0, 0, 0), 0)
    return total

"""Thresholds, the clocks' offset and the frames' dark level, from how frames change with events.

Between two frames, ``log(value + dark)`` changes by ``on`` times the ON events less ``off`` times
the OFF events. That is a linear regression for each offset and dark level on a grid. Its sums add
over pairs of frames, so they can be gathered as a stream goes by. It runs on the host.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from evinv.errors import InputError
from evinv.events import Events
from evinv.frames.inputs import CameraFrame, Response, clipping
from evinv.imaging.colour import luma
from evinv.imaging.grid import blur
from evinv.imaging.noise import hot_pixel_mask

__all__ = ["calibrate"]

# In units of the range that is searched. They lie closer around zero, where most clocks are.
_OFFSETS = np.sinh(np.linspace(-3, 3, 41)) / np.sinh(3)
_DARKS = (0.003, 0.01, 0.03, 0.06, 0.12, 0.25)
_BLURS = (0.4, 0.6, 0.9, 1.3)
# Noise in the counts would shrink the thresholds, so pixels are pooled. The busiest cells are used.
_CELL, _MOST_CELLS, _FEWEST_CELLS = 3, 4000, 16
_ENOUGH_CELLS = 200  # To tell that frames and events do not belong together.
_INSTANTS = 8  # At which an exposure is sampled.
_RELATED, _SIGNIFICANT = 0.45, 5.0  # The least correlation, also in deviations of chance.
_STILL = 0.02  # Frames that change less than this, from black to white, show no motion.
_SEARCH = (0.02, 0.2)  # Seconds. Within these bounds, offsets of up to a frame period are sought.
_TIE = 0.01  # Holds the thresholds together where one polarity is too rare to tell its own.


@dataclass(frozen=True)
class Agreement:
    """Sums over pairs of frames.

    Attributes:
        search: Seconds, the unit of the grid of offsets.
        duty: The share of the time between two frames for which one is exposed.
        gram, cross: ``(2, offsets, 2, 2)`` and ``(2, offsets, 2, darks)``: the products of the
            counts with themselves and with the frames' changes, for plain and unlagged counts.
        energy: ``(darks,)``: the squared changes.
        sharpness: ``(blurs, 2)``: the products of blurred sums with the change and with themselves.
        motion: The largest change of a pair, as a root mean square from black to white.
    """

    search: float
    duty: float
    gram: np.ndarray
    cross: np.ndarray
    energy: np.ndarray
    sharpness: np.ndarray
    cells: int
    motion: float

    def __add__(self, other: Agreement) -> Agreement:
        names = ("gram", "cross", "energy", "sharpness", "cells")
        sums = {name: getattr(self, name) + getattr(other, name) for name in names}
        return replace(self, **sums, motion=max(self.motion, other.motion))

    def fit(self) -> tuple[Response | None, float]:
        """The response, unless events fail to explain the frames, and the signed correlation."""
        size = np.trace(self.gram, axis1=2, axis2=3)[..., None, None]
        ridge = _TIE * size * np.array([[1, -1], [-1, 1]]) / 2 + (1e-6 * size + 1e-9) * np.eye(2)
        steps = np.linalg.solve(self.gram + ridge, self.cross)
        explained = (steps * self.cross).sum(2) / (self.energy + 1e-12)
        signed = np.sqrt(explained.clip(0)) * np.sign(steps.sum(2))
        place, dark = np.unravel_index(signed[0].argmax(), signed[0].shape)
        best, worst = float(signed[0].max()), float(signed[0].min())
        if best < max(_RELATED, _SIGNIFICANT / max(self.cells, 1) ** 0.5, -worst):
            return None, worst if -worst > max(best, _RELATED) else best
        delay, offset = (_peak(curve) * self.search for curve in signed[:, :, dark])
        on, off = np.maximum(steps[0, place, :, dark], steps[0, place, :, dark].max() / 30).tolist()
        matched = self.sharpness[:, 0] / np.sqrt(self.sharpness[:, 1] + 1e-12)
        sigma = _BLURS[int(matched.argmax())]
        # Blurred frames show shading alone, which trails further than edges do.
        lag = (delay - offset) * (1 - 0.75 * self.duty)
        return Response(on, off, offset, lag, _DARKS[dark], sigma, best), best


@dataclass(frozen=True)
class History:
    """The estimate as it grows, so that an image can use what was known at its time."""

    total: Agreement | None = None
    estimates: tuple[tuple[float, Response | None], ...] = ()

    def extended(self, time: float, pair: Agreement | None) -> History:
        if pair is None:
            return self
        total = pair if self.total is None else self.total + pair
        return History(total, (*self.estimates, (time, total.fit()[0])))

    def at(self, time: float) -> Response | None:
        return next((found for known, found in self.estimates[::-1] if known <= time), None)

    def complaint(self) -> str | None:
        """What is wrong, if the frames change, and not as the events say."""
        if (total := self.total) is None or total.motion < _STILL or total.cells < _ENOUGH_CELLS:
            return None
        found, correlation = total.fit()
        if found is not None:
            return None
        advice = (
            "they darken where the events brighten, so try --invert-polarity"
            if correlation < -_RELATED
            else "they must show the same view, the same way up, and the two clocks must agree "
            f"to within {total.search:.3g} s"
        )
        return f"the frames do not correlate with the events ({correlation:.2f}): {advice}"


def calibrate(events: Events, frames: Sequence[CameraFrame]) -> Response:
    """Estimate a camera's :class:`Response` from one packet and two or more frames within it.

    The offset is sought up to a frame period either way, but from 20 ms to 200 ms at most.
    """
    if events.t.ndim != 1 or len(frames) < 2:
        raise InputError("calibrating takes a single packet of events, and two frames or more")
    frames = sorted(frames, key=lambda frame: float(frame.time))
    search = search_range(float(np.median(np.diff([float(frame.time) for frame in frames]))))
    history = History()
    for first, second in itertools.pairwise(frames):
        history = history.extended(0.0, compare(first, second, events, search))
    if (found := history.at(0.0)) is None:
        raise InputError(history.complaint() or "the frames differ too little to calibrate on")
    return found


def search_range(period: float) -> float:
    """The largest offset that is sought, for frames so many seconds apart."""
    return min(max(period, _SEARCH[0]), _SEARCH[1])


def needed_span(first: CameraFrame, second: CameraFrame, search: float) -> tuple[float, float]:
    """The times of the events that :func:`compare` looks at."""
    start = float(first.time) - float(first.exposure) / 2
    return start - search, float(second.time) + float(second.exposure) / 2 + search


@torch.no_grad()
def compare(first: CameraFrame, second: CameraFrame, events: Events, search: float) -> Agreement:
    """The sums for one pair of frames."""
    for frame in (first, second):
        frame.check(events.size)
        frame.check_values()
    start, end = needed_span(first, second, search)
    events = events.to("cpu", torch.float32).detach()
    events = events.select((events.t >= start) & (events.t < end) & events.mask)
    events = events.select(~hot_pixel_mask(events)[0])
    images = [frame.image.reshape(-1, *events.size).float().cpu() for frame in (first, second)]
    grey = torch.stack([luma(image).clamp(min=0) for image in images])
    clipped = torch.stack([clipping(image) for image in images]).amax((0, 1))
    changes = (grey + torch.tensor(_DARKS).view(1, -1, 1, 1)).log().diff(dim=0)[0]
    instants = _instants(first, second)

    pixel, cell = _places(events)
    between = (events.t > float(first.time)) & (events.t <= float(second.time))
    chosen = _busiest(cell[between], clipped)
    cells = _pooled(changes).shape[1]
    number = torch.full((cells,), -1).index_copy_(0, chosen, torch.arange(len(chosen)))[cell]
    kept = number >= 0
    grid = instants + torch.from_numpy(_OFFSETS * search).view(-1, 1, 1)
    x = _centred(_counts(events.select(kept), pixel[kept], number[kept], len(chosen), grid))
    y = _centred(_pooled(changes)[:, chosen])
    moved = _pooled(grey.diff(dim=0)[0])[0]
    period = float(second.time) - float(first.time)
    pair = Agreement(
        search,
        duty=min(float(first.exposure) / max(period, 1e-9), 1.0),
        gram=x @ x.swapaxes(2, 3),
        cross=x @ y.T,
        energy=(y * y).sum(1),
        sharpness=np.zeros((len(_BLURS), 2)),
        cells=len(chosen),
        motion=float((moved - moved.median()).square().topk(len(chosen) or 1).values.mean().sqrt()),
    )
    if (own := pair.fit()[0]) is None:
        return pair

    levels, dark = _levels(events, pixel, instants, own), _DARKS.index(own.dark)
    total = levels.mean(1).diff(dim=0)[None]
    sums = torch.cat([(blur(total, sigma) * (1 - clipped)).flatten(1) for sigma in _BLURS])
    sharpness = torch.stack([sums @ changes[dark].flatten(), sums.square().sum(1)], 1)
    if instants.shape[1] > 1:
        # A frame averages light, not its logarithm. The first fit tells by how much they differ.
        levels = blur(levels, own.blur)
        gap = _pooled((levels.logsumexp(1) - levels.mean(1)).diff(dim=0))[:, chosen]
        y = y - (pair.energy / pair.energy[dark])[:, None] * _centred(gap)
    return replace(pair, cross=x @ y.T, energy=(y * y).sum(1), sharpness=sharpness.double().numpy())


def _instants(*frames: CameraFrame) -> Tensor:
    """``(frames, instants)``: times that stand for each exposure."""
    count = _INSTANTS if any(float(frame.exposure) for frame in frames) else 1
    shares = (torch.arange(count, dtype=torch.float64) + 0.5) / count - 0.5
    return torch.stack([float(frame.time) + float(frame.exposure) * shares for frame in frames])


def _places(events: Events) -> tuple[Tensor, Tensor]:
    """Each event's pixel and cell, as flat indices."""
    height, width = events.size
    row, column = events.y.round().clamp(0, height - 1), events.x.round().clamp(0, width - 1)
    row, column = row.long(), column.long()
    return row * width + column, row // _CELL * -(-width // _CELL) + column // _CELL


def _pooled(planes: Tensor) -> Tensor:
    return avg_pool2d(planes, _CELL, ceil_mode=True, divisor_override=_CELL**2).flatten(1)


def _busiest(cell: Tensor, clipped: Tensor) -> Tensor:
    """The cells with the most events among those that neither frame has clipped."""
    usable = _pooled(clipped[None])[0] < 0.5 / _CELL**2
    activity = torch.bincount(cell, minlength=len(usable)) * usable
    chosen = activity.argsort(descending=True, stable=True)[:_MOST_CELLS]
    chosen = chosen[activity[chosen] > 0]
    return chosen if len(chosen) >= _FEWEST_CELLS else chosen[:0]


def _centred(values: Tensor) -> np.ndarray:
    """Without the mean over the cells, a change of the camera's gain does not matter."""
    return (values - values.mean(-1, keepdim=True)).double().numpy()


def _levels(events: Events, pixel: Tensor, instants: Tensor, response: Response) -> Tensor:
    """``(2, instants, H, W)``: the event sums up to each instant."""
    pixels = events.size[0] * events.size[1]
    ordered, place = (instants + response.delay).unique(return_inverse=True)
    index = torch.searchsorted(ordered, events.t.contiguous()) * pixels + pixel
    steps = torch.where(events.p > 0, response.on, -response.off)
    total = torch.zeros((len(ordered) + 1) * pixels).index_add_(0, index, steps)
    return total.view(-1, *events.size).cumsum_(0)[place]


def _counts(events: Events, pixel: Tensor, cell: Tensor, cells: int, grid: Tensor) -> Tensor:
    """``(2, offsets, 2, cells)``: plain and unlagged, ON and negated OFF events per pixel.

    ``grid`` is ``(offsets, 2, instants)``: the exposures between whose means they are counted.
    """
    instants, place = grid.unique(return_inverse=True)
    slot = torch.searchsorted(instants, events.t.contiguous())
    index = (2 * slot + (events.p < 0)) * cells + cell
    steps, found = events.p.float() / _CELL**2, []
    for weight in (steps, steps * _unlagging(events, pixel)):
        total = torch.zeros(2 * (len(instants) + 1) * cells).index_add_(0, index, weight)
        before = total.view(len(instants) + 1, 2, cells).cumsum_(0)
        found.append(before[place].mean(2).diff(dim=1).squeeze(1))
    return torch.stack(found)


def _unlagging(events: Events, pixel: Tensor) -> Tensor:
    """Weights under which a pixel's sum neither leads nor trails its light.

    While the light rises, it is half a threshold above the sum on average. So the first event
    after a turn counts half a step more, and the last before one half a step less.
    """
    order = events.t.argsort(stable=True)
    order = order[pixel[order].argsort(stable=True)]
    sign, same = events.p[order].float(), pixel[order].diff() == 0
    around = torch.zeros_like(sign)
    around[:-1] += sign[1:] * same
    around[1:] -= sign[:-1] * same
    return torch.empty_like(sign).index_copy_(0, order, 1 + sign * around / 4)


def _peak(curve: np.ndarray) -> float:
    """The offset at which a curve over the grid is highest, between its points."""
    top = int(curve.argmax())
    if top in (0, len(curve) - 1):
        return float(_OFFSETS[top])
    bend, slope, _ = np.polyfit(_OFFSETS[top - 1 : top + 2], curve[top - 1 : top + 2], 2)
    return float(-slope / (2 * bend) if bend < 0 else _OFFSETS[top])

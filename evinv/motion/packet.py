"""Events in the form that the motion estimators work on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from evinv._ops.crowding import crowding
from evinv._tensors import has_values
from evinv.events import Events
from evinv.motion._batch import repeat

# A few stragglers, this many deviations from the mean time, do not lengthen the window.
_LONGEST_HALF_WINDOW = 2.0
_SHORTEST_SPREAD = 1e-9
_GOLDEN, _LOTS = 40503, 1 << 16


@dataclass(frozen=True)
class Packet:
    """A batch of events whose time is expanded in orthonormal polynomials.

    A point's path is ``sum_k phase_k(t) * coefficient_k``. The first phase is the time with mean 0
    and variance 1; the second, if the motion may vary, is the parabola orthogonal to it. With
    these, one curvature matrix serves velocity and acceleration, and the two do not interact.
    """

    x: Tensor  # (B, N)
    y: Tensor  # (B, N)
    weight: Tensor  # (B, N), signed, at most 1 in size, 0 for padding
    phase: Tensor  # (B, order, N)
    landmarks: Tensor  # (B, 3, order): the phases at the start, the reference time and the end
    mean_time: Tensor  # (B,) seconds, float64
    spread: Tensor  # (B,) seconds, float64: the standard deviation of the times
    parabola: Tensor  # (B, 2), float64: the second phase is this times (first, first^2), shifted
    size: tuple[int, int]
    adaptive: bool  # Whether values may be read to skip work, which on a GPU means waiting for it.

    @property
    def order(self) -> int:
        return self.phase.shape[1]

    @property
    def length(self) -> Tensor:
        """``(B,)``: the window's duration in units of the first phase."""
        return self.landmarks[:, 2, 0] - self.landmarks[:, 0, 0]

    @property
    def columns(self) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The leading arguments of the operators in :mod:`evinv._ops.contrast`."""
        return self.x, self.y, self.weight, self.phase, self.landmarks

    def steady(self) -> Packet:
        """Without the second phase."""
        if self.order == 1:
            return self
        return replace(self, phase=self.phase[:, :1], landmarks=self.landmarks[..., :1])

    def thinned(self, most: int) -> Packet:
        """With weight on about ``most`` events of each packet, spread evenly over it."""
        count = self.x.shape[1]
        if count <= most:
            return self
        share = most / self.weight.abs().sign_().sum(1, keepdim=True)
        # The golden ratio's multiples fall evenly, whatever order a sensor reads its pixels in.
        lots = torch.arange(0, count * _GOLDEN, _GOLDEN, device=self.x.device) & (_LOTS - 1)
        return replace(self, weight=self.weight * (lots.to(share.dtype) - share * _LOTS).lt_(0))

    def _map(self, change: Callable[[Tensor], Tensor]) -> Packet:
        changed: dict[str, Any] = {
            k: change(v) for k, v in vars(self).items() if torch.is_tensor(v)
        }
        return replace(self, **changed)

    def repeated(self, times: int) -> Packet:
        """Each packet ``times`` times in a row."""
        return self._map(lambda column: repeat(column, times))

    def weighted(self, shares: Tensor) -> Packet:
        """A batch of ``B L``: each packet ``L`` times, weighted by ``shares`` ``(B, L, N)``."""
        copies = self.repeated(shares.shape[1])
        return replace(copies, weight=copies.weight * shares.flatten(0, 1))

    def among(self, wanted: Tensor) -> tuple[Tensor | slice, Packet] | None:
        """The rows that need work by ``wanted`` ``(B,)`` and their packets, or None for none.

        If values may not be read, these are all rows, and the caller discards the surplus.
        """
        if not self.adaptive:
            return slice(None), self
        rows = wanted.nonzero().squeeze(1)
        if len(rows) == len(wanted):
            return slice(None), self
        return (rows, self._map(lambda column: column[rows])) if len(rows) else None

    def rates(self, t_ref: Tensor) -> Tensor:
        """``(B, order, order)``: takes coefficients to velocity and acceleration at ``t_ref``."""
        per_second = 1 / self.spread
        if self.order == 1:
            return per_second[:, None, None]
        linear, square = self.parabola.unbind(1)
        slope = linear + 2 * square * (t_ref - self.mean_time) * per_second
        entries = [torch.ones_like(slope), slope, torch.zeros_like(slope), 2 * square * per_second]
        return (torch.stack(entries, 1) * per_second[:, None]).unflatten(1, (2, 2))


def make_packet(events: Events, time_varying: bool = False, adaptive: bool = True) -> Packet:
    """Normalise a batch's times and weights, and mute its hot pixels."""
    height, width = events.size
    # Times are taken from the window's middle, so that an epoch clock costs no precision.
    origin = events.reference_time().unsqueeze(1)
    columns = [events.t - origin, events.x, events.y, events.signed_weight]
    if events.valid is not None:
        columns = [torch.where(events.valid, column, 0) for column in columns]
    if events.t.shape[1] == 0:
        columns = [pad(column, (0, 1)) for column in columns]
    dtype = torch.float64 if events.dtype == torch.float64 else torch.float32
    t, x, y, weight = (column.detach().to(dtype) for column in columns)
    # The kernels index by these, so they must be on the sensor even if nobody checked them.
    x, y = (v.nan_to_num().clamp_(0, n - 1).contiguous() for v, n in ((x, width), (y, height)))
    if events.weight is not None:
        weight = weight / weight.abs().amax(1, keepdim=True).clamp(min=1e-30)
    weight = _mute_hot_pixels(x, y, weight, events.size)

    mass = weight.abs()
    total = mass.sum(1, keepdim=True).clamp_(min=1e-30)

    def mean(values: Tensor) -> Tensor:
        return (mass * values).sum(1, keepdim=True) / total

    centre = mean(t)
    time = (t - centre).mul_(mass.sign())
    spread = mean(time * time).sqrt_()
    # Events of one instant say nothing of motion.
    lasting = spread > _SHORTEST_SPREAD + 1e-6 * centre.abs()
    spread = torch.where(lasting, spread, 1)
    time.div_(spread)
    ends = torch.cat([time.amin(1, True), torch.zeros_like(spread), time.amax(1, True)], 1)
    ends = ends.clamp(-_LONGEST_HALF_WINDOW, _LONGEST_HALF_WINDOW)
    phases, landmarks = [time], [ends]
    parabola = spread.new_zeros(len(t), 2)
    if time_varying:
        square = time * time
        skew = mean(square * time)
        gain = (mean(square * square) - skew * skew - 1).clamp(min=0.05).rsqrt()
        phases.append((square - skew * time - 1) * gain)
        landmarks.append((ends * ends - skew * ends - 1) * gain)
        parabola = torch.cat([-skew * gain, gain], 1)
    return Packet(
        x=x,
        y=y,
        weight=weight.mul_(lasting),
        phase=torch.stack(phases, 1),
        landmarks=torch.stack(landmarks, 2),
        mean_time=(origin + centre).squeeze(1),
        spread=spread.squeeze(1).double(),
        parabola=parabola.double(),
        size=events.size,
        adaptive=adaptive and has_values(x),
    )


def _mute_hot_pixels(x: Tensor, y: Tensor, weight: Tensor, size: tuple[int, int]) -> Tensor:
    """The weights, lowered where a pixel fires far more than its eight neighbours together.

    Such a pixel is perfectly sharp at zero flow, and would outvote the scene. An edge, however
    thin, also fires the pixels along it.
    """
    own, around = crowding(x, y, weight, *size)
    return weight * ((around / 2 + 2) / own).clamp(max=1)

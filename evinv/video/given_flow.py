"""The user's flow, which is stated at some times, as the motion of any window."""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from evinv._tensors import upload
from evinv.motion import Motion

_SAMPLES = 64  # Of a window's time.


@dataclass(frozen=True)
class GivenFlow:
    """``(2, H, W)`` fields in pixels per second: linear between their times, and held beyond."""

    times: tuple[float, ...] = ()
    fields: tuple[Tensor, ...] = ()

    def extended(self, times: Sequence[float], flow: Tensor) -> GivenFlow:
        """With copies of later ``(T, 2, H, W)`` fields. At a repeated time, the first one holds."""
        known = dict(zip(self.times, self.fields, strict=True))
        for time, field in zip(times, flow.unbind(), strict=True):
            known.setdefault(time, field.clone())
        return GivenFlow(tuple(known), tuple(known.values()))

    def since(self, time: float) -> GivenFlow:
        """Without what no window from this time on needs."""
        first = max(bisect.bisect_right(self.times, time) - 1, 0)
        return GivenFlow(self.times[first:], self.fields[first:])

    def over(self, start: float, end: float) -> Motion:
        """The steady acceleration that fits a stretch best, as a batch of one."""
        near = self.since(start)
        count = min(bisect.bisect_left(near.times, end) + 1, len(near.times))
        fields, middle = torch.stack(near.fields[:count]), (start + end) / 2
        offsets = ((np.arange(_SAMPLES) + 0.5) / _SAMPLES - 0.5) * (end - start)
        knots = np.subtract(near.times[:count], middle)
        shares = np.stack([np.interp(offsets, knots, row) for row in np.eye(count)])
        rates = shares @ offsets / max(float(offsets @ offsets), 1e-18)
        table = torch.tensor(np.stack([shares.mean(1), rates]), dtype=fields.dtype)
        # A matrix product could be rounded to TF32.
        both = (upload(table, fields.device)[:, :, None, None, None] * fields).sum(1)
        t_ref = fields.new_full((1,), middle, dtype=torch.float64)
        return Motion(both[:1], fields.new_ones(1), t_ref, both[1:])

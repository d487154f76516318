"""The user's flow, which is stated at some times, as that of any step."""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from evinv._tensors import upload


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
        """Without what no step from this time on needs."""
        first = max(bisect.bisect_right(self.times, time) - 1, 0)
        return GivenFlow(self.times[first:], self.fields[first:])

    def over(self, start: float, end: float) -> Tensor:
        """The mean over a stretch."""
        near = self.since(start)
        count = min(bisect.bisect_left(near.times, end) + 1, len(near.times))
        fields, knots = torch.stack(near.fields[:count]), np.subtract(near.times[:count], start)
        edges = np.clip([0, *knots, end - start], 0, end - start)
        middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges) + 1e-15
        shares = [
            np.average(np.interp(middles, knots, row), weights=widths) for row in np.eye(count)
        ]
        # A matrix product could be rounded to TF32.
        table = upload(torch.tensor(shares, dtype=fields.dtype), fields.device)
        return (table.view(-1, 1, 1, 1) * fields).sum(0)

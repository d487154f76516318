"""Flow from a gyroscope, for a camera that mostly turns."""

from __future__ import annotations

import itertools
import warnings
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from evinv._tensors import check_finite, check_shape, full_precision, has_values
from evinv.errors import EvinvWarning, InputError
from evinv.events import Events
from evinv.motion.estimator import estimate_motion
from evinv.motion.models import GLOBAL_MODELS, model_bases
from evinv.motion.result import Motion
from evinv.motion.tiles import TileGrid

if TYPE_CHECKING:
    from evinv.io import Recording

_INSTANTS = 33
# The gyroscope is not trusted further than this many seconds from a sample.
_LONGEST_GAP = 0.05
_ALIGNMENT_WINDOWS = 12

# In pixels over the window: travel that has no reliable direction, and misfit that blurs.
_STALL, _HARMFUL_MISFIT = 0.3, 0.7


def _describes_motion(travel: Tensor, error: Tensor) -> Tensor:
    """In [0, 1]: high for clear travel with a small error, both in pixels over the window."""
    moving = travel**2 / (travel**2 + _STALL**2 + (3 * error) ** 2)
    return moving / (1 + (error / _HARMFUL_MISFIT) ** 2)


class GyroscopeMotion(nn.Module):
    """The flow and acceleration that measured rotation causes through each packet's lens.

    Args:
        t: ``(N,)`` ascending seconds on the events' clock.
        angular_velocity: ``(N, 3)`` in rad/s.
        axes: ``(3, 3)``: takes the gyroscope's axes to the camera's, which are x right, y down
            and z forward. By default they are the same.
    """

    nanoseconds: Tensor
    rates: Tensor

    def __init__(self, t: Tensor, angular_velocity: Tensor, axes: Tensor | None = None) -> None:
        super().__init__()
        t = torch.as_tensor(t, dtype=torch.float64)
        rates = torch.as_tensor(angular_velocity, dtype=torch.float64, device=t.device)
        check_shape("the gyroscope's times", t, "N")
        check_shape("angular_velocity", rates, len(t), 3)
        check_finite("the gyroscope's times", t)
        check_finite("angular_velocity", rates)
        if len(t) < 2 or (has_values(t) and bool((t.diff() < 0).any())):
            raise InputError("a gyroscope needs two or more samples, in order of time")
        if axes is not None:
            axes = torch.as_tensor(axes, dtype=rates.dtype, device=rates.device)
            check_shape("axes", axes, 3, 3)
            rates = rates @ axes.T
        # Integers, because Module.float() would round an epoch clock to minutes.
        self.register_buffer("nanoseconds", (t * 1e9).round().long(), persistent=False)
        self.register_buffer("rates", rates, persistent=False)

    @classmethod
    def from_recording(cls, recording: Recording, axes: Tensor | None = None) -> GyroscopeMotion:
        """A recording's gyroscope. Unless given, its axes are found by :func:`find_axes`."""
        imu = recording.imu
        if imu is None or len(imu.t) < 2:
            raise InputError(f"{recording.path} holds no gyroscope data")
        if recording.camera is None:
            raise InputError(f"a gyroscope needs a calibration, and {recording.path} has none")
        if imu.t.max() < recording.t_first or imu.t.min() > recording.t_last:
            raise InputError(f"the gyroscope and the events of {recording.path} share no time")
        t, order = torch.tensor(imu.t).sort(stable=True)
        rates = torch.tensor(imu.gyroscope)[order]
        if axes is None:
            count = recording.size[0] * recording.size[1] // 2
            firsts = torch.linspace(0, max(len(recording) - count, 0), _ALIGNMENT_WINDOWS).long()
            # Two lengths, so that some windows hold a few pixels of travel whatever the contrast.
            spans = zip(firsts.unique().tolist(), itertools.cycle((3 * count, count)))
            windows = [recording.read_count(first, first + length) for first, length in spans]
            axes = cls(t, rates).find_axes(Events.stack(windows))
        return cls(t, rates, axes)

    def find_axes(self, events: Events) -> Tensor:
        """``(3, 3)``: the order and signs of axes that best match the rotation in these packets.

        Makers mount the sensor in different ways, and files do not say how.
        """
        seen, felt = estimate_motion(events, model="rotation"), self(events)
        assert seen.angular_velocity is not None
        assert felt.angular_velocity is not None
        trust = (seen.confidence * felt.confidence).unsqueeze(1)
        seen_rates, felt_rates = seen.angular_velocity * trust, felt.angular_velocity * trust
        identity = torch.eye(3).to(seen_rates)
        candidates = torch.stack(
            [
                identity[list(order)] * identity.new_tensor(signs)
                for order in itertools.permutations(range(3))
                for signs in itertools.product((1, -1), repeat=3)
            ]
        )
        errors = (felt_rates @ candidates.mT - seen_rates).square().sum((1, 2))
        # An axis that hardly turned tells nothing, and is best left as it is.
        errors[0] *= 0.8
        if not errors.min() < 0.25 * seen_rates.square().sum():
            message = "the gyroscope does not match the rotation in the events, along any axes"
            warnings.warn(message, EvinvWarning, stacklevel=2)
            return identity
        return candidates[errors.argmin()]

    def _sample(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """Rates ``(B, T, 3)`` at ``times`` ``(B, T)``, and whether a sample is near each."""
        clock, wanted = self.nanoseconds.to(times.device), (times * 1e9).round().long()
        after = torch.searchsorted(clock, wanted).clamp(1, len(clock) - 1)
        since, until = ((wanted - clock[after - 1]).double(), (clock[after] - wanted).double())
        share = (since / (since + until).clamp(min=1)).clamp(0, 1).unsqueeze(2)
        rates = self.rates.to(times.device)
        near = torch.minimum(since.abs(), until.abs()) < _LONGEST_GAP * 1e9
        return rates[after - 1].double().lerp(rates[after].double(), share), near

    def forward(self, events: Events, t_ref: Tensor | float | None = None) -> Motion:
        """The steady acceleration that best follows the measured turn through each window."""
        events = events.batched()
        if None in events.cameras:
            raise InputError("a gyroscope needs a calibration: give the events a camera")
        t_ref = events.reference_time(t_ref)
        start, end = (time.unsqueeze(1) for time in events.window())
        half = ((end - start) / 2).clamp(min=1e-6)
        phase = torch.linspace(-1, 1, _INSTANTS, dtype=torch.float64, device=events.device)
        with full_precision(events.x):
            rates, near = self._sample(start + half * (phase + 1))
            # Fitting a parabola to the angle is fitting a line to the rate, with these weights.
            bell = 1 - phase * phase
            mean = (bell / bell.sum()) @ rates
            trend = (bell * phase / (bell * phase * phase).sum()) @ rates
            missed = (rates - mean[:, None] - trend[:, None] * phase[:, None]).cumsum(1)
            change = trend / half
            rate = mean + change * (t_ref.unsqueeze(1) - start - half)

            grid = TileGrid(events.size, max(4, TileGrid.for_sensor(events.size).spacing // 2))
            bases = model_bases(grid, events.cameras, rate)
            turns = bases[:, GLOBAL_MODELS.index("rotation"), :3].flatten(2)
            nodes = (torch.stack([rate, change], 1) @ turns).view(-1, 4, *grid.shape)
            flow, acceleration = grid.at_pixels(nodes.to(events.dtype)).split(2, 1)

            pixels = (2 * turns.square().mean(2)).sqrt() * 2 * half  # per rad/s, over the window
            travel = (mean * pixels).norm(dim=1)
            error = (missed.std(1) * pixels).norm(dim=1) / (_INSTANTS - 1)
            trust = _describes_motion(travel, error) * near.all(1)
        return Motion(flow, trust.to(events.dtype), t_ref, acceleration, rate.to(events.dtype))

"""The pixel circuit that turns brightness into events, with the faults of a real one."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from evinv.errors import InputError
from evinv.imaging.colour import luma
from evinv.settings import BAYER_PATTERNS

# How much slower than at full brightness the photoreceptor can get in the dark.
_SLOWEST = 10.0
_BURST_LENGTH = 0.05  # Of the time between two bursts.

Columns = tuple[Tensor, Tensor, Tensor]
"""Times (float64), flat pixel indices and polarities (bool) of some events."""


@dataclass(frozen=True)
class Sensor:
    """An event camera. The defaults are an ideal one; :meth:`realistic` has every fault.

    Args:
        threshold_on, threshold_off: The rise and the fall of log brightness that fire an event.
        mismatch: The spread of the thresholds between pixels, as a standard deviation of the log.
        threshold_noise: Their spread from one event to the next, as a fraction of the threshold.
        refractory_period: Seconds after an event in which a pixel is blind. That change is lost.
        time_constant: The photoreceptor's lag in seconds at brightness 1. It grows in the dark.
        jitter: The standard deviation of the timestamps' error, in seconds.
        dark_level: Brightness added before the logarithm, which flattens the shadows.
        noise_rate: Background events per pixel and second.
        hot_pixels: The fraction of pixels that fire on their own, each with one polarity.
        hot_pixel_rate: Their mean events per second.
        bayer: The colour filter: "RGGB", "BGGR", "GRBG" or "GBRG", from the top left by rows.
        noise_on_share: The share of background events that are ON. Leaking pixels raise it.
        shot_noise: The deviation of log brightness at brightness 1. It grows in the dark.
        flicker, flicker_frequency: The lamp's amplitude in log brightness, and its hertz.
        readout_period: Seconds between two reads of a row. Its events in between share one time.
        burst_rate, burst_share: Bursts of false events per second, as when a frame is read out,
            and the share of the pixels that fire in each.
        gap_period, gap_share: Every so many seconds, the events of this share of them are lost.
    """

    threshold_on: float = 0.2
    threshold_off: float = 0.2
    mismatch: float = 0.0
    threshold_noise: float = 0.0
    refractory_period: float = 0.0
    time_constant: float = 0.0
    jitter: float = 0.0
    dark_level: float = 0.0
    noise_rate: float = 0.0
    hot_pixels: float = 0.0
    hot_pixel_rate: float = 500.0
    bayer: str | None = None
    noise_on_share: float = 0.5
    shot_noise: float = 0.0
    flicker: float = 0.0
    flicker_frequency: float = 100.0
    readout_period: float = 0.0
    burst_rate: float = 0.0
    burst_share: float = 0.1
    gap_period: float = 0.1
    gap_share: float = 0.0

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self) if field.name != "bayer"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"{name} must be finite and not negative: {getattr(self, name)}")
        if min(self.threshold_on, self.threshold_off) < 1e-3:
            raise InputError("threshold_on and threshold_off must be at least 0.001")
        for name in ("hot_pixels", "noise_on_share", "burst_share", "gap_share"):
            if getattr(self, name) > 1:
                raise InputError(f"{name} is a fraction, not {getattr(self, name)}")
        if self.gap_share and not self.gap_period:
            raise InputError("gap_period must be positive if there are gaps")
        if self.bayer not in (None, *BAYER_PATTERNS):
            raise InputError(f"bayer must be one of {BAYER_PATTERNS}, not {self.bayer!r}")

    @staticmethod
    def realistic(bayer: str | None = None) -> Sensor:
        """A sensor with moderate amounts of every fault, and about 44% ON events."""
        return Sensor(
            threshold_on=0.225,
            threshold_off=0.175,
            mismatch=0.1,
            threshold_noise=0.1,
            refractory_period=2e-4,
            time_constant=1e-4,
            jitter=1e-4,
            dark_level=0.005,
            noise_rate=0.5,
            hot_pixels=5e-4,
            bayer=bayer,
        )

    def receive(self, frames: Tensor) -> Tensor:
        """The brightness ``(T, H W)`` that reaches each photodiode, from ``(T, C, H, W)``."""
        if frames.shape[1] == 1 or self.bayer is None:
            light = luma(frames)
        else:
            light = torch.empty_like(frames[:, 0])
            for index, colour in enumerate(self.bayer):
                row, column = divmod(index, 2)
                light[:, row::2, column::2] = frames[:, "RGB".index(colour), row::2, column::2]
        return light.flatten(1) + self.dark_level


class PixelArray:
    """The state of every pixel, advanced from one rendered frame to the next.

    Log brightness is taken as linear in between, which gives each event its own time.
    """

    def __init__(self, sensor: Sensor, light: Tensor, t: float, generator: torch.Generator) -> None:
        self.sensor, self.t, self.generator = sensor, t, generator
        self.level = self._lit(light, t)
        self.rise = sensor.threshold_on * (sensor.mismatch * self._normal(len(light))).exp()
        self.fall = sensor.threshold_off * (sensor.mismatch * self._normal(len(light))).exp()
        # A camera that has been running has its pixels anywhere between their two thresholds.
        phase = (self._uniform(len(light)) - self._uniform(len(light))).to(light.dtype)
        self.reference = self.level - phase * torch.where(phase > 0, self.rise, self.fall)
        # Seconds from `t` to the end of each refractory period. Negative for a pixel that is awake.
        self.wakes_in = torch.full_like(light, -1)

    def advance(self, light: Tensor, t: float) -> list[Columns]:
        """The events fired on the way to the brightness ``(H W,)`` at time ``t``."""
        step = t - self.t
        change = self._lit(light, t) - self.level
        if self.sensor.shot_noise:
            change = change + self.sensor.shot_noise * self._normal(len(light)) * light.rsqrt()
        if self.sensor.time_constant:
            lag = self.sensor.time_constant * light.reciprocal().clamp(max=_SLOWEST)
            change = change * step / (step + lag)
        reached = self.level + change
        asleep = self.wakes_in > step
        self._wake(((self.wakes_in >= 0) & ~asleep).nonzero().squeeze(1), change, step)
        moved = reached - self.reference
        pixels = (((moved >= self.rise) | (moved <= -self.fall)) & ~asleep).nonzero().squeeze(1)
        fired = []
        while len(pixels):
            reference, slope = self.reference.take(pixels), change.take(pixels)
            on = reached.take(pixels) > reference
            goal = reference + torch.where(on, self.rise.take(pixels), -self.fall.take(pixels))
            delay = ((goal - self.level.take(pixels)) / slope).nan_to_num().clamp(0, 1) * step
            delay = delay.maximum(self.wakes_in.take(pixels))
            fired.append((self.t + delay.double(), pixels, on))
            wakes_in = delay + self.sensor.refractory_period
            self.wakes_in.index_copy_(0, pixels, wakes_in)
            pixels = pixels.masked_select(wakes_in <= step)
            moved = reached.take(pixels) - self._wake(pixels, change, step)
            again = (moved >= self.rise.take(pixels)) | (moved <= -self.fall.take(pixels))
            pixels = pixels.masked_select(again)
        self.wakes_in = (self.wakes_in - step).masked_fill_(self.wakes_in <= step, -1)
        self.level, self.t = reached, t
        return fired

    def _lit(self, light: Tensor, t: float) -> Tensor:
        """Log brightness under the flickering lamp."""
        lamp = self.sensor.flicker * math.sin(math.tau * self.sensor.flicker_frequency * t)
        return light.log() + lamp if lamp else light.log()

    def _wake(self, pixels: Tensor, change: Tensor, step: float) -> Tensor:
        """At the end of its refractory period a pixel memorises the brightness of that moment."""
        level = self.level.take(pixels) + change.take(pixels) * (self.wakes_in.take(pixels) / step)
        if self.sensor.threshold_noise:
            error = (self.sensor.threshold_noise * self._normal(len(pixels))).clamp(-0.8, 0.8)
            level = level + error * self.rise.take(pixels).minimum(self.fall.take(pixels))
        self.reference.index_copy_(0, pixels, level)
        return level

    def spurious(self, start: float, end: float) -> Columns:
        """Background noise and hot pixels between two times."""
        count = len(self.level)
        hot = self._uniform(count).argsort()[: round(self.sensor.hot_pixels * count)]
        rate = torch.full_like(self.level, self.sensor.noise_rate)
        rate[hot] = (self.sensor.hot_pixel_rate * (0.5 + self._uniform(len(hot)))).to(rate.dtype)
        on_share = torch.full_like(rate, self.sensor.noise_on_share)
        on_share[hot] = (self._uniform(len(hot)) < 0.7).to(rate.dtype)
        counts = torch.poisson(rate.cpu() * (end - start), self.generator)
        pixels = torch.repeat_interleave(counts.long()).to(rate.device)
        t = start + (end - start) * self._uniform(len(pixels))
        return t, pixels, self._uniform(len(pixels)) < on_share[pixels]

    def bursts(self, start: float, end: float) -> list[Columns]:
        """False events that sweep down the rows in a moment."""
        sensor, count, fired = self.sensor, len(self.level), []
        if not sensor.burst_rate:
            return []
        first = start + float(self._uniform(1)) / sensor.burst_rate
        for index in range(math.ceil((end - first) * sensor.burst_rate)):
            pixels = (self._uniform(count) < sensor.burst_share).nonzero().squeeze(1)
            t = first + (index + _BURST_LENGTH * pixels.double() / count) / sensor.burst_rate
            fired.append((t, pixels, self._uniform(len(pixels)) < sensor.noise_on_share))
        return fired

    def stamp(self, t: Tensor, row_share: Tensor) -> Tensor:
        """The times reported for events at ``t``, in rows that lie so far down the sensor."""
        if self.sensor.jitter:
            t = t + self.sensor.jitter * self._normal(len(t))
        if period := self.sensor.readout_period:
            t = ((t / period - row_share).round() + row_share) * period
        return t

    def is_delivered(self, t: Tensor) -> Tensor:
        """Whether events of these times fall outside the gaps."""
        return (t / self.sensor.gap_period + self._uniform(1)) % 1 >= self.sensor.gap_share

    # Numbers are drawn on the CPU, so that a seed means the same on every device.
    def _normal(self, count: int) -> Tensor:
        return torch.randn(count, generator=self.generator).to(self.level)

    def _uniform(self, count: int) -> Tensor:
        numbers = torch.rand(count, generator=self.generator, dtype=torch.float64)
        return numbers.to(self.level.device)

"""Bring a block of stored events to seconds, and find the events that cannot be kept."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from evinv.io.source import TICKS_PER_SECOND, Block, Source

# A timestamp this far from its neighbours is not jitter.
_LARGE_JUMP_SECONDS = 1.0
# A shorter step back is a late packet at most.
_SMALLEST_JUMP_SECONDS = 2.5e-4
# How long a silence around the wrap of a counter may last, as a share of its period.
_WRAP_TOLERANCE = 1 / 16


class Clock(NamedTuple):
    """What the blocks before this one did to the time base."""

    last_stamp: float | None = None
    wraps: int = 0


@dataclass
class Damage:
    """Counts of what was repaired or dropped."""

    outside: int = 0
    stray: int = 0
    unordered: int = 0
    wraps: int = 0
    # The times before and after each jump back of the clock, by the event that follows it.
    jumps: dict[int, tuple[float, float]] = field(default_factory=dict)

    def report_jumps(self, source: Source) -> None:
        if self.jumps:
            source.note(
                f"{self.largest_jump()}, so two stretches of time are laid over each other; "
                "split the file there, unless its parts are only stored out of order",
                warn=True,
            )

    def largest_jump(self) -> str:
        row = max(self.jumps, key=lambda row: self.jumps[row][0] - self.jumps[row][1])
        others = f", and at {len(self.jumps) - 1} more place(s)" if len(self.jumps) > 1 else ""
        return _spelled(row, *self.jumps[row]) + others

    def report(self, source: Source, size: tuple[int, int], where: str = "") -> None:
        messages = (
            (self.outside, f"dropped {{}} out-of-range event(s), outside {size[1]}x{size[0]}"),
            (self.stray, "dropped {} stray timestamp(s), far from those around"),
            (self.unordered, "sorted the events by time: {} were out of order"),
            (self.wraps, "unwrapped {} overflow(s) of a 32-bit timestamp"),
        )
        self.report_jumps(source)
        for count, message in messages:
            if count:
                source.note(message.format(count) + where, warn=True)


def to_seconds(source: Source, stamps: np.ndarray) -> np.ndarray:
    """Float64 seconds, rounded once, so that every format gives an instant the same value."""
    ticks = TICKS_PER_SECOND[source.time_unit]
    if stamps.dtype.kind == "f":
        stamps = stamps.astype(np.float64, copy=False)
    else:
        stamps = stamps.astype(np.int64, copy=False)
    if source.time_offset:
        stamps = stamps + source.time_offset
    if stamps.dtype.kind == "i" and stamps.size and stamps.flat[0] > 2**53:
        return stamps // ticks + stamps % ticks / ticks
    return stamps / ticks


def unwrapped_seconds(source: Source, stamps: np.ndarray) -> np.ndarray:
    """The times of frames or IMU samples that share the events' counter."""
    return to_seconds(source, _unwrap(source, stamps, Clock(), Damage())[0])


def repair(
    source: Source, block: Block, first_row: int, clock: Clock, damage: Damage
) -> tuple[Block, Clock]:
    """The block in seconds, with float32 coordinates and boolean polarity.

    An event whose time cannot be trusted keeps its place, with a neighbour's time and x = NaN.
    """
    with np.errstate(all="ignore"):
        x, y = (np.ascontiguousarray(column, np.float32) for column in (block.x, block.y))
        polarity = _polarity(source, block.p, first_row)
        if source.options.invert_polarity:
            polarity = ~polarity
        if not len(x):
            return Block(np.empty(0), x, y, polarity), clock
        stamps, clock = _unwrap(source, block.t, clock, damage)
        t = to_seconds(source, stamps)
        if not (is_sorted(t) and np.isfinite(t[[0, -1]]).all()):
            stray = _strays(t)
            if stray.all():
                raise source.error(f"event {first_row} and those after it have no finite time")
            if stray.any():
                damage.stray += int(stray.sum())
                x = np.where(stray, np.float32("nan"), x)
                trusted = np.where(stray, stray.argmin(), np.arange(len(t)))
                t = t[np.maximum.accumulate(trusted)]
            find_jumps(source, t, first_row, damage)
            damage.unordered += int((t < np.maximum.accumulate(t)).sum())
    return Block(t, x, y, polarity), clock


def is_sorted(t: np.ndarray) -> bool:
    return bool((t[1:] >= t[:-1]).all())


def within(block: Block, size: tuple[int, int]) -> Block:
    """The events that lie on the sensor."""
    x, y = block.x, block.y
    if not len(x) or (x.min() >= 0 and y.min() >= 0 and x.max() < size[1] and y.max() < size[0]):
        return block
    # Rectified coordinates may lie a fraction of a pixel before the first centre.
    return block.take((x > -1) & (y > -1) & (x < size[1]) & (y < size[0]))


def _polarity(source: Source, stored: np.ndarray, first_row: int) -> np.ndarray:
    if stored.dtype != bool:
        # An unsigned -1 reads as the type's largest value.
        if stored.dtype.kind == "u" and (stored == 1).any():
            stored = stored.astype(f"i{stored.dtype.itemsize}")
        unknown = (stored != 0) & (np.abs(stored) != 1)
        if unknown.any():
            row = int(unknown.argmax())
            raise source.error(
                f"event {first_row + row} has polarity {stored[row]}, which is none of "
                "0, 1 and -1; if the columns are in another order, give --columns"
            )
        return stored > 0
    return stored


def _unwrap(
    source: Source, stamps: np.ndarray, clock: Clock, damage: Damage
) -> tuple[np.ndarray, Clock]:
    """Undo overflows of a 32-bit counter of microseconds, whatever unit it was saved in."""
    period = 2**32 * TICKS_PER_SECOND[source.time_unit] / 1e6
    previous = float(stamps[0]) if clock.last_stamp is None else clock.last_stamp
    last, wraps = float(stamps[-1]), clock.wraps
    turns: np.ndarray | int = wraps
    if max(float(stamps.max()), previous) - min(float(stamps.min()), previous) > period / 2:
        steps = np.diff(stamps.astype(np.float64), prepend=previous) / period
        changes = np.zeros(len(stamps), np.int64)
        for row in np.flatnonzero(np.abs(np.abs(steps) - 1) < _WRAP_TOLERANCE):
            # A step forward by one period is a late event from before the wrap.
            changes[row] = 1 if steps[row] < 0 else -min(wraps, 1)
            wraps += int(changes[row])
        turns = clock.wraps + np.cumsum(changes)
        damage.wraps += wraps - clock.wraps
    if np.any(turns):
        whole = stamps.dtype.kind != "f" and period.is_integer()
        wide = stamps.astype(np.int64 if whole else np.float64)
        stamps = wide + turns * (int(period) if whole else period)
    return stamps, Clock(last, wraps)


def _strays(t: np.ndarray) -> np.ndarray:
    """Times that are not finite, or are both out of order and far from the block's bulk."""
    finite = np.isfinite(t)
    if finite.sum() < 4:
        return ~finite
    ordered = np.sort(t[finite])
    trim = max(1, len(ordered) // 100)
    low, high = ordered[trim], ordered[-1 - trim]
    margin = max(_LARGE_JUMP_SECONDS, 10 * (high - low))
    early, late = t < low - margin, t > high + margin
    bulk = np.flatnonzero(finite & ~early & ~late)
    early[: bulk[0]] = late[bulk[-1] :] = False
    return ~finite | early | late


def find_jumps(source: Source, t: np.ndarray, first_row: int, damage: Damage) -> None:
    """Note lasting steps back that stand out from the jitter, and refuse a clock that restarts."""
    steps = np.diff(t)
    if not len(steps) or steps.min() > -_SMALLEST_JUMP_SECONDS:
        return
    rare = max(1, len(t) // 100)
    is_orderly = (steps < 0).sum() <= rare
    jitter = -np.sort(steps)[max(rare, 3)] if len(steps) > 3 else 0.0
    for row in np.flatnonzero(steps < -max(_SMALLEST_JUMP_SECONDS, 10 * jitter)).tolist():
        if np.median(t[row + 1 : row + 10]) < np.median(t[max(0, row - 8) : row + 1]):
            place, times = first_row + row + 1, (float(t[row]), float(t[row + 1]))
            if is_orderly and steps[row] < -_LARGE_JUMP_SECONDS:
                raise source.error(
                    f"{_spelled(place, *times)}; split the file there, or check --time-unit"
                )
            damage.jumps[place] = times


def _spelled(row: int, before: float, after: float) -> str:
    return f"time jumps back from {before:.6f} s to {after:.6f} s at event {row}"

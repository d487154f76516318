"""A file's events as numbered blocks in time order, with a sparse index and a small cache."""

from __future__ import annotations

import bisect
import itertools
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Iterator

import numpy as np

from evinv.errors import InputError
from evinv.io.infer import KNOWN_SENSORS, settle_size
from evinv.io.limits import MAX_EVENTS_TO_SORT, MAX_SIDE, check_sensor_size
from evinv.io.repair import Clock, Damage, find_jumps, is_sorted, repair, to_seconds, within
from evinv.io.source import BLOCK_EVENTS, Block, Source, Table

CACHED_EVENTS = 1 << 20
# A table of up to this many events is checked whole, which takes milliseconds.
SMALL_TABLE = 1 << 19
_PROBES = 8
# The events on each side of a cut between blocks that show whether the clock restarts there.
_SEAM = 9

Progress = Callable[[int], object]


class _Cache:
    """The blocks that were used last, up to a number of events."""

    def __init__(self) -> None:
        self.capacity: float = CACHED_EVENTS
        self._blocks: OrderedDict[int, Block] = OrderedDict()
        self._events = 0

    def get(self, number: int, load: Callable[[int], Block]) -> Block:
        if number not in self._blocks:
            self.put(number, load(number))
        self._blocks.move_to_end(number)
        return self._blocks[number]

    def put(self, number: int, block: Block) -> None:
        self._blocks[number] = block
        self._events += len(block.t)
        self.trim()

    def trim(self) -> None:
        while self._events > self.capacity and len(self._blocks) > 1:
            self._events -= len(self._blocks.popitem(last=False)[1].t)


class Timeline(ABC):
    """Sorted block ``k`` holds the events ``starts[k]`` to ``starts[k + 1]`` of the recording."""

    size: tuple[int, int]
    starts: list[int]

    def __init__(self, source: Source) -> None:
        self.source = source
        self._stored, self._merged = _Cache(), _Cache()

    @abstractmethod
    def _load(self, number: int) -> Block:
        """A repaired block, in the order of the file."""

    @abstractmethod
    def _overlapping(self, number: int) -> range:
        """The stored blocks that can hold events of a sorted block."""

    @abstractmethod
    def _near(self, t: float) -> int:
        """A block at or close to the one that holds a time."""

    def __len__(self) -> int:
        return self.starts[-1]

    def block(self, number: int) -> Block:
        return self._merged.get(number, self._sort)

    def _sort(self, number: int) -> Block:
        around = self._overlapping(number)
        blocks = [self._stored.get(other, self._load) for other in around]
        t = np.concatenate([block.t for block in blocks]) if len(blocks) > 1 else blocks[0].t
        if is_sorted(t):
            return blocks[number - around.start]
        first, stop = (self.starts[number + k] - self.starts[around.start] for k in (0, 1))
        return Block.join(blocks).take(np.argsort(t, kind="stable")[first:stop])

    def _too_far(self, blocks: range, limit: str, damage: Damage) -> InputError:
        cause = f": {damage.largest_jump()}; split the file there" if damage.jumps else ""
        return self.source.error(
            f"events {self.starts[blocks.start]} to {self.starts[blocks.stop]} are too far out "
            f"of time order to sort (limit: {limit}){cause}"
        )

    def pieces(self, first: int, stop: int) -> Iterator[Block]:
        """The events with indices in ``[first, stop)``."""
        number = bisect.bisect_right(self.starts, first) - 1
        while first < stop:
            start, end = self.starts[number : number + 2]
            yield self.block(number).take(slice(first - start, stop - start))
            first, number = end, number + 1

    def index_at(self, t: float) -> int:
        last = len(self.starts) - 2
        if last < 0:
            return 0
        number = min(max(self._near(t), 0), last)
        while number > 0 and self.block(number).t[0] >= t:
            number -= 1
        while number < last and self.block(number).t[-1] < t:
            number += 1
        return self.starts[number] + int(np.searchsorted(self.block(number).t, t))

    def time_at(self, index: int) -> float:
        return float(next(self.pieces(index, index + 1)).t[0])

    def limit_cache(self, events: float = CACHED_EVENTS) -> None:
        for cache in (self._stored, self._merged):
            cache.capacity = events
            cache.trim()


class Scanned(Timeline):
    """Reads the file once, and keeps a few numbers for each block. Its counts are exact."""

    def __init__(
        self, source: Source, keep_all: bool = False, progress: Progress | None = None
    ) -> None:
        super().__init__(source)
        self._progress = progress
        self._capacity = np.inf if keep_all else CACHED_EVENTS
        self.size = source.size or (MAX_SIDE, MAX_SIDE)
        rows, columns = self._scan()
        size = check_sensor_size(settle_size(source, rows, columns), source.name)
        rescan = size != self.size and (
            source.size is not None or rows[size[0] :].any() or columns[size[1] :].any()
        )
        self.size = size
        if rescan:
            self._scan()
        if self.damage.outside and not len(self):
            raise source.error(
                f"all {self.damage.outside} events lie outside {size[1]}x{size[0]}; check --size"
            )
        self._check_order()
        self.damage.report(source, size)

    def _scan(self) -> np.ndarray:
        """Build the index. Returns the number of events in each row and in each column."""
        source = self.source
        self._stored = _Cache()
        self.limit_cache(self._capacity)
        self.starts, self.positive, self.damage = [0], 0, Damage()
        self._origins: list[tuple[int, int, Clock]] = []
        earliest: list[float] = []
        latest: list[float] = []
        counts = np.zeros((2, MAX_SIDE), np.int64)
        clock, row, tail = Clock(), 0, np.empty(0)
        for number, stored in enumerate(source.blocks()):
            origin, strays = (number, row, clock), self.damage.stray
            block, clock = repair(source, stored, row, clock, self.damage)
            find_jumps(source, np.append(tail, block.t[:_SEAM]), row - len(tail), self.damage)
            row, tail = row + len(block.t), np.append(tail, block.t[-_SEAM:])[-_SEAM:]
            if source.size is None or source.size_may_be_swapped:
                possible = within(block, (MAX_SIDE, MAX_SIDE))
                for axis, values in enumerate((possible.y, possible.x)):
                    counts[axis] += np.bincount(values.astype(np.intp), minlength=MAX_SIDE)
            kept = within(block, self.size)
            self.damage.outside += len(block.t) - len(kept.t) - (self.damage.stray - strays)
            if self._progress:
                self._progress(len(block.t))
            if len(kept.t):
                if latest and kept.t[0] < latest[-1]:
                    self.damage.unordered += int((kept.t < latest[-1]).sum())
                self._stored.put(len(self._origins), kept)
                self._origins.append(origin)
                self.starts.append(self.starts[-1] + len(kept.t))
                self.positive += int(np.count_nonzero(kept.p))
                earliest.append(kept.t.min())
                latest.append(kept.t.max())
        self._earliest_from = np.minimum.accumulate(earliest[::-1])[::-1]
        self._latest_until = np.maximum.accumulate(latest)
        return counts

    def _check_order(self) -> None:
        for number in range(len(self._origins)):
            around = self._overlapping(number)
            if self.starts[around.stop] - self.starts[around.start] > MAX_EVENTS_TO_SORT:
                raise self._too_far(around, f"{MAX_EVENTS_TO_SORT:,} at a time", self.damage)

    def _load(self, number: int) -> Block:
        stored_number, row, clock = self._origins[number]
        block, _ = repair(self.source, self.source.block(stored_number), row, clock, Damage())
        block = within(block, self.size)
        if len(block.t) != self.starts[number + 1] - self.starts[number]:
            raise self.source.error("the file changed while it was being read")
        return block

    def _overlapping(self, number: int) -> range:
        first = np.searchsorted(self._latest_until, self._earliest_from[number], side="right")
        stop = np.searchsorted(self._earliest_from, self._latest_until[number], side="left")
        return range(min(int(first), number), max(int(stop), number + 1))

    def _near(self, t: float) -> int:
        return int(np.searchsorted(self._latest_until, t))

    def time_at(self, index: int) -> float:
        # The ends are known, and asking a stream for them would decode all of it again.
        if index in (0, len(self) - 1):
            return float(self._latest_until[-1] if index else self._earliest_from[0])
        return super().time_at(index)


class Indexed(Timeline):
    """Bisects a large table, and touches only the blocks asked for and their neighbours.

    Its indices count stored rows, so they include events that are dropped when they are read.
    """

    def __init__(self, source: Table, size: tuple[int, int]) -> None:
        super().__init__(source)
        self._table = source
        self.size = size
        self.starts = [*range(0, source.row_count, BLOCK_EVENTS), source.row_count]
        self._first_times: dict[int, float] = {}

    def _first_time(self, number: int) -> float:
        if number not in self._first_times:
            stamp = np.array(self._table.timestamp(self.starts[number]))
            self._first_times[number] = float(to_seconds(self.source, stamp))
        return self._first_times[number]

    def _load(self, number: int) -> Block:
        damage, (first, stop) = Damage(), self.starts[number : number + 2]
        block, _ = repair(self.source, self.source.block(number), first, Clock(), damage)
        damage.outside = len(block.t) - len(within(block, self.size).t) - damage.stray
        # One note covers jitter, which is either nowhere or everywhere.
        if damage.unordered:
            self.source.note("sorted events that were out of time order", warn=True)
            damage.unordered = 0
        damage.report(self.source, self.size, f", among events {first} to {stop}")
        return block

    def _overlapping(self, number: int) -> range:
        around = range(max(number - 1, 0), min(number + 2, len(self.starts) - 1))
        times = [self._stored.get(other, self._load).t for other in around]
        damage = Damage()
        for other, (earlier, later) in zip(around[1:], itertools.pairwise(times), strict=True):
            seam = np.append(earlier[-_SEAM:], later[:_SEAM])
            find_jumps(self.source, seam, self.starts[other] - _SEAM, damage)
        damage.report_jumps(self.source)
        if len(around) == 3 and times[0].max() > times[2].min():
            find_jumps(self.source, np.concatenate(times), self.starts[around.start], damage)
            raise self._too_far(around, f"{BLOCK_EVENTS:,} places in an indexed file", damage)
        return around

    def _near(self, t: float) -> int:
        return bisect.bisect_left(range(len(self.starts) - 1), t, key=self._first_time) - 1


def open_indexed(source: Source) -> Indexed | None:
    """A timeline that needs no pass over the file, if a few probes show it to be sound."""
    if not isinstance(source, Table) or not source.can_seek or source.row_count <= SMALL_TABLE:
        return None
    rows = np.linspace(0, source.row_count - 1, _PROBES).astype(np.int64).tolist()
    if not is_sorted(np.array([source.timestamp(row) for row in rows])):
        return None
    if source.size is not None and not source.size_may_be_swapped:
        return Indexed(source, source.size)
    samples = Block.join([source.rows(row, row + BLOCK_EVENTS // 4) for row in rows[:-1]])
    extent = (float(samples.y.max()) + 1, float(samples.x.max()) + 1)
    if size := source.size or source.size_hint:
        return Indexed(source, size) if extent[0] <= size[0] and extent[1] <= size[1] else None
    if extent not in KNOWN_SENSORS:
        return None
    height, width = map(int, extent)
    source.note(
        f"sensor size inferred to be {width}x{height} from a known sensor that a sample of the "
        "events fills; --size WxH overrides",
        warn=True,
    )
    return Indexed(source, (height, width))

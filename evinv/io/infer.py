"""Column order, time unit and sensor size, for files that do not state them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from evinv.io.limits import MAX_SIDE
from evinv.io.source import Block, Source

# (H, W), smallest first.
KNOWN_SENSORS = (
    (128, 128),
    (180, 240),
    (240, 304),
    (240, 320),
    (260, 346),
    (320, 320),
    (360, 480),
    (480, 640),
    (720, 1280),
    (800, 1280),
    (960, 1280),
)
_ORDERS = ("txyp", "xypt", "xytp", "tpxy", "ptxy", "pxyt")
_NAMES = {
    "t": r"t|ts|times?|time ?stamps?|stamps?",
    "x": r"xs?|col|column|x ?(pos|position|coord|coordinate|addr|address)|(pos|pixel) ?x",
    "y": r"ys?|row|y ?(pos|position|coord|coordinate|addr|address)|(pos|pixel) ?y",
    "p": r"ps?|pols?|polarity|polarities|on|sign|is ?increase",
}
_UNITS = {
    "s": r"s|secs?|seconds?",
    "ms": r"ms|msecs?|millis|milliseconds?",
    "us": r"[u\u00b5\u03bc](s|secs?)|micros|microseconds?",
    "ns": r"ns|nsecs?|nanos|nanoseconds?",
}
# Fewer events say nothing about a rate.
_ENOUGH_EVENTS = 200
# Events a second. A camera's noise alone gives about this many.
_SLOW_RATE = 5e3
# The most that a small sensor gives, and that a large one gives for each pixel, as in a flash.
_FAST_RATE, _FAST_PIXEL_RATE = 1.5e8, 1.2e3
# Seconds from 1970 to the first event cameras. Clocks that count from then are recognisable.
_EPOCH = 9e8


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return [word for word in re.findall(r"[^\W_]+", spaced) if word not in ("event", "events")]


def unit_in_name(name: str) -> str | None:
    """The unit in a column's name.

    >>> unit_in_name("Time [ms]"), unit_in_name("t_us"), unit_in_name("ts")
    ('ms', 'us', None)
    """
    words = _words(name)
    return next((u for u, form in _UNITS.items() for w in words if re.fullmatch(form, w)), None)


def role_of_name(name: str) -> str | None:
    """Which of t, x, y and p a column's name stands for.

    >>> role_of_name("Timestamp (us)"), role_of_name("POLARITY"), role_of_name("index")
    ('t', 'p', None)
    """
    words = _words(re.sub(r"[(\[@].*", "", name))
    bare = " ".join(w for w in words if w not in ("px", "in") and not unit_in_name(w))
    if not bare and unit_in_name(name):
        return "t"
    return next((role for role, form in _NAMES.items() if re.fullmatch(form, bare)), None)


def is_time_name(name: str) -> bool:
    """Whether a column of a side table holds times, of whatever.

    >>> is_time_name("exposure_start_timestamp_us"), is_time_name("T [s]"), is_time_name("frame")
    (True, True, False)
    """
    return role_of_name(name) == "t" or any(re.fullmatch(_NAMES["t"], w) for w in _words(name))


def named_columns(names: Sequence[str]) -> tuple[int, ...] | None:
    """The positions of t, x, y and p among the names, if each occurs once."""
    roles = [role_of_name(name) for name in names]
    if any(roles.count(role) != 1 for role in "txyp"):
        return None
    return tuple(roles.index(role) for role in "txyp")


def named_arrays(lengths: Mapping[str, int]) -> dict[str, str] | None:
    """The names of arrays of one length that stand for t, p, and x and y or both as xy.

    >>> named_arrays({"frame_ts": 3, "ev_ts": 9, "ev_xy": 9, "ev_pol": 9})
    {'t': 'ev_ts', 'xy': 'ev_xy', 'p': 'ev_pol'}
    """
    families: dict[tuple[object, ...], dict[str, str]] = {}
    mixed: dict[int, dict[str, str]] = {}  # Whatever their prefixes: the last resort.
    for name, length in lengths.items():
        words = _words(name)
        for start in range(len(words)):
            rest = " ".join(words[start:])
            role = "xy" if rest in ("xy", "xys") else role_of_name(rest)
            if role is not None:
                families.setdefault((length, *words[:start]), {}).setdefault(role, name)
                mixed.setdefault(length, {}).setdefault(role, name)
                break
    found = (*families.values(), *mixed.values())
    complete = (f for f in found if {*f} >= {*"txyp"} or {*f} >= {"t", "xy", "p"})
    return max(complete, key=lambda family: lengths[family["t"]], default=None)


def stated_columns(source: Source, count: int) -> tuple[int, ...] | None:
    """The positions of t, x, y and p that the user gave for a table of ``count`` columns."""
    text = source.options.columns
    source.heeded.add("columns")
    if text is None:
        return None
    names = re.split(r"[,\s]+", text.strip()) if re.search(r"[,\s]", text) else list(text)
    positions = named_columns(names)
    if positions is None or len(names) > count:
        raise source.error(
            f"--columns {text} must name t, x, y and p once each among the file's {count} "
            "columns, with _ for one to skip"
        )
    return positions


def infer_columns(source: Source, sample: np.ndarray) -> tuple[int, ...]:
    """The positions of t, x, y and p in the first rows ``(N, 4)`` of a table without names."""
    if sample.shape[1] != 4:
        raise source.no_events(
            f"it has {sample.shape[1]} unnamed columns, and an event has 4; "
            "name them with --columns, such as --columns _,t,x,y,p"
        )
    lag = max(1, len(sample) // 10)
    binary = np.isin(sample, (-1, 0, 1)).mean(0)
    rising = (sample[lag:] >= sample[:-lag]).mean(0) if len(sample) > 1 else np.ones(4)
    fractional = (sample != np.rint(sample)).mean(0) > 0.2
    on_sensor = (np.abs(sample) < MAX_SIDE).mean(0) >= 0.5

    def evidence(order: str) -> tuple[bool, ...]:
        t, x, y, p = map(order.index, "txyp")
        possible = binary[p] >= 0.5 and on_sensor[x] and on_sensor[y]
        return (
            bool(possible),
            binary[p] >= binary.max() - 0.1,
            bool(fractional[t] or not fractional.any()),
            rising[t] >= 0.75,
        )

    best = max(map(evidence, _ORDERS))
    orders = [order for order in _ORDERS if evidence(order) == best]
    order, spelled = orders[0], " ".join(orders[0])
    doubtful = len(orders) > 1
    if not best[0] or not any(best[2:]) or (doubtful and (order != "txyp" or not best[3])):
        raise (source.error if best[0] else source.no_events)(
            "the column order cannot be told from the values; give it with --columns, "
            "such as --columns t,x,y,p"
        )
    source.note(
        f"columns {'assumed' if doubtful else 'inferred'} to be {spelled}; --columns overrides",
        warn=doubtful or order != "txyp",
    )
    return tuple(map(order.index, "txyp"))


def settle_time_unit(
    source: Source, events: Block, stated: str | None = None, usual: str | None = None
) -> str:
    """The user's unit, or the file's, or the one that the first timestamps make plausible.

    A layout's ``usual`` unit holds if the values have its form: seconds have fractions, and
    finer units have none, and microseconds are too small to be nanoseconds since 1970.
    """
    source.heeded.add("time_unit")
    if known := source.options.time_unit or stated:
        return known
    sample = events.t
    t = np.sort(sample[np.abs(sample.astype(np.float64)) < 2.0**64].astype(np.float64))
    pixels = math.prod(float(np.nanmax(axis, initial=0)) + 1 for axis in (events.x, events.y))
    units = _plausible_units(t, max(_FAST_RATE, _FAST_PIXEL_RATE * min(pixels, 1e6)))
    forms = ("s",) if (t % 1).any() else ("ns",) if (t >= 1e17).any() else ("us", "ns")
    if usual is not None and usual in forms:
        if usual not in units and usual != "ns":
            source.note(
                f"time unit taken to be {usual}, as is usual in this layout, though the rate of "
                f"events suggests {' or '.join(units)}; --time-unit overrides",
                warn=True,
            )
        return usual
    if len(units) > 1:
        raise source.error(
            f"the time unit cannot be told: it could be {' or '.join(units)}; "
            "give it with --time-unit"
        )
    is_usual = units[0] == "s" and len(t) >= _SLOW_RATE * _span(t) and not _on_grid(t, 1e-3)
    source.note(f"time unit inferred to be {units[0]}; --time-unit overrides", warn=not is_usual)
    return units[0]


def _span(t: np.ndarray) -> float:
    """The length of sorted times, less the jumps that a stray or a wrapped counter would make."""
    steps = np.sort(np.diff(t))
    kept = steps[: len(steps) - min(3, len(steps) // 50)]
    return float(kept.sum() if steps.sum() > 10 * kept.sum() else steps.sum())


def _on_grid(t: np.ndarray, step: float) -> bool:
    """Whether nearly all times are multiples of a step, give or take their rounding."""
    return bool(len(t) and (np.abs(t / step - np.rint(t / step)) < 0.01).mean() > 0.9)


def _plausible_units(t: np.ndarray, fastest: float) -> tuple[str, ...]:
    """Cameras tick in microseconds, and give from thousands to ``fastest`` events a second."""
    if not t.any():
        return ("s",) if len(t) < _ENOUGH_EVENTS else ("s", "ms", "us", "ns")
    middle, span, steps = abs(t[len(t) // 2]), _span(t), np.diff(t)
    if middle >= 1e17:
        return ("ns",)
    # Evenly spaced times come from a formula, not from a camera, and have no telling rate.
    is_telling = len(t) >= _ENOUGH_EVENTS and span > 0 and np.ptp(steps) > 0.01 * steps.max()
    density = len(t) / span if is_telling else math.nan  # Events per unit; NaN fails every test.
    if (span < 0.5 and (t != np.rint(t)).any()) or not _on_grid(t, 1):
        return _units_of_fractions(_on_grid(t, 1e-3), middle, span, density)
    return _units_of_whole_numbers(_on_grid(t, 1e3), middle, span, density, fastest)


def _units_of_fractions(
    in_thousandths: bool, middle: float, span: float, density: float
) -> tuple[str, ...]:
    if middle >= 100 * _EPOCH:
        return ("ms",) if middle < 1e5 * _EPOCH else ("us",)
    if in_thousandths and middle < _EPOCH and density < 4 * _SLOW_RATE:
        # As seconds, this would be a camera with a coarse clock that sees next to nothing.
        return ("ms",) if density < _SLOW_RATE and (span >= 5 or middle > 100) else ("s", "ms")
    return ("s", "ms", "us") if span > 3600 and density < 20 else ("s",)


def _units_of_whole_numbers(
    in_thousands: bool, middle: float, span: float, density: float, fastest: float
) -> tuple[str, ...]:
    rate = density * 1e6  # Events a second, if these are microseconds.
    if middle >= 1e6 * _EPOCH:
        return ("us",)
    if in_thousands:
        if rate < _SLOW_RATE and (span >= 5e6 or middle > 1e8):
            return ("ns",)
        return ("us", "ns") if rate < 2e5 or (span > 6e7 and math.isnan(rate)) else ("us",)
    if 1e3 * _EPOCH < middle < 5e3 * _EPOCH and not rate < 5e4:
        return ("ms",)
    if rate > 6e7:
        return ("ms", "us") if rate < fastest else ("ms",) if rate < 2e10 else ("s", "ms")
    if span >= 5e6 and rate < 2e3:
        return ("ns",) if rate < 20 else ("us", "ns")
    return ("us",)


def is_slower_than_noise(microseconds: np.ndarray) -> bool:
    return len(microseconds) < _SLOW_RATE * 1e-6 * _span(np.sort(microseconds.astype(np.float64)))


def settle_size(source: Source, rows: np.ndarray, columns: np.ndarray) -> tuple[int, int]:
    """The sensor's ``(H, W)``, given how many events each row and column has."""
    extent = (_extent(rows, 0), _extent(columns, 1))

    def fits(size: tuple[int, int]) -> bool:
        return extent[0] <= size[0] and extent[1] <= size[1]

    if source.size is not None:
        height, width = source.size
        if source.size_may_be_swapped and not fits(source.size) and fits((width, height)):
            source.note(
                f"the header's size is read as height then width, {height}x{width}, because "
                "the events fit only that way; --size WxH overrides",
                warn=True,
            )
            return width, height
        return source.size
    if source.size_hint is not None and fits(source.size_hint):
        return source.size_hint
    if (framed := source.frame_size) is not None and fits(framed):
        filled = (s for s in filter(fits, KNOWN_SENSORS) if _fills(extent, s))
        if next(filled, framed) == framed:
            source.note(
                f"sensor size inferred to be {framed[1]}x{framed[0]} from its frames or its "
                "layout; --size WxH overrides",
                warn=not _fills(extent, framed),
            )
            return framed
    if not rows.any():
        raise source.error("it holds no events, so its sensor size cannot be told; give --size WxH")
    size, reason, sure = extent, "the extent of the events", source.is_cropped
    for sensor in () if source.is_cropped else filter(fits, KNOWN_SENSORS):
        if (lens := source.camera) and max(
            abs(lens.cy / sensor[0] - 0.5), abs(lens.cx / sensor[1] - 0.5)
        ) < 0.15:
            size, reason, sure = sensor, "the events and the calibration's centre", True
            break
        if _fills(extent, sensor):
            size, reason = sensor, f"a known sensor that events up to {extent[1]}x{extent[0]} fill"
            break
    if extent[::-1] in KNOWN_SENSORS and extent not in KNOWN_SENSORS:
        reason += " (x and y may be swapped: see --columns)"
    source.note(
        f"sensor size inferred to be {size[1]}x{size[0]} from {reason}; --size WxH overrides",
        warn=not sure,
    )
    return size


def _fills(extent: tuple[int, int], sensor: tuple[int, int]) -> bool:
    return min(extent[0] / sensor[0], extent[1] / sensor[1]) >= 0.95


def _extent(counts: np.ndarray, axis: int) -> int:
    """One past the last used coordinate, not counting a few strays beyond a wide gap."""
    used = np.flatnonzero(counts)
    if not len(used):
        return 1
    total = counts.sum()
    ends = used[:-1] + 1
    beyond = total - np.cumsum(counts[used])[:-1]
    at_known_edge = np.isin(ends, [sensor[axis] for sensor in KNOWN_SENSORS])
    wide = (used[1:] > 1.5 * ends + 16) | (at_known_edge & (used[1:] > ends + 8))
    cuts = ends[wide & (beyond <= max(3, total // 1000)) & (total >= 100)]
    return int(cuts[0] if len(cuts) else used[-1] + 1)

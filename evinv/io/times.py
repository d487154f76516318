"""Lists of times: which column holds them, and in what unit."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from evinv.errors import EvinvWarning, InputError
from evinv.io.infer import is_time_name, role_of_name, unit_in_name
from evinv.io.plain_text import Location
from evinv.io.side_tables import SideTable, is_number, read_side_table, side_numbers
from evinv.io.source import TICKS_PER_SECOND, Frames

_SAMPLE_ROWS = 200


class _Clock(Protocol):
    """What a ``Recording`` tells of its times."""

    @property
    def path(self) -> object: ...
    @property
    def t_first(self) -> float: ...
    @property
    def t_last(self) -> float: ...
    @property
    def time_unit(self) -> str: ...


def read_times(file: Location) -> tuple[float, ...]:
    """A table's column of times: in seconds if its header gives a unit, and otherwise as stored."""
    times = timed_rows(file, "s")[0]
    if not len(times):
        raise InputError(f"{file}: it holds no times")
    return tuple(times.tolist())


def timed_rows(file: Location, usual_unit: str) -> tuple[np.ndarray, list[list[str]]]:
    """A table's times in seconds, and the fields that follow each."""
    table = read_side_table(file)
    column, unit = _time_column(file, table) if table.rows else (0, None)
    times = np.array([side_numbers(file, line, row[column:], 1)[0] for line, row in table.rows])
    return times / TICKS_PER_SECOND[unit or usual_unit], [
        row[column + 1 :] for _, row in table.rows
    ]


def _time_column(file: Location, table: SideTable) -> tuple[int, str | None]:
    """The column that is named so, or the only one of numbers that does not count the rows."""
    rows = [fields for _, fields in table.rows[:_SAMPLE_ROWS]]
    width = max(map(len, rows))
    columns = {k: [row[k] for row in rows if row[k:] and is_number(row[k])] for k in range(width)}
    numeric = {k: np.array(v, float) for k, v in columns.items() if 2 * len(v) >= len(rows)}
    named = [k for k, name in enumerate(table.names) if role_of_name(name) == "t"]
    named = named or [k for k, name in enumerate(table.names) if is_time_name(name)]
    if len(named) == 1 and len(table.names) == width and columns[named[0]]:
        return named[0], unit_in_name(table.names[named[0]])
    found = [k for k, values in numeric.items() if not counts_rows(values, step=1)] or [*numeric][
        -1:
    ]
    if len(found) > 1:
        found = [k for k in found if not counts_rows(numeric[k])] or found
    if len(found) != 1:
        raise InputError(
            f"{file}, line {table.rows[0][0]}: expected one time a line, but found {len(found)} "
            "columns that could be times; a header can name one of them time"
        )
    return found[0], unit_in_name(" ".join(table.names)) if named else None


def counts_rows(values: np.ndarray, step: int | None = None) -> bool:
    """Whether these are whole numbers that rise, as those of frames do."""
    steps = np.diff(values)
    return not (values % 1).any() and bool((steps > 0 if step is None else steps == step).all())


def frames_in_seconds(stored: Frames, recording: _Clock) -> Frames:
    """With their times and exposures in seconds, if their table left the unit open."""
    if not stored.needs_unit:
        return stored
    times = np.array(in_seconds(stored.times.tolist(), recording, further=["ms"]))
    if stored.exposures is None or not stored.times.any():
        return Frames(times, stored.load, stored.exposures)
    unit = np.abs(times).max() / np.abs(stored.times).max()
    return Frames(times, stored.load, stored.exposures * unit)


def in_seconds(
    times: Sequence[float], recording: _Clock, origin: float = 0.0, further: Sequence[str] = ()
) -> list[float]:
    """Times that miss a recording as seconds are tried in its own unit, then in us and ns.

    They count from ``origin`` on the recording's clock, and so does the result. ``further`` units
    are tried last.
    """
    given = np.array(times, np.float64)
    first, last = recording.t_first - origin, recording.t_last - origin

    def hits(seconds: np.ndarray) -> float:
        return float(((seconds >= first) & (seconds <= last)).mean())

    if not len(given) or hits(given) >= 0.5:
        return given.tolist()
    for unit in (recording.time_unit, *(() if (given % 1).any() else ("us", "ns")), *further):
        seconds = given / TICKS_PER_SECOND[unit]
        # On a clock that starts at 0, any number fits in a unit that is small enough.
        if hits(seconds) >= 0.5 and seconds.max() > last / 1000:
            message = f"{recording.path}: the times are taken to be in {unit}, to fit its events"
            warnings.warn(message, EvinvWarning, stacklevel=2)
            return seconds.tolist()
    return given.tolist()

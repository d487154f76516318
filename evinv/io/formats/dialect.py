"""Work out how a text file spells its events, from its first lines."""

from __future__ import annotations

import csv
import math
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from evinv.io.infer import (
    infer_columns,
    named_columns,
    role_of_name,
    settle_time_unit,
    stated_columns,
    unit_in_name,
)
from evinv.io.plain_text import COMMENT, decode
from evinv.io.source import Block, Source

WORDS = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
_DELIMITERS = (";", "\t", ",", "|", " ")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.ASCII)
# Two or more groups of three digits cannot be a decimal fraction, nor can one after another mark.
_GROUPED = re.compile(
    r"\d{1,3}([,.' \u00a0\u202f])\d{3}(\1\d{3})+|\d{1,3}['\u00a0\u202f]\d{3}", re.ASCII
)
_MAY_BE_GROUPED = re.compile(r"0|[1-9]\d{0,2}([,.' \u00a0\u202f]\d{3})*", re.ASCII)
_SAMPLE_ROWS = 500
# Only so much of a line is looked at. A row of events has a tenth of it.
_LONGEST_LINE = 1 << 10


@dataclass(frozen=True)
class Dialect:
    """The layout of a text file's rows."""

    first_line: int = 0  # How many lines precede the events.
    delimiter: str = " "  # A space stands for any run of blanks.
    decimal: str = "."
    fields: int = 4
    columns: tuple[int, ...] = (0, 1, 2, 3)  # Where t, x, y and p are.
    size: tuple[int, int] | None = None
    time_unit: str = "s"
    has_grouped_times: bool = False  # Whether a time of 1,125 is over a thousand.

    def parse(self, line: str) -> tuple[float, ...] | None:
        """``t, x, y, p`` of one line, or None if it is blank. Raises ValueError on a bad row."""
        fields = split(line, self.delimiter)
        if not fields:
            return None
        if not max(self.columns) < len(fields) <= self.fields:
            raise ValueError(f"expected {self.fields} fields, found {len(fields)}")
        if self.has_grouped_times:
            fields[self.columns[0]] = _ungrouped(fields[self.columns[0]])
        values = tuple(to_number(fields[column]) for column in self.columns)
        for name, value, column in zip("txyp", values, self.columns, strict=True):
            if not math.isfinite(value) or (name != "p" and fields[column].lower() in WORDS):
                raise ValueError(f"{name} is not a finite number")
        if values[3] not in (-1, 0, 1):
            raise ValueError("polarity must be 0, 1, -1, true or false")
        return values


def split(line: str, delimiter: str) -> list[str]:
    """A line's fields, without comments, quotes, padding and empty fields at the end."""
    line = COMMENT.sub("", line).strip("\ufeff\x1a\r\n")
    if delimiter == " ":
        return line.replace('"', " ").split()
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise ValueError(str(error)) from None
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def to_number(field: str) -> float:
    """The field's value, or NaN if it has none.

    >>> [to_number(field) for field in ("0,5", "TRUE", "1e-3", "4.599.001", "x")]
    [0.5, 1.0, 0.001, 4599001.0, nan]
    """
    field = field.lower().replace("\u2212", "-")
    if _NUMBER.fullmatch(field):
        return float(field.replace(",", "."))
    if _GROUPED.fullmatch(field):
        return float(re.sub(r"\D", "", field))
    return WORDS.get(field, math.nan)


def _ungrouped(field: str) -> str:
    return re.sub(r"\D", "", field) if _MAY_BE_GROUPED.fullmatch(field) else field


def _are_grouped(times: list[str]) -> bool:
    """Whether marks divide thousands. It shows where the times gain a group, as 975 to 1,125."""
    groups = {len(re.findall(r"\d+", time)) for time in times}
    if 2 not in groups or len(groups) == 1 or not all(map(_MAY_BE_GROUPED.fullmatch, times)):
        return False
    return max(groups) > 2 or bool((np.diff([int(_ungrouped(time)) for time in times]) >= 0).all())


def _count_numbers(line: str, delimiter: str) -> int:
    try:
        return sum(not math.isnan(to_number(field)) for field in split(line, delimiter))
    except ValueError:
        return 0


def sniff(source: Source, head: list[bytes], is_whole: bool) -> Dialect:
    """The dialect of a file that starts with these lines, or has only these."""
    source.heeded |= {"columns", "time_unit"}
    length, head = sum(map(len, head)), [line[:_LONGEST_LINE] for line in head]
    valid = next((n for n, line in enumerate(head) if _is_row(decode(line))), len(head))
    lines = [decode(line).rstrip("\r\n") for line in head[: valid + _SAMPLE_ROWS]]
    if valid == len(head):
        empty = _without_rows(source, lines)
        if not is_whole:
            raise source.error(f"no rows of events (t x y p) are in its first {length:,} bytes")
        return empty
    opening = lines[valid : valid + 20]
    delimiter = max(_DELIMITERS, key=lambda d: sum(_count_numbers(s, d) >= 4 for s in opening))
    first = _first_row(lines, valid, delimiter)

    rows = [split(s, delimiter) for s in lines[first:] if _count_numbers(s, delimiter) >= 4]
    if not rows:
        return _without_rows(source, lines)
    count = Counter(map(len, rows)).most_common(1)[0][0]
    rows = [row for row in rows if len(row) == count]
    names = _header(lines[:first], delimiter, count)
    columns = stated_columns(source, count)
    if columns is None and names:
        columns = named_columns(names)
        if columns is None or max(columns) >= count or len(names) < count:
            raise source.error(
                f"the header {' '.join(names)[:80]!r} does not name t, x, y and p once each for "
                f"rows of {count} fields; give their order with --columns"
            )
    columns = columns or infer_columns(source, np.array([list(map(to_number, r)) for r in rows]))
    named_unit = next((unit_in_name(name) for name in names if role_of_name(name) == "t"), None)
    # Metavision and faery, whose headers these are, write microseconds.
    usual = "us" if re.search(r"(?m)^%geometry:|x@\d", "\n".join(lines[:first])) else None
    unit = source.options.time_unit or named_unit
    stamps = [row[columns[0]] for row in rows]
    is_grouped = _are_grouped(stamps)
    if is_grouped:
        source.note("the marks in the times are read as separators of thousands", warn=True)
    if unit is None:
        x, y = (np.array([to_number(row[column]) for row in rows]) for column in columns[1:3])
        if is_grouped:
            t = np.array([float(_ungrouped(stamp)) for stamp in stamps])
        else:
            t = _sample_times(head, first, delimiter, columns[0])
        unit = settle_time_unit(source, Block(t, x, y, np.empty(0)), usual=usual)
    if any(map(_content, lines[:first])):
        source.note(f"the events start at line {first + 1}, below a header")
    decimal = "," if any("," in row[column] for row in rows for column in columns) else "."
    size = _stated_size(lines[:first])
    return Dialect(
        first, delimiter, decimal, max(count, len(names)), columns, size, unit, is_grouped
    )


def _content(line: str) -> str:
    return COMMENT.sub("", line).strip(" \t,;\x1a")


def _is_row(line: str) -> bool:
    return len(re.findall(r"\d+", _content(line))) >= 3 and any(
        _count_numbers(line, delimiter) >= 4 for delimiter in _DELIMITERS
    )


def _first_row(lines: list[str], valid: int, delimiter: str) -> int:
    """Where the events start. Broken rows above the first valid one are errors, not titles."""
    if [field for field in split(lines[valid], delimiter) if field] == ["0", "1", "2", "3"]:
        return valid + 1  # pandas numbers the columns that have no names.
    first = valid
    for number in reversed(range(valid)):
        if _is_broken_row(lines[number], delimiter):
            first = number
        elif _content(lines[number]):
            break
    return first


def _is_broken_row(line: str, delimiter: str) -> bool:
    numbers = _count_numbers(line, delimiter)
    fields = split(line, delimiter) if numbers else []
    return numbers == 3 or (numbers == 2 and len(fields) > 2 and bool(_NUMBER.match(fields[0])))


def _without_rows(source: Source, lines: list[str]) -> Dialect:
    """A header alone is an empty recording. Anything else is not a recording."""
    for number, line in enumerate(lines, 1):
        if _content(line) and not _header([line], " ") and not _stated_size([line]):
            raise source.error(
                f"no rows of events (t x y p) were found; line {number} is {line[:60]!r}"
            )
    return Dialect(len(lines), size=_stated_size(lines), time_unit=source.options.time_unit or "s")


def _sample_times(head: list[bytes], first: int, delimiter: str, column: int) -> np.ndarray:
    """Timestamps of the first rows. More rows than the columns need: a rate takes time to show."""
    mark = None if delimiter == " " else delimiter.encode()
    try:
        return np.array([float(line.split(mark)[column]) for line in head[first:]])
    except (ValueError, IndexError):
        lines = (decode(line) for line in head[first:])
        rows = (split(line, delimiter) for line in lines if _count_numbers(line, delimiter) >= 4)
        return np.array([to_number(row[column]) for row in rows if len(row) > column])


def _stated_size(lines: list[str]) -> tuple[int, int] | None:
    """``(H, W)`` from a line ``width height``, or from a comment that names both."""
    for line in lines:
        if pair := re.fullmatch(
            r'[\s"]*(\d{1,9})(?:\.0*)?[\s,;x"]+(\d{1,9})(?:\.0*)?[\s,;"]*', line
        ):
            return int(pair[2]), int(pair[1])
    text = "\n".join(lines).lower()
    for form in (r"(?:geometry|resolution|size)\W+N ?[x\u00d7] ?N", r"geometry\W+N\W+N"):
        if pair := re.search(form.replace("N", r"(\d{1,9})") + r"\b", text):
            return int(pair[2]), int(pair[1])
    names = ("height[ :=,;\t]+|y@", "width[ :=,;\t]+|x@")
    sides = [re.search(rf"(?<![a-z])(?:{name})(\d{{1,9}})\b", text) for name in names]
    return (int(sides[0][1]), int(sides[1][1])) if sides[0] and sides[1] else None


def _header(lines: list[str], delimiter: str, count: int = 4) -> list[str]:
    """The column names in the last line that has some. A comment must have 4, or ``count``."""
    for line in reversed(lines):
        prefix = re.match(r"(?i)\s*(#+|%+|//)\s*((columns|format|fields)\s*(:|is\b|are\b))?", line)
        bare = line[prefix.end() :] if prefix else line
        if not re.search(r"(?i)(?<![a-z])[xy]|[xy](?![a-z])|col|row", bare):
            continue
        for mark in dict.fromkeys((delimiter, *_DELIMITERS)):
            if mark == " ":
                names = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", bare)
            else:
                names = re.split(rf"{re.escape(mark)}(?![^(]*\))", bare.rstrip(mark))
                names = [name.strip(' "') for name in names]
            if mark == " " and any(name.endswith((",", ";")) for name in names):
                continue
            known = sum(role_of_name(name) is not None for name in names)
            if known >= 3 and (len(names) in (4, count) or (len(names) > 4 and not prefix)):
                return _fill_in(names)
    return []


def _fill_in(names: list[str]) -> list[str]:
    """Among four columns, three known names settle the fourth."""
    roles = [role_of_name(name) for name in names]
    missing = [role for role in "txyp" if role not in roles]
    if len(names) == 4 and len(missing) == 1 and None in roles:
        unknown = roles.index(None)
        names[unknown] = f"{missing[0]} [{names[unknown]}]"
    return names

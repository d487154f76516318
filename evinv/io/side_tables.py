"""The small tables that accompany events, as programs and spreadsheets write them."""

from __future__ import annotations

import contextlib
import csv
import itertools
import math
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from evinv.errors import EvinvWarning, InputError
from evinv.io.infer import is_time_name, unit_in_name
from evinv.io.plain_text import COMMENT, Location, read_text

Row = tuple[int, list[str]]  # A line's number and fields.

_PLAIN = re.compile(r"(?i)[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?")
# Digits in groups that cannot be a decimal fraction: 1,234,567 or 1.234,5 or 1'234.
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}(?:([.,])\d{3}(?=[.,])|(['_ \u2019])\d{3})(?:(?:\1|\2)\d{3})*"
    r"(?:(?!\1)[.,]\d+)?"
)
_COMMA_OF_EITHER_KIND = re.compile(r"[1-9]\d{0,2},\d{3}")
# What programs write in place of a number.
_MISSING = re.compile(r"(?i)|[-+]?(nan|inf|infinity)|<?n/?a>?|nat|null|none|[-?]+|#.*")
# A space that must not break groups digits. As an apostrophe, it survives splitting at blanks.
_FIXED_SPACES = str.maketrans("\u00a0\u202f\u2009\u2212", "'''-", "\x1a\ufeff")
_SAMPLE_LINES = 200


class SideTable(NamedTuple):
    """The rows below any title, with their numbers spelled as ``float`` takes them."""

    names: list[str]  # Of the columns, if a header or a comment gives them.
    rows: list[Row]


def read_side_table(file: Location) -> SideTable:
    return parse_side_table(file, read_text(file))


def parse_side_table(
    file: Location, text: str, is_name: Callable[[str], bool] = is_time_name, grouped: bool = True
) -> SideTable:
    """A header is known by ``is_name``. ``grouped`` says whether ``200,200,120`` is one number."""
    text = unicodedata.normalize("NFKC", text.translate(_FIXED_SPACES))
    lines = text.splitlines()
    content = {
        number: bare
        for number, line in enumerate(lines, 1)
        if (bare := COMMENT.sub("", line).strip()).strip(" \t,;|") and not bare.startswith("```")
    }
    mark = _separator(list(content.values())[-_SAMPLE_LINES:], grouped)
    rows = [(number, _split(line, mark)) for number, line in content.items()]
    names, first = _find_start(rows, lines, mark, is_name)
    return SideTable(names, _respelled(file, rows[first:], names))


def is_number(field: str) -> bool:
    return bool(_PLAIN.fullmatch(field) or _GROUPED.fullmatch(field))


def _separator(lines: list[str], grouped: bool) -> str:
    """The mark between fields. A space stands for any run of blanks."""
    lines = [re.sub(r'"[^"]*"', '""', line) for line in lines]
    rows = [line for line in lines if re.search(r'\d|""', line)]
    for mark in ";|":
        if 2 * sum(mark in line for line in rows) > len(rows):
            return mark
    number = is_number if grouped else _PLAIN.fullmatch
    divided = sum(any("," in word and not number(word) for word in row.split()) for row in rows)
    # Under a header with a comma, 0,5 is two fields.
    has_header = any(re.search(r"[A-Za-z],|,[A-Za-z]", line) for line in lines if line not in rows)
    is_one_word = all("," in row and len(row.split()) == 1 for row in rows)
    if 2 * divided >= max(len(rows), 1) or (is_one_word and (divided or has_header)):
        return ","
    is_spaced = grouped and all(map(is_number, rows)) and any(row.count(" ") > 1 for row in rows)
    return ";" if is_spaced else " "


def _split(line: str, mark: str) -> list[str]:
    if mark == " ":
        return [a or b.strip(",;") for a, b in re.findall(r'"([^"]*)"|([^\s"]+)', line)] or [""]
    fields = line.split(mark)
    if '"' in line:
        with contextlib.suppress(csv.Error):
            fields = next(csv.reader([line], delimiter=mark, skipinitialspace=True))
    fields = [field.strip() for field in fields]
    while len(fields) > 1 and not fields[-1]:
        fields.pop()
    return fields


def _find_start(
    rows: list[Row], lines: list[str], mark: str, is_name: Callable[[str], bool]
) -> tuple[list[str], int]:
    """The names of the columns, and the first row. A broken row is not taken for a title."""
    places = Counter(_first_number(fields) for _, fields in rows[:-_SAMPLE_LINES:-1])
    column = next((place for place, _ in places.most_common() if place is not None), None)
    if column is None:
        return [], len(rows)
    valid = [k for k, row in enumerate(rows[:_SAMPLE_LINES]) if _first_number(row[1]) == column]
    first = valid[0] if valid else 0
    # Details of an export, such as "Rows,3", can look like rows, and lie above the header.
    for k in reversed(range(valid[-1] if valid else 0)):
        names = _names(lines[rows[k][0] - 1], mark)
        if _is_header(names, is_name) and (k < first or (column and len(names) > column)):
            below = rows[k + 1][1]
            if not _is_units(below):
                return names, k + 1
            pairs = itertools.zip_longest(names, below, fillvalue="")
            return [f"{name} {unit}" for name, unit in pairs], k + 2
    first = _above_broken(rows, first, column)
    comments = (_names(line, mark) for line in reversed(lines[: rows[first][0] - 1]))
    return next((names for names in comments if _is_header(names, is_name)), []), first


def _first_number(fields: list[str]) -> int | None:
    return next((k for k, field in enumerate(fields) if is_number(field)), None)


def _is_header(names: list[str], is_name: Callable[[str], bool]) -> bool:
    is_named = any(map(is_name, names)) and not _is_units(names)
    return is_named and not any(re.match(r"[-+.]?\d", name) for name in names)


def _is_units(fields: list[str]) -> bool:
    units = r"|-|[(\[]\D*[)\]]|[mun\u03bc]?s"
    # A lone dash is more likely a missing number.
    is_telling = fields.count("-") > 1 or any(map(str.isalpha, "".join(fields)))
    return is_telling and all(re.fullmatch(units, field) for field in fields)


def _above_broken(rows: list[Row], first: int, column: int) -> int:
    """Move up over rows that lack their number, or have it beside other characters."""
    while first:
        fields = [*rows[first - 1][1], *[""] * column]
        words = " ".join(rows[first - 1][1]).split()
        has_number = len(words) <= len(rows[first][1]) + 1 and any(
            re.fullmatch(r"\D{0,2}(\d+[.,]\d+|\d{5,})\D{0,2}", word) for word in words
        )
        if not has_number and not _MISSING.fullmatch(fields[column]):
            break
        first -= 1
    return first


def _names(line: str, mark: str) -> list[str]:
    line = re.sub(r"^\s*(#+|%+|//)", "", line).strip()
    for each in (mark, "\t", ","):
        if each != " " and each in line:
            return _split(line, each)
    return re.findall(r'[^\s(\["]+(?:\s*[(\[][^)\]]*[)\]])?', line)


def _respelled(file: Location, rows: list[Row], names: list[str]) -> list[Row]:
    """Without marks between groups of digits, and with decimal points."""
    if not any(re.search(r"[,'_ \u2019]\d|\.\d+\.\d", "\n".join(fields)) for _, fields in rows):
        return rows
    numbers = [field for _, fields in rows for field in fields if is_number(field)]
    matches = filter(None, map(_GROUPED.fullmatch, numbers))
    marks = {match[1] or match[2] for match in matches}
    with_comma = [number for number in numbers if "," in number]
    if with_comma and not marks and all(map(_COMMA_OF_EITHER_KIND.fullmatch, with_comma)):
        if any(unit_in_name(name) in ("us", "ns") for name in names):
            marks = {","}  # No camera has fractions of these.
        else:
            message = f"{file}: {with_comma[0]} is read with a decimal comma, not as thousands"
            warnings.warn(message, EvinvWarning, stacklevel=2)

    def respell(field: str) -> str:
        for mark in marks:
            if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([^{mark}]\d+)?", field):
                field = field.replace(mark, "")
        return field.replace(",", ".")

    return [(line, [respell(f) if is_number(f) else f for f in fields]) for line, fields in rows]


def side_numbers(file: Location, number: int, fields: list[str], count: int) -> list[float]:
    with contextlib.suppress(ValueError):
        values = [float(field) for field in fields[:count]]
        if len(values) == count and all(map(math.isfinite, values)):
            return values
    wanted = "a number" if count == 1 else f"{count} numbers"
    raise InputError(f"{file}, line {number}: expected {wanted}, not {' '.join(fields)[:80]!r}")


def read_table(file: Location, count: int) -> np.ndarray:
    """The first ``count`` numbers of each row, ``(N, count)``."""
    rows = [
        side_numbers(file, number, fields, count) for number, fields in read_side_table(file).rows
    ]
    return np.array(rows, np.float64).reshape(-1, count)

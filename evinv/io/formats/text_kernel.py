"""A compiled parser for large text files. ``Dialect.parse`` is its reference.

It takes only what it is sure of, and hands a piece with anything else back to the reference.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from evinv._cache import cached_jit
from evinv.io.formats.dialect import Dialect
from evinv.io.source import Block

_TAB, _LF, _CR, _SPACE, _QUOTE, _HASH, _PERCENT, _PLUS, _MINUS, _SLASH = b'\t\n\r "#%+-/'
_ZERO, _NINE, _E = b"09e"
_LOWER_CASE = 0x20
_TRUE, _FALSE = (np.frombuffer(word, np.uint8) for word in (b"true", b"false"))
# The powers of ten that float64 holds exactly.
_POWERS = np.array([float(10**k) for k in range(23)])
_FULL = np.uint64(10**18)
_SHORTEST_ROW = len(b"0 0 0 0\n")


def parse_compiled(data: bytes, dialect: Dialect) -> Block | None:
    """The events in whole lines of text, or None if a line is not plainly valid."""
    text = np.frombuffer(data + b"\n\0\0\0\0\0", np.uint8)
    roles = np.full(dialect.fields, -1)
    roles[list(dialect.columns)] = range(4)
    table = np.empty((4, len(text) // _SHORTEST_ROW + 2))
    count = _parse(text, len(data), ord(dialect.delimiter), ord(dialect.decimal), roles, table)
    if count < 0:
        return None
    t, x, y, p = table[:, :count]
    with np.errstate(over="ignore"):
        return Block(t.copy(), x.astype(np.float32), y.astype(np.float32), p > 0)


def _compiled(function: Callable[..., Any]) -> Any:
    # Nothing here allocates, and counting references to the text would take most of the time.
    return cached_jit(function, nogil=True, error_model="numpy", _nrt=False)


@_compiled
def _divide(digits: np.uint64, power: float) -> float:
    """The quotient with one rounding, though ``digits`` has more bits than float64."""
    high = np.float64(digits & np.uint64(0xFFFFFFFFFFFFF800))
    low = np.float64(digits & np.uint64(0x7FF))
    quotient = high / power
    # Dekker's product: the exact error of quotient * power, from their 26-bit halves.
    a, b = quotient * 134217729.0, power * 134217729.0
    a, b = a - (a - quotient), b - (b - power)
    product = quotient * power
    error = (a * b - product) + a * (power - b) + (quotient - a) * b + (quotient - a) * (power - b)
    return float(quotient + (high - product + low - error) / power)


@_compiled
def _spells(text: np.ndarray, at: int, word: np.ndarray) -> bool:
    k = 0
    while k < len(word) and text[at + k] | _LOWER_CASE == word[k]:
        k += 1
    return k == len(word)


@_compiled
def _ends_row(byte: int, following: int) -> bool:
    if byte >= _SLASH:
        return byte == _SLASH and following == _SLASH
    return byte in (_LF, _CR, _HASH, _PERCENT)


@_compiled
def _number(text: np.ndarray, at: Any, decimal: int) -> tuple[float, Any]:
    """The number at a position, or NaN, and the position after it."""
    one = np.uint64(1)  # Unsigned positions spare each read a test for negative indices.
    negative = text[at] == _MINUS
    if negative or text[at] == _PLUS:
        at += one
    digits, exponent, start = np.uint64(0), 0, at
    while _ZERO <= text[at] <= _NINE:
        if digits >= _FULL:
            return np.nan, at
        digits = digits * np.uint64(10) + np.uint64(text[at] - _ZERO)
        at += one
    if text[at] == decimal:
        at += one
        start += one
        while _ZERO <= text[at] <= _NINE:
            if digits < _FULL:
                digits = digits * np.uint64(10) + np.uint64(text[at] - _ZERO)
                exponent -= 1
            at += one
    if at == start:
        return np.nan, at
    if text[at] | _LOWER_CASE == _E:
        at += one
        sign = -1 if text[at] == _MINUS else 1
        if sign < 0 or text[at] == _PLUS:
            at += one
        stated, start = 0, at
        while _ZERO <= text[at] <= _NINE and stated < 1000:
            stated = stated * 10 + text[at] - _ZERO
            at += one
        exponent = exponent + sign * stated if at > start else 1000
    is_exact = digits < np.uint64(2**53)
    if abs(exponent) >= len(_POWERS) or (exponent > 0 and not is_exact):
        return np.nan, at
    if exponent >= 0:
        value = np.float64(digits) * _POWERS[exponent]
    elif is_exact:
        value = np.float64(digits) / _POWERS[-exponent]
    else:
        value = _divide(digits, _POWERS[-exponent])
    return -value if negative else value, at


@_compiled
def _plain_rows(
    text: np.ndarray,
    at: Any,
    mark: int,
    decimal: int,
    roles: np.ndarray,
    table: np.ndarray,
    rows: int,
) -> tuple[Any, int]:
    """Take the commonest rows, four short bare numbers, for as long as they last."""
    one, ten, zero = np.uint64(1), np.uint64(10), np.uint64(_ZERO)
    while True:
        here, row = at, np.uint64(rows)
        for field in range(4):
            sign = 1.0 - 2 * (text[here] == _MINUS)
            here += np.uint64(text[here] == _MINUS)
            digits, start = np.uint64(0), here
            while np.uint64(text[here]) - zero < ten:
                digits = digits * ten + np.uint64(text[here]) - zero
                here += one
            value, count = np.float64(np.int64(digits)), here - start
            if text[here] == decimal:
                here += one
                point = here
                while np.uint64(text[here]) - zero < ten:
                    digits = digits * ten + np.uint64(text[here]) - zero
                    here += one
                count += here - point
                if count > np.uint64(15):
                    return at, rows
                value = np.float64(np.int64(digits)) / _POWERS[here - point]
            ends = text[here] == mark if field < 3 else (text[here] == _LF) | (text[here] == _CR)
            if not ends or count - one >= np.uint64(18):
                return at, rows
            table[np.uint64(roles[field]), row] = sign * value
            here += one
        polarity = abs(table[3, row])
        if (polarity != 0) & (polarity != 1):
            return at, rows
        at, rows = here + np.uint64(text[here] == _LF), rows + 1


@_compiled
def _parse(
    text: np.ndarray, length: int, mark: int, decimal: int, roles: np.ndarray, table: np.ndarray
) -> int:
    """Fill ``table`` (4, N) from text that ends in a line feed. Returns the rows, or -1."""
    one, at, rows = np.uint64(1), np.uint64(0), 0
    padding = _SPACE if mark == _TAB else _TAB
    while at < np.uint64(length):
        if len(roles) == 4 and decimal != mark:
            at, rows = _plain_rows(text, at, mark, decimal, roles, table, rows)
            if at >= np.uint64(length):
                break
        field, found = 0, 0
        while True:
            while text[at] == _SPACE or text[at] == padding:
                at += one
            if _ends_row(text[at], text[at + one]):
                break
            if field == len(roles):
                return -1
            role, quoted = roles[field], text[at] == _QUOTE
            if quoted:
                at += one
            if role < 0:
                while text[at] > _SPACE and text[at] != mark and text[at] != _QUOTE:
                    if _ends_row(text[at], text[at + one]) or text[at] > 126:
                        return -1
                    at += one
            else:
                if role == 3 and text[at] > _NINE:
                    is_true = _spells(text, np.int64(at), _TRUE)
                    if not is_true and not _spells(text, np.int64(at), _FALSE):
                        return -1
                    value = 1.0 if is_true else 0.0
                    at += np.uint64(len(_TRUE) if is_true else len(_FALSE))
                else:
                    value, at = _number(text, at, decimal if quoted or decimal != mark else -1)
                if np.isnan(value) or (role == 3 and value != 0 and abs(value) != 1):
                    return -1
                table[role, rows] = value
                found += 1
            if quoted:
                if text[at] != _QUOTE:
                    return -1
                at += one
            field += 1
            end_of_value = at
            while text[at] != mark and (text[at] == _SPACE or text[at] == padding):
                at += one
            if text[at] == mark:
                at += one
            elif not _ends_row(text[at], text[at + one]) and (mark != _SPACE or at == end_of_value):
                return -1
        if found == 4:
            rows += 1
        elif field:
            return -1
        while text[at] != _LF and text[at] != _CR:
            at += one
        at += one
    return rows

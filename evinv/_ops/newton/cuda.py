"""A packet has few tiles, so one program takes them all, and sums over them without a launch."""

import triton
import triton.language as tl
from torch import Tensor

from evinv._ops import newton
from evinv._ops.launch import BLOCK, blocks, kernel, launch, locate_pixels

_FLOOR = tl.constexpr(newton.CURVATURE_FLOOR)
_PER_SLOPE = tl.constexpr(newton.CURVATURE_PER_SLOPE)
_DAMPING, _RIDGE = tl.constexpr(newton.DAMPING), tl.constexpr(newton.RIDGE)
_FAINT, _SMALL = tl.constexpr(newton.FAINT), tl.constexpr(newton.SMALL_DIFFERENCE)
_FIELDS, _TILES = tl.constexpr(8), tl.constexpr(64)  # Their products take 32 registers a thread.


@triton.jit
def _concave(sums: tl.tensor, live: tl.tensor, tiles: tl.tensor) -> tuple[tl.tensor, ...]:
    own_xx, own_xy = tl.load(sums, live, 0.0), tl.load(sums + tiles, live, 0.0)
    own_yy = tl.load(sums + 2 * tiles, live, 0.0)
    xx, xy = (
        own_xx - tl.load(sums + 3 * tiles, live, 0.0),
        own_xy - tl.load(sums + 4 * tiles, live, 0.0),
    )
    yy = own_yy - tl.load(sums + 5 * tiles, live, 0.0)
    x, y = tl.load(sums + 6 * tiles, live, 0.0), tl.load(sums + 7 * tiles, live, 0.0)
    middle, skew = (xx + yy) / 2, (xx - yy) / 2
    radius = tl.sqrt(skew * skew + xy * xy) + 1e-30
    high, low = tl.maximum(middle + radius, 0.0), tl.maximum(middle - radius, 0.0)
    kept, middle = (
        (high - low) / (2 * radius),
        (high + low) / 2 + _PER_SLOPE * tl.sqrt(x * x + y * y),
    )
    xx, yy = middle + skew * kept + _FLOOR * own_xx, middle - skew * kept + _FLOOR * own_yy
    return xx, xy * kept + _FLOOR * own_xy, yy


@kernel
def _weigh(
    sums: tl.tensor, nodes: tl.tensor, out: tl.tensor, cell: int, order: int, tiles: int
) -> None:
    b, known = tl.program_id(0).to(tl.int64), tl.zeros((BLOCK,), tl.float32)
    sums, nodes = sums + b * (6 + 2 * order) * tiles, nodes + b * 2 * order * tiles
    for start in range(0, tiles, BLOCK):
        i = start + tl.arange(0, BLOCK)
        xx, _, yy = _concave(sums + i, i < tiles, tiles)
        known += xx + yy
    unit = tl.sum(known) / (2 * tiles) + 1e-12
    for start in range(0, tiles, BLOCK):
        i = start + tl.arange(0, BLOCK)
        live, to = i < tiles, out + b * (3 + 2 * order) * tiles + i
        xx, xy, yy = _concave(sums + i, live, tiles)
        xx, xy, yy = xx / unit + _DAMPING, xy / unit, yy / unit + _DAMPING
        tl.store(to, xx, live)
        tl.store(to + tiles, xy, live)
        tl.store(to + 2 * tiles, yy, live)
        for k in range(2 * order):
            at = nodes + k // 2 * 2 * tiles + i
            held = tl.where(k % 2 == 0, xx, xy) * tl.load(at, live, 0.0)
            held += tl.where(k % 2 == 0, xy, yy) * tl.load(at + tiles, live, 0.0)
            slope = tl.load(sums + (6 + k) * tiles + i, live, 0.0) * (cell / 2 / unit)
            tl.store(to + (3 + k) * tiles, slope + held, live)


def weigh(sums: Tensor, nodes: Tensor, cell: int, out: Tensor) -> None:
    batch, order, _, rows, columns = nodes.shape
    launch(_weigh, batch, sums, nodes, out, cell, order, rows * columns)


@kernel
def _best_fit(
    nodes: tl.tensor, evidence: tl.tensor, basis: tl.tensor, out: tl.tensor, parameters: tl.tensor,
    moved: tl.tensor, order: int, count: int, tiles: int,
) -> None:  # fmt: skip
    b, fields = tl.program_id(0).to(tl.int64), tl.arange(0, _FIELDS)
    row, column = fields[:, None], fields[None, :]
    evidence, basis = evidence + b * (3 + 2 * order) * tiles, basis + (b * count + row) * 2 * tiles
    normal, moments = tl.where(row == column, _RIDGE, 0.0), tl.zeros((_FIELDS, _FIELDS), tl.float32)
    for start in range(0, tiles, _TILES):
        i = start + tl.arange(0, _TILES)[None, :]
        live, held = (i < tiles) & (row < count), i < tiles
        x, y = tl.load(basis + i, live, 0.0), tl.load(basis + tiles + i, live, 0.0)
        xy = tl.load(evidence + tiles + i, held, 0.0)
        along_x = tl.load(evidence + i, held, 0.0) * x + xy * y
        along_y = xy * x + tl.load(evidence + 2 * tiles + i, held, 0.0) * y
        normal += tl.sum(x[:, None] * along_x[None] + y[:, None] * along_y[None], 2)
        for k in range(order):
            at = evidence + (3 + 2 * k) * tiles + i
            pull = tl.sum(x * tl.load(at, held, 0.0) + y * tl.load(at + tiles, held, 0.0), 1)
            moments += tl.where(column == k, pull[:, None], 0.0)
    for a in range(count):  # Gauss-Jordan. A positive definite matrix needs no pivoting.
        own = tl.sum(tl.where(row == a, normal, 0.0), 0)[None, :]
        pivot = tl.sum(tl.where(column == a, own, 0.0))
        own, right = own / pivot, tl.sum(tl.where(row == a, moments, 0.0), 0)[None, :] / pivot
        factor = tl.sum(tl.where(column == a, normal, 0.0), 1)[:, None]
        normal = tl.where(row == a, own, normal - factor * own)
        moments = tl.where(row == a, right, moments - factor * right)
    tl.store(
        parameters + (b * order + column) * count + row, moments, (row < count) & (column < order)
    )
    squares = tl.zeros((_TILES,), tl.float32)
    for k in range(order):
        shares = tl.sum(tl.where(column == k, moments, 0.0), 1)[:, None]
        for start in range(0, 2 * tiles, _TILES):
            n = start + tl.arange(0, _TILES)
            field = tl.load(basis + n[None, :], (n[None, :] < 2 * tiles) & (row < count), 0.0)
            fitted, place = tl.sum(shares * field, 0), (b * order + k) * 2 * tiles + n
            change = fitted - tl.load(nodes + place, n < 2 * tiles, 0.0)
            tl.store(out + place, fitted, n < 2 * tiles)
            squares += change * change
    tl.store(moved + b, tl.sqrt(tl.sum(squares) / (2 * order * tiles)))


def best_fit(nodes: Tensor, evidence: Tensor, basis: Tensor, *outputs: Tensor) -> None:
    batch, order, _, rows, columns = nodes.shape
    launch(
        _best_fit, batch, nodes, evidence, basis, *outputs, order, basis.shape[1], rows * columns
    )


@triton.jit
def _product(
    field: tl.tensor, evidence: tl.tensor, links: tl.tensor, n: tl.tensor, live: tl.tensor,
    tiles: tl.tensor, columns: tl.tensor,
) -> tuple[tl.tensor, ...]:  # fmt: skip
    """The field at flat indices, the matrix times it, the tiles' voice, and the diagonal."""
    i, is_y = n % tiles, n // tiles % 2 == 1
    xx, yy = tl.load(evidence + i, live, 1.0), tl.load(evidence + 2 * tiles + i, live, 1.0)
    value, other = (
        tl.load(field + n, live, 0.0),
        tl.load(field + n + tl.where(is_y, -tiles, tiles), live, 0.0),
    )
    voice = 1 / tl.sqrt(xx + yy + _FAINT)
    product = voice * (
        tl.where(is_y, yy, xx) * value + tl.load(evidence + tiles + i, live, 0.0) * other
    )
    diagonal = voice * (xx + yy) / 2
    for side in tl.static_range(4):
        step = (columns if side // 2 else 1) * (1 - side % 2 * 2)
        has = live & (i + step >= 0) & (i + step < tiles)
        link = tl.load(links + side // 2 * tiles + i + side % 2 * step, has, 0.0)
        product, diagonal = (
            product + link * (value - tl.load(field + n + step, has, 0.0)),
            diagonal + link,
        )
    return value, product, voice, diagonal


@kernel
def _smooth_fit(
    nodes: tl.tensor, evidence: tl.tensor, length: tl.tensor, scratch: tl.tensor, out: tl.tensor,
    smoothness: float, steps: int, count: int, tiles: int, columns: int,
) -> None:  # fmt: skip
    """Threads read what others wrote in the pass before, so a barrier stands between passes."""
    b, whole = tl.program_id(0).to(tl.int64), count * tiles
    nodes, out, evidence = nodes + b * whole, out + b * whole, evidence + b * (3 * tiles + whole)
    residuals, steep = scratch + b * 5 * whole, tl.load(length + b) / _SMALL
    directions, responses, diagonals = (
        residuals + whole,
        residuals + 2 * whole,
        residuals + 3 * whole,
    )
    links, sizes = residuals + 4 * whole, tl.zeros((BLOCK,), tl.float32)
    for start in range(0, 2 * tiles, BLOCK):
        n = start + tl.arange(0, BLOCK)
        i, step, squares = (
            n % tiles,
            tl.where(n < tiles, 1, columns),
            tl.zeros((BLOCK,), tl.float32),
        )
        has = (n < 2 * tiles) & tl.where(n < tiles, i % columns < columns - 1, i + columns < tiles)
        for k in range(count):
            at = nodes + k * tiles + i
            change = (tl.load(at + step, has, 0.0) - tl.load(at, has, 0.0)) * steep
            squares += change * change
        tl.store(links + n, tl.where(has, smoothness / tl.sqrt(1 + squares), 0.0), n < 2 * tiles)
    tl.debug_barrier()
    for start in range(0, whole, BLOCK):
        n = start + tl.arange(0, BLOCK)
        live = n < whole
        value, product, voice, diagonal = _product(nodes, evidence, links, n, live, tiles, columns)
        residual = voice * tl.load(evidence + 3 * tiles + n, live, 0.0) - product
        tl.store(out + n, value, live)
        tl.store(residuals + n, residual, live)
        tl.store(diagonals + n, diagonal, live)
        tl.store(directions + n, residual / diagonal, live)
        sizes += residual * residual / diagonal
    size = tl.sum(sizes)
    for _step in range(steps):
        tl.debug_barrier()
        curved, sizes = tl.zeros((BLOCK,), tl.float32), tl.zeros((BLOCK,), tl.float32)
        for start in range(0, whole, BLOCK):
            n = start + tl.arange(0, BLOCK)
            value, product, _, _ = _product(
                directions, evidence, links, n, n < whole, tiles, columns
            )
            tl.store(responses + n, product, n < whole)
            curved += value * product
        stride = size / (tl.sum(curved) + 1e-30)
        tl.debug_barrier()
        for start in range(0, whole, BLOCK):
            n = start + tl.arange(0, BLOCK)
            live = n < whole
            residual = tl.load(residuals + n, live, 0.0) - stride * tl.load(
                responses + n, live, 0.0
            )
            tl.store(residuals + n, residual, live)
            sizes += residual * residual / tl.load(diagonals + n, live, 1.0)
        turn, size = tl.sum(sizes) / (size + 1e-30), tl.sum(sizes)
        tl.debug_barrier()
        for start in range(0, whole, BLOCK):
            n = start + tl.arange(0, BLOCK)
            live = n < whole
            direction = tl.load(directions + n, live, 0.0)
            scaled = tl.load(residuals + n, live, 0.0) / tl.load(diagonals + n, live, 1.0)
            tl.store(out + n, tl.load(out + n, live, 0.0) + stride * direction, live)
            tl.store(directions + n, scaled + turn * direction, live)


def smooth_fit(
    nodes: Tensor, evidence: Tensor, length: Tensor, smoothness: float, steps: int, out: Tensor
) -> None:
    batch, order, _, rows, columns = nodes.shape
    scratch = nodes.new_empty(batch, 5, *nodes.shape[1:])
    numbers = (smoothness, steps, 2 * order, rows * columns, columns)
    # A thread for each element of a block, since few programs must hide all the latency.
    launch(_smooth_fit, batch, nodes, evidence, length, scratch, out, *numbers, warps=16)


@triton.jit
def _middle(a: tl.tensor, b: tl.tensor, c: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(b, tl.minimum(a, c)), tl.maximum(a, c))


@triton.jit
def _along_row(at: tl.tensor, step: tl.tensor, live: tl.tensor) -> tl.tensor:
    return _middle(tl.load(at - step, live), tl.load(at, live), tl.load(at + step, live))


@kernel
def _median(nodes: tl.tensor, out: tl.tensor, rows: int, columns: int) -> None:
    plane, index, i, j, live = locate_pixels(rows, columns)
    across = ((j > 0) & (j < columns - 1)).to(tl.int32)
    down, place = tl.where((i > 0) & (i < rows - 1), columns, 0), plane * rows * columns + index
    above, below = (
        _along_row(nodes + place - down, across, live),
        _along_row(nodes + place + down, across, live),
    )
    tl.store(out + place, _middle(above, _along_row(nodes + place, across, live), below), live)


def median(nodes: Tensor, out: Tensor) -> None:
    batch, order, _, rows, columns = nodes.shape
    launch(_median, batch * order * 2 * blocks(rows * columns), nodes, out, rows, columns)

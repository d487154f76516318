"""Bounds far above real use, so that one stray number cannot claim gigabytes."""

from __future__ import annotations

from evinv.errors import InputError

MAX_SIDE = 8192
MAX_SENSOR_PIXELS = 4096 * 4096
MAX_OUTPUT_PIXELS = 8192 * 4096
MAX_FRAMES = 1_000_000
# How many events may have to be held at once to put a stretch of a file into time order.
MAX_EVENTS_TO_SORT = 8_000_000


def check_sensor_size(size: tuple[int, int], origin: str) -> tuple[int, int]:
    """``size`` as two ints ``(H, W)``, if a sensor can have it. ``origin`` says who claims so."""
    try:
        height, width = (int(side) for side in size)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{origin}: a sensor size is (height, width), not {size!r}") from None
    if (
        min(height, width) < 1
        or max(height, width) > MAX_SIDE
        or height * width > MAX_SENSOR_PIXELS
    ):
        raise InputError(
            f"{origin}: a sensor of {width}x{height} is outside the limits (1 to {MAX_SIDE} a "
            f"side, {MAX_SENSOR_PIXELS:,} pixels); give the true size with --size WxH"
        )
    return height, width


def check_output_size(size: tuple[int, int], scale: int) -> None:
    height, width = size[0] * scale, size[1] * scale
    if height * width > MAX_OUTPUT_PIXELS:
        raise InputError(
            f"images of {width}x{height} exceed the limit of {MAX_OUTPUT_PIXELS:,} pixels; "
            "lower --scale or check --size"
        )


def check_frame_count(count: float, cause: str) -> None:
    if not count <= MAX_FRAMES:
        raise InputError(f"{cause} gives {count:,.0f} frames, over the limit of {MAX_FRAMES:,}")

"""Refuse images that cannot fit in memory, before the system ends the process without a word."""

from __future__ import annotations

import contextlib
import math
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from evinv.errors import InputError
from evinv.io.limits import check_output_size
from evinv.runs.group import choose_device
from evinv.settings import Settings

if TYPE_CHECKING:
    import torch

# From the peak resident memory of runs on the CPU at 1 to 2 million pixels, rounded down. After
# torch's own, they are for each pixel of the output.
_TORCH_BYTES = 800e6
_WINDOW_BYTES, _FAST_VIDEO_BYTES, _VIDEO_BYTES, _NETWORK_BYTES = 130, 700, 2400, 300
_GROUPS = Path("/sys/fs/cgroup")
_STATED_LIMIT = "EVINV_MEMORY_GB"


def image_bytes(size: tuple[int, int], settings: Settings) -> float:
    """About what the work on one recording needs, beside torch itself."""
    each = _FAST_VIDEO_BYTES if settings.fast else _VIDEO_BYTES
    each = _WINDOW_BYTES if settings.effective_mode == "independent" else each
    each += _NETWORK_BYTES * (settings.effective_prior == "cnn")
    return math.prod(size) * settings.scale**2 * each


def check_memory(size: tuple[int, int], settings: Settings, device: str | torch.device) -> None:
    check_output_size(size, settings.scale)
    needed = image_bytes(size, settings)
    if needed < _TORCH_BYTES:  # It fits wherever torch does, which need not be loaded to ask.
        return
    needed, room, where = needed + _TORCH_BYTES, host_bytes(), "this process may use"
    if str(device) != "cpu" and (chosen := choose_device(device)).type == "cuda":
        import torch

        needed -= _TORCH_BYTES
        room, where = torch.cuda.get_device_properties(chosen).total_memory, f"{chosen} has"
    if stated := os.environ.get(_STATED_LIMIT):
        try:
            room, where = 1e9 * float(stated), f"{_STATED_LIMIT} allows"
        except ValueError:
            raise InputError(f"{_STATED_LIMIT} must be a number, not {stated!r}") from None
    if needed > room:
        scaled = f" at scale {settings.scale}" * (settings.scale > 1)
        raise InputError(
            f"a sensor of {size[1]}x{size[0]}{scaled} needs about {needed / 1e9:.1f} GB of "
            f"memory, and {where} {room / 1e9:.1f} GB; check --size and --scale, or try --fast or "
            f"--mode independent ({_STATED_LIMIT} sets another limit)"
        )


def host_bytes() -> float:
    """The machine's memory and swap, or a lower limit of the container or the process."""
    limits = [math.inf]
    with contextlib.suppress(OSError, ValueError, AttributeError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") + _swap_bytes())
    with contextlib.suppress(ImportError):
        import resource

        limits += [resource.getrlimit(k)[0] for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    # A job's limit may be set on any group above its own.
    own = re.findall(r"(?m)^\d+:(memory)?:/(.*)", _text(Path("/proc/self/cgroup")))
    for controller, group in own:
        name = "memory.limit_in_bytes" if controller else "memory.max"
        for folder in (Path(group), *Path(group).parents):
            limit = _text(_GROUPS / controller / folder / name).strip()
            limits += [int(limit)] if limit.isdigit() else []
    return min(limit for limit in limits if limit > 0)


def _swap_bytes() -> int:
    swap = re.search(r"SwapTotal: *(\d+) kB", _text(Path("/proc/meminfo")))
    return 1024 * int(swap[1]) if swap else 0


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""

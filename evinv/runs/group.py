"""The processes that share a run, and the device of each."""

from __future__ import annotations

import contextlib
import datetime
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from evinv.errors import EvinvError, InputError

if TYPE_CHECKING:
    import torch

Value = TypeVar("Value")
Threads = int | Literal["auto"] | None

# A process that has finished its share waits this long for the slowest.
_PATIENCE = datetime.timedelta(days=14)
_ONE_THREAD_PIXELS = 640 * 480


@dataclass(frozen=True)
class Group:
    """This process's place among those that share some work. By default, it is alone."""

    rank: int = 0
    size: int = 1
    handle: Any = None

    def gather(self, value: Value) -> list[Value]:
        """Every process's value, in the order of their ranks."""
        if self.size == 1:
            return [value]
        from torch import distributed

        values = [value] * self.size
        distributed.all_gather_object(values, value, self.handle)
        return values

    def together(self, step: Callable[[], Value]) -> Value:
        """Take a step and wait for the others. If it fails anywhere, it raises everywhere."""
        try:
            result = step()
        except Exception as error:
            self.gather(error if isinstance(error, EvinvError) else EvinvError(repr(error)))
            raise
        failure: EvinvError | None
        for failure in self.gather(None):
            if failure is not None:
                raise failure
        return result

    def by_leader(self, step: Callable[[], object]) -> None:
        """Like :meth:`together`, but only the first process takes the step."""
        self.together(lambda: step() if self.rank == 0 else None)


@contextlib.contextmanager
def join_group() -> Iterator[Group]:
    """The processes that ``torchrun`` started, or this one alone.

    They exchange only short messages, so Gloo serves whatever device does the solving.
    """
    loaded = sys.modules.get("torch.distributed")
    is_open = loaded is not None and loaded.is_available() and loaded.is_initialized()
    if not is_open and (os.environ.get("WORLD_SIZE", "1") == "1" or "RANK" not in os.environ):
        yield Group()
        return
    from torch import distributed

    if is_open:
        handle = distributed.new_group(backend="gloo", timeout=_PATIENCE)
    else:
        try:
            distributed.init_process_group("gloo", timeout=_PATIENCE)
        except (ValueError, RuntimeError) as error:
            raise InputError(f"WORLD_SIZE is set, but the processes cannot meet: {error}") from None
        handle = None
    try:
        yield Group(distributed.get_rank(), distributed.get_world_size(), handle)
    finally:
        distributed.destroy_process_group(handle)


@contextlib.contextmanager
def cpu_threads(count: Threads, pixels: int) -> Iterator[None]:
    """Limit PyTorch's threads if asked to. ``auto`` is one, unless the images are large.

    Sums round differently for each number of threads, and ``torchrun`` gives a process just one.
    With one everywhere, a run writes the same bytes however it is started.
    """
    if count is None or (count == "auto" and pixels > _ONE_THREAD_PIXELS):
        yield
        return
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1 if count == "auto" else count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def choose_device(name: str | torch.device = "auto") -> torch.device:
    """A device that works. ``auto`` is a GPU if there is one, and under ``torchrun`` one each."""
    import torch

    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
        if device.type == "cuda" and not torch.cuda.is_available():
            raise RuntimeError("PyTorch finds no CUDA GPU")
        if device.type == "cuda" and device.index is None:
            local_rank = int(os.environ.get("LOCAL_RANK", "0"))
            device = torch.device("cuda", local_rank % torch.cuda.device_count())
        torch.zeros(1, dtype=torch.float64, device=device).item()  # Times need float64.
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise InputError(f"device {name} cannot be used: {cause}") from None
    return device

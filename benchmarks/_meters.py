"""Time, memory, operator launches and host synchronisations of a call."""

from __future__ import annotations

import contextlib
import gc
import math
import os
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.profiler import ProfilerActivity, profile
from torch.utils._python_dispatch import TorchDispatchMode
from tqdm import trange

from evinv import kernels

os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # The profiler announces every start and stop.

_LEAST_SECONDS = 0.4
# Each job first runs untimed, which compiles kernels and fills caches. Short ones do so in every
# round, because BLAS and OpenMP threads spin on after the job before and would slow them.
_SETTLE_SECONDS = 0.6
# Not ``numpy``: it reads host memory only, and a device's values reach that through ``cpu``.
_HOST_READS = {"item", "tolist", "cpu", "__bool__", "__float__", "__int__", "__index__"}
_SHAPES_FROM_VALUES = {"nonzero", "masked_select", "unique", "bincount", "equal", "allclose"}
_NO_KERNEL = ("empty", "new_empty", "_unsafe_view", "lift_fresh", "_local_scalar_dense")


@dataclass(frozen=True)
class Job:
    """A call to time. Its time is divided by ``units``: the frames or images that it makes."""

    call: Callable[[], object]
    units: float = 1


def seconds(call: Callable[[], object], device: torch.device, calls: int = 1) -> float:
    """The mean time of a call, with the device idle before and after."""
    wait = torch.cuda.synchronize if device.type == "cuda" else lambda device: None
    wait(device)
    start = time.perf_counter()
    for _ in range(calls):
        call()
    wait(device)
    return (time.perf_counter() - start) / calls


def interleave(
    jobs: Mapping[str, Job], rounds: int, device: torch.device
) -> dict[str, list[float]]:
    """Each job's seconds per unit in each round. A round runs all, so drift hits them alike."""
    calls = dict.fromkeys(jobs, 1)
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in trange(rounds, desc="rounds", disable=None, leave=False):
        gc.collect()
        for name, job in jobs.items():
            if not times[name] or times[name][-1] * job.units < _SETTLE_SECONDS:
                settled = time.perf_counter() + _SETTLE_SECONDS
                while time.perf_counter() < settled:
                    job.call()
            each = seconds(job.call, device, calls[name])
            if each * calls[name] < _LEAST_SECONDS / 2:  # Too short to trust: take more calls.
                calls[name] = math.ceil(_LEAST_SECONDS / each)
                each = seconds(job.call, device, calls[name])
            times[name].append(each / job.units)
    return times


def peak_bytes(call: Callable[[], object], device: torch.device) -> int:
    """The most memory that a call adds: torch's peak on the device, plus NumPy's and Numba's."""
    gc.collect()
    tracemalloc.start()
    try:
        if device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(device)
            before = torch.cuda.memory_allocated(device)
            call()
            added = torch.cuda.max_memory_allocated(device) - before
            return added + tracemalloc.get_traced_memory()[1]
        with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
            tracemalloc.clear_traces()
            call()
            outside_torch = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
    finally:
        tracemalloc.stop()
    events = (e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]")
    changes = (event.nbytes() for event in sorted(events, key=lambda event: event.start_ns()))
    return max(accumulate(changes, initial=0)) + outside_torch


def kept_bytes(call: Callable[[], object]) -> int:
    """The memory of the tensors that a call saves for its backward pass, each counted once."""
    storages = {}

    def note(tensor: torch.Tensor) -> torch.Tensor:
        storage = tensor.untyped_storage()
        storages[storage.data_ptr()] = storage  # Held, so that no other takes its address.
        return tensor.detach()

    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(note, lambda kept: kept):
        call()
    return sum(storage.nbytes() for storage in storages.values())


@contextlib.contextmanager
def busy_core() -> Iterator[None]:
    """Another process spins within this context, and ends with this one at the latest."""
    program = f"import os\nwhile os.getppid() == {os.getpid()}: sum(range(100_000))"
    with subprocess.Popen([sys.executable, "-c", program]) as process:
        try:
            yield
        finally:
            process.kill()


class _Launches(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (
            func.namespace == "aten"
            and not func.is_view
            and not func.__name__.startswith(_NO_KERNEL)
        ):
            self.count += 1
        return func(*args, **(kwargs or {}))


class _Synchronisations(TorchFunctionMode):
    count = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        indices = args[1] if name in ("__getitem__", "__setitem__") else ()
        masked = any(
            isinstance(index, torch.Tensor) and index.dtype == torch.bool
            for index in (indices if isinstance(indices, tuple) else (indices,))
        )
        self.count += masked or name in _HOST_READS | _SHAPES_FROM_VALUES
        return func(*args, **(kwargs or {}))


def launches_and_synchronisations(call: Callable[[], object]) -> tuple[int, int]:
    """Operators that compute, and reads of a value by the host, on the plain torch path."""
    with kernels.disabled(), _Launches() as launches, _Synchronisations() as reads:
        call()
    return launches.count, reads.count

"""Show versions, devices and extras, and compile, check and time each kernel."""

from __future__ import annotations

import argparse
import contextlib
import platform
import re
import time
from collections.abc import Callable
from functools import partial
from importlib import metadata
from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor

from evinv import __version__, kernels
from evinv._cache import cache_folder
from evinv._ops import Operator, operators, trust
from evinv.errors import EvinvError
from evinv.evaluation.networks import E2VID
from evinv.io.formats.dialect import Dialect
from evinv.io.formats.evt import COMPILED_FROM_BYTES, Decoder, State
from evinv.io.formats.text_kernel import parse_compiled
from evinv.pipelines import Reconstructor
from evinv.runs.group import choose_device
from evinv.simulate import Sensor, example
from evinv.video import VideoReconstructor

_SIZE = (180, 240)
_SECONDS = 0.1  # Spent on each timing, after a first call that compiles.
_TEST_EXTRAS = ("all", "test", "benchmark")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device", default="auto", help="auto (the default), cpu, cuda, cuda:1, ..."
    )
    parser.add_argument("--no-timing", action="store_true", help="only check")


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    device = choose_device(arguments.device)
    for name, value in _environment():
        print(f"{name:13}{value}")
    family = kernels.family(torch.empty(0, device=device))
    if family == "triton" and find_spec("triton") is None:
        family = None
    print(f"{'kernels':13}{family or 'none, so plain torch'} on {device}\n")
    if not arguments.no_timing:
        print(f"{f'ms at {_SIZE[1]}x{_SIZE[0]}':26}{'kernels':>10}{'plain torch':>13}")
    failed = []
    for operator in operators() if family else ():
        if family == "numba" and not operator.has_cpu_kernel:
            continue
        if fault := _fault(operator, family, device):
            failed.append(operator.name)
        times = " " * 23
        if not fault and not arguments.no_timing:
            given = next(trust.examples(operator, (1, *_SIZE)))
            moved = [v.to(device) if isinstance(v, Tensor) else v for v in given]
            times = _both_times(partial(operator, *moved), device)
        print(f"{operator.name:26}{times}  {f'FAILED: {fault}' if fault else 'ok'}", flush=True)
    if not failed:
        _rehearse(device)
    if not arguments.no_timing:
        _time_whole_images(device)
    if failed:
        raise EvinvError(f"kernels failed: {', '.join(failed)}; EVINV_KERNELS=0 runs without any")


def _fault(operator: Operator, family: str | None, device: torch.device) -> str | None:
    if family == "triton":
        return trust.check(operator, device, afresh=True)
    return trust.judge(operator, "numba", device)


def _rehearse(device: torch.device) -> None:
    """Compile what the operators' examples leave out: video's variants, and the readers' loops."""
    events, video = example("shake").events, VideoReconstructor(Reconstructor("cnn"))
    video.to(device)(events.to(device), [float(events.t.mean())], final=True)
    parse_compiled(b"0 1 2 1\n", Dialect())
    for encoding in ("2", "3"):
        Decoder(encoding, COMPILED_FROM_BYTES).decode(np.zeros(8, np.uint8), State())


def _version(package: str) -> str | None:
    with contextlib.suppress(metadata.PackageNotFoundError):
        return metadata.version(package)
    return None


def _environment() -> list[tuple[str, str]]:
    rows = [
        ("evinv", __version__),
        ("python", f"{platform.python_version()}, {platform.platform()}"),
    ]
    rows += [(name, _version(name) or "missing") for name in ("torch", "triton", "numba", "numpy")]
    rows.append(("cpu", f"{platform.machine()}, {torch.get_num_threads()} thread(s)"))
    for index in range(torch.cuda.device_count()):
        gpu = torch.cuda.get_device_properties(index)
        memory = f"{gpu.total_memory / 2**30:.0f} GiB"
        rows.append((f"cuda:{index}", f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {memory}"))
    if not torch.cuda.is_available():
        rows.append(("cuda", "no device" if torch.version.cuda else "not in this build of torch"))
    return [*rows, *_extras(), ("cache", str(cache_folder()))]


def _extras() -> list[tuple[str, str]]:
    rows = []
    with contextlib.suppress(metadata.PackageNotFoundError):  # A checkout that is not installed.
        for requirement in metadata.requires("evinv") or ():
            found = re.match(r"""([\w.-]+).*extra == ["'](\w+)""", requirement)
            if found and found[2] not in _TEST_EXTRAS:
                state = _version(found[1]) or f"missing: pip install 'evinv[{found[2]}]'"
                rows.append((f"[{found[2]}]", f"{found[1]} {state}"))
    return rows


def _milliseconds(call: Callable[[], object], device: torch.device) -> float:
    def batch(calls: int) -> float:
        start = time.perf_counter()
        for _ in range(calls):
            call()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return (time.perf_counter() - start) / calls

    batch(1)
    return 1000 * batch(int(_SECONDS / batch(1)) + 1)


def _both_times(call: Callable[[], object], device: torch.device) -> str:
    fused = _milliseconds(call, device)
    with kernels.disabled():
        return f"{fused:10.3f}{_milliseconds(call, device):13.3f}"


def _time_whole_images(device: torch.device) -> None:
    scene = example(size=_SIZE, duration=0.03, sensor=Sensor.realistic())
    events, flow = scene.events.to(device), scene.flow().to(device)
    print()
    for prior in ("tikhonov", "tv", "cnn"):
        times = _both_times(partial(Reconstructor(prior).to(device), events, flow), device)
        print(f"{f'one image, {prior}':26}{times}", flush=True)
    network, voxels = E2VID().eval().to(device), torch.zeros(1, 5, *_SIZE, device=device)
    step = partial(network.step, voxels, network.step(voxels)[1])
    print(f"{'one E2VID step':36}{_milliseconds(step, device):13.3f}")

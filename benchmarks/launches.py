"""What one image would ask of a GPU, counted on the tests' stand-in device.

Each Triton kernel is counted where it would be launched, and its Numba twin supplies the values,
so that solvers take their real number of steps at a real size. Bytes are those of every launch's
operands and results. The GPU time is an estimate, not a measurement: the greater of the time to
issue the launches and the time to move the bytes.
"""

from __future__ import annotations

import argparse
import os
import sys
from pathlib import Path
from typing import Any

os.environ["TRITON_INTERPRET"] = "1"
sys.path.append(str(Path(__file__).parents[1] / "tests"))

from triton.runtime.interpreter import GridExecutor

GridExecutor.__call__ = lambda *_, **__: None  # Before the stand-in wraps it with its counter.

import strict_device  # noqa: E402
import torch  # noqa: E402
from _workloads import Packet, load_packet  # noqa: E402

from evinv import Reconstructor, kernels  # noqa: E402
from evinv._tensors import as_tuple  # noqa: E402
from evinv.evaluation.tables import Cell, Table  # noqa: E402
from evinv.ops import Operator, _trust  # noqa: E402

_run = Operator.run


def run_on_the_host(operator: Operator, family: str, *arguments: Any) -> Any:
    outputs = _run(operator, family, *arguments)
    if family == "triton":
        hosts = [strict_device._on_host(v) if torch.is_tensor(v) else v for v in arguments]
        values = _run(operator, "numba", *hosts)
        for output, value in zip(as_tuple(outputs), as_tuple(values), strict=True):
            strict_device._on_host(output).copy_(value)
    return outputs


def count(prior: str, packet: Packet, backward: bool, choice: str) -> strict_device.Seen:
    model = Reconstructor(prior).to(strict_device.DEVICE)
    for _ in range(2):  # The first call uploads tables.
        flow = packet.flow.detach().requires_grad_(backward)
        with kernels.choose(choice), torch.set_grad_enabled(backward):  # noqa: SIM117
            with strict_device.watch() as seen:
                image = model(packet.events, flow).image
                if backward:
                    image.square().mean().backward()
    return seen


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--launch-us", type=float, default=20, help="assumed cost of a launch")
    parser.add_argument("--gb-per-s", type=float, default=400, help="assumed memory bandwidth")
    parser.add_argument("--plain", action="store_true", help="count plain torch instead")
    options = parser.parse_args()
    Operator.run, _trust.is_trusted = run_on_the_host, lambda *_: True
    torch.autograd.set_multithreading_enabled(False)  # The choice of kernels is this thread's.
    packet, rows = load_packet(None).to(strict_device.DEVICE), []
    for backward in (False, True):
        for prior in ("tikhonov", "tv", "cnn"):
            seen = count(prior, packet, backward, "0" if options.plain else "triton")
            issuing = seen.launches * options.launch_us / 1e3
            moving = seen.traffic / options.gb_per_s / 1e6
            numbers = (seen.launches, seen.reads + seen.uploads, seen.traffic / 1e6)
            name = f"{prior}, with backward" if backward else prior
            rows.append([name, *(f"{v:.0f}" for v in (*numbers, max(issuing, moving)))])
    height, width = packet.events.size
    header = ["work", "launches", "stalls", "MB moved", "ms on a GPU, estimated"]
    title = f"{width}x{height}, {len(packet.events)} events"
    print(Table(title, header, [[Cell(text) for text in row] for row in rows]).markdown())


if __name__ == "__main__":
    main()

"""What an image, and a frame of video, would ask of a GPU, counted on the tests' stand-in device.

Each Triton kernel is counted where it would be launched, and the CPU supplies the values,
so that solvers take their real number of steps at a real size. Bytes are those of every launch's
operands and results.
"""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

os.environ["TRITON_INTERPRET"] = "1"
sys.path.append(str(Path(__file__).parents[1] / "tests"))

from triton.runtime.interpreter import GridExecutor

GridExecutor.__call__ = lambda *_, **__: None  # Before the stand-in wraps it with its counter.

import strict_device  # noqa: E402
import torch  # noqa: E402
from _workloads import Packet, load_packet  # noqa: E402

from evinv import Reconstructor, VideoReconstructor, kernels  # noqa: E402
from evinv._ops import Operator, trust  # noqa: E402
from evinv._ops.pointwise import Pointwise  # noqa: E402
from evinv._tensors import as_tuple  # noqa: E402
from evinv.evaluation.tables import Cell, Table  # noqa: E402
from evinv.motion import MotionEstimator  # noqa: E402
from evinv.simulate import example  # noqa: E402

FRAMES, EVENTS_PER_WINDOW = 16, 20_000


def with_values_from_the_host(run: Callable[..., Any]) -> Callable[..., Any]:
    def run_both(operator: Operator, family: str, *arguments: Any) -> Any:
        outputs = run(operator, family, *arguments)
        if family == "triton":
            hosts = [strict_device._on_host(v) if torch.is_tensor(v) else v for v in arguments]
            with kernels.choose(""):
                values = operator(*hosts)
            for output, value in zip(as_tuple(outputs), as_tuple(values), strict=True):
                strict_device._on_host(output).copy_(value)
        return outputs

    return run_both


def count_video(size: tuple[int, int], batch_size: int, choice: str) -> strict_device.Seen:
    """A frame for each window, with the CNN and estimated motion."""
    events = example("shake", size, duration=0.6).events.select(slice(FRAMES * EVENTS_PER_WINDOW))
    times = events.t[EVENTS_PER_WINDOW // 2 :: EVENTS_PER_WINDOW].tolist()
    assert len(times) == FRAMES
    model = Reconstructor("cnn", motion=MotionEstimator(time_varying=True))
    video = VideoReconstructor(model, window_events=EVENTS_PER_WINDOW, batch_size=batch_size)
    video, events = video.to(strict_device.DEVICE), events.to(strict_device.DEVICE)
    with kernels.choose(choice), torch.no_grad():
        video(events.select(slice(2 * EVENTS_PER_WINDOW)), times[:1], final=True)  # For tables.
        with strict_device.watch() as seen:
            video(events, times, final=True)
    return seen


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
    parser.add_argument("--plain", action="store_true", help="count plain torch instead")
    options = parser.parse_args()
    Operator.run, Pointwise.run = map(with_values_from_the_host, (Operator.run, Pointwise.run))
    trust.is_trusted = lambda *_: True
    torch.autograd.set_multithreading_enabled(False)  # The choice of kernels is this thread's.
    packet, rows = load_packet(None).to(strict_device.DEVICE), []
    choice = "0" if options.plain else "triton"

    def add(name: str, seen: strict_device.Seen, each: int = 1) -> None:
        numbers = (seen.launches, seen.reads + seen.uploads, seen.traffic / 1e6)
        rows.append([name, *(f"{v / each:.0f}" for v in numbers)])

    for backward in (False, True):
        for prior in ("tikhonov", "tv", "cnn"):
            add(prior + ", with backward" * backward, count(prior, packet, backward, choice))
    for batch_size in (1, FRAMES):
        seen = count_video(packet.events.size, batch_size, choice)
        add(f"a frame of video, in batches of {batch_size}", seen, FRAMES)
    height, width = packet.events.size
    header = ["work", "launches", "stalls", "MB moved"]
    title = f"{width}x{height}, {len(packet.events)} events"
    print(Table(title, header, [[Cell(text) for text in row] for row in rows]).markdown())


if __name__ == "__main__":
    main()

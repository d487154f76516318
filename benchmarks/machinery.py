"""What each hand-written CPU kernel buys: whole jobs without it, over the same jobs with it.

python benchmarks/machinery.py RECORDING [--seconds S] [--only PIECE ...]

One thread, CPU seconds, the least of several interleaved runs. Without a piece, its operators run
their definitions in plain torch.
"""

import argparse
import contextlib
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest.mock import patch

import torch

import evinv
from evinv._ops import operators
from evinv.evaluation.benchmark import describe_hardware
from evinv.simulate import Sensor, example

# These call the kernels of the pieces on the right themselves.
BUILT_FROM = {"admm": ("spectral", "splitting", "stencil"), "cg": ("spectral", "stencil")}


def piece_of(operator: object) -> str:
    return "pointwise" if type(operator).__name__ == "Pointwise" else operator._module


@contextlib.contextmanager
def without(piece: str) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for operator in operators():
            own = piece_of(operator)
            if piece == own or piece in BUILT_FROM.get(own, ()) or piece == "all":
                stack.enter_context(patch.object(operator, "_kernels", {}))
                stack.enter_context(patch.object(operator, "_choose", lambda _: (None, False)))
        yield


def jobs(path: Path, seconds: float) -> dict[str, tuple[Callable[[], object], int]]:
    """Each job, and how often it is timed."""
    scene = example(size=(180, 240), duration=0.03, sensor=Sensor.realistic())
    recording, tv = evinv.open_recording(path), evinv.Reconstructor("tv")
    tikhonov = evinv.Reconstructor("tikhonov")
    events, flow = scene.events, scene.flow()

    def video(**settings: bool) -> Callable[[], object]:
        model = evinv.RecordingReconstructor(evinv.Settings(**settings))
        times = [t for t in model.times(recording) if t < recording.t_first + seconds]
        return lambda: list(model.frames(recording, times))

    return {
        "video": (video(), 3),
        "fast video": (video(fast=True), 3),
        "TV image": (lambda: tv(events, flow), 9),
        "Tikhonov image": (lambda: tikhonov(events, flow), 9),
        "TV with backward": (
            lambda: tv(events, flow.clone().requires_grad_()).image.std().backward(),
            5,
        ),
    }


def seconds_of(job: Callable[[], object]) -> float:
    start = time.process_time()
    job()
    return time.process_time() - start


def ratio(piece: str, job: Callable[[], object], runs: int) -> float:
    pairs = []
    for _ in range(runs):
        with without(piece):
            plain = seconds_of(job)
        pairs.append((plain, seconds_of(job)))
    return min(pair[0] for pair in pairs) / min(pair[1] for pair in pairs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path)
    parser.add_argument("--seconds", type=float, default=1.2, help="of the recording")
    parser.add_argument("--only", nargs="+", metavar="PIECE", help="folders of evinv/_ops, or all")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", evinv.EvinvWarning)
    work = jobs(options.recording, options.seconds)
    print(describe_hardware(torch.device("cpu")), end="\n\n")
    print("| Without |", " | ".join(work), "|\n|---|" + "--:|" * len(work))
    for piece in options.only or [*sorted(set(map(piece_of, operators()))), "all"]:
        print(
            f"| `{piece}` |", *(f"{ratio(piece, *job):.2f} |" for job in work.values()), flush=True
        )


if __name__ == "__main__":
    main()

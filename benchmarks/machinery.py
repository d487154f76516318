"""What each hand-written CPU kernel buys: whole jobs without it, over the same jobs with it.

python benchmarks/machinery.py RECORDING [--seconds S] [--only PIECE ...]

One thread, CPU seconds, the least of several interleaved runs. Without a piece, its operators run
their definitions in plain torch. The transform is replaced by SciPy's, and the calls that take many
steps of a solver by one call for each.
"""

import argparse
import contextlib
import time
import warnings
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import scipy.fft
import torch

import evinv
from evinv._ops import operators
from evinv._ops.admm import cpu as admm_cpu
from evinv._ops.cg import cpu as cg_cpu
from evinv._ops.spectral import cpu as spectral_cpu
from evinv._ops.spectral import precondition
from evinv.evaluation.benchmark import describe_hardware
from evinv.simulate import Sensor, example
from evinv.solvers import admm, cg


@contextlib.contextmanager
def step_by_step() -> Iterator[None]:
    no_stencil = type("NoStencil", (), {})
    with (
        patch.object(admm, "_last_image", lambda *_: None),
        patch.object(cg, "Stencil", no_stencil),
    ):
        yield


@lru_cache(maxsize=4)
def gains(height: int, width: int, coefficients: bytes) -> np.ndarray:
    along_x, along_y, smoothing, shift = np.frombuffer(coefficients, np.float32)
    y, x = (4 * np.sin(np.pi / 2 / n * np.arange(n)) ** 2 for n in (height, width))
    down, across = (
        along_y * (y - y * y / 4) + smoothing * y,
        along_x * (x - x * x / 4) + smoothing * x,
    )
    return (1 / (down[:, None] + across + shift)).astype(np.float32)


def by_scipy(residual, coefficients, start, centred, out) -> None:
    """The preconditioner's kernel for central differences, with the library's transform."""
    modes = scipy.fft.dctn(residual, axes=(2, 3))
    modes *= np.stack([gains(*residual.shape[2:], row.tobytes()) for row in coefficients])[:, None]
    np.add(
        scipy.fft.idctn(modes, axes=(2, 3), overwrite_x=True), 0 if start is None else start, out
    )


@contextlib.contextmanager
def library_transform() -> Iterator[None]:
    parts = admm_cpu._driver.kernels._replace(precondition=by_scipy)
    with (
        patch.dict(vars(admm_cpu._driver), kernels=parts),
        patch.object(spectral_cpu, "precondition", by_scipy),
        patch.object(cg_cpu, "precondition", by_scipy),
        patch.dict(precondition._kernels, numba=by_scipy),
    ):
        yield


@contextlib.contextmanager
def plain(*folders: str) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for operator in (each for each in operators() if each.folder in folders):
            stack.enter_context(patch.object(operator, "has_cpu_kernel", False))
        yield


PIECES = {
    "motion": partial(plain, "contrast", "newton"),
    "grids": partial(plain, "resampling", "sampling", "scaling", "smoothing"),
    "pointwise": partial(plain, "pointwise"),
    "solvers": partial(plain, "admm", "cg", "spectral", "splitting", "stencil"),
    "transform": library_transform,
    "many-steps": step_by_step,
    "all": evinv.kernels.disabled,
}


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
        with PIECES[piece]():
            without = seconds_of(job)
        pairs.append((without, seconds_of(job)))
    return min(pair[0] for pair in pairs) / min(pair[1] for pair in pairs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path)
    parser.add_argument("--seconds", type=float, default=1.2, help="of the recording")
    parser.add_argument("--only", nargs="+", choices=PIECES, default=[*PIECES])
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", evinv.EvinvWarning)
    work = jobs(options.recording, options.seconds)
    print(describe_hardware(torch.device("cpu")), end="\n\n")
    print("| Without |", " | ".join(work), "|\n|---|" + "--:|" * len(work))
    for piece in options.only:
        print(
            f"| `{piece}` |", *(f"{ratio(piece, *job):.2f} |" for job in work.values()), flush=True
        )


if __name__ == "__main__":
    main()

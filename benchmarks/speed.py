"""Speed against PyLops and the networks, and how it scales.

All jobs run in one process with equal threads, interleaved in rounds. A ratio is the median of the
rounds' ratios. PyLops gets the paper's settings, a ready CSR matrix, and its faster thread count;
evinv's time includes warping the events and building its operator. The networks have their
published widths and random weights, and get a ready voxel grid. One DRUNet pass is timed in each
round and counted 16 times. PyLops's TV objective is the lower of two runs: the timed one, which is
anisotropic as in the paper, and one that is changed to minimise exactly evinv's.
Video includes reading, noise filtering and motion estimation. What is kept for backward is every
tensor that a whole call saves, which is the same behind CPU and GPU kernels.
"""

from __future__ import annotations

import argparse
import contextlib
import itertools
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import torch
from _meters import (
    Job,
    busy_core,
    interleave,
    kept_bytes,
    launches_and_synchronisations,
    peak_bytes,
    seconds,
)
from _workloads import EVENTS, Packet, load_packet, load_video
from threadpoolctl import ThreadpoolController

import evinv
from evinv.evaluation import E2VID, FireNet, RecurrentNetwork, voxel_grid
from evinv.evaluation.benchmark import describe_hardware
from evinv.evaluation.tables import Cell, Table
from evinv.imaging.grid import splat
from evinv.imaging.iwe import image_of_warped_events
from evinv.imaging.warp import warp_events
from evinv.motion import MotionEstimator
from evinv.priors.drunet import DRUNet
from evinv.settings import Settings
from evinv.solvers import ConjugateGradient
from evinv.video import RecordingReconstructor

GROUPS = ("tikhonov", "tv", "cnn", "video", "fast", "backward", "size", "events", "batch")
EXTRAS = ("kept", "busy", "first", "launches", "bandwidth")
PRIORS = ("tikhonov", "tv", "cnn")
LARGE, BATCH, DRUNET_PASSES = (720, 1280), 32, 16
FIRST_CALL = """
import sys, time, torch, evinv
events, flow = torch.load(sys.argv[1], map_location=sys.argv[2])
start = time.perf_counter()
evinv.Reconstructor("tv")(events, flow).image.cpu()
print(time.perf_counter() - start)
"""
FIRST_VIDEO = """
import sys, time, torch, evinv
recording, model = evinv.open_recording(sys.argv[1], time_unit="s"), evinv.RecordingReconstructor()
times = model.times(recording)[:5]
start = time.perf_counter()
[frame.image.cpu() for frame in model.frames(recording, times, device=sys.argv[2])]
print(time.perf_counter() - start)
"""


@dataclass(frozen=True)
class Row:
    """Two jobs to compare, by name: as a speed-up, or else as a cost."""

    ours: str
    rival: str
    speed_up: bool = True


class Bench:
    """Builds the jobs of each group on demand, so that ``--only`` pays for nothing else."""

    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.options, self.scratch, self.device = options, scratch, options.device
        self.source = load_packet(options.packet)
        self.packet = self.source.to(self.device)
        self.jobs: dict[str, Job] = {}
        self.objectives: list[list[str]] = []

    def add(self, name: str, call: Callable[[], object], units: float = 1) -> str:
        self.jobs.setdefault(name, Job(call, units))
        return name

    def reconstruction(self, prior: str, packet: Packet) -> Callable[[], evinv.Reconstruction]:
        return partial(evinv.Reconstructor(prior).to(self.device), packet.events, packet.flow)

    def single(self, prior: str) -> str:
        return self.add(prior, self.reconstruction(prior, self.packet))

    def rows(self, group: str) -> Iterator[Row]:
        if group in ("tikhonov", "tv"):
            yield Row(self.single(group), self.pylops(group))
        elif group == "cnn":
            image = torch.rand(1, 1, *self.packet.events.size, device=self.device)
            denoise = partial(DRUNet().to(self.device), image, 0.05)
            yield Row(self.single("cnn"), self.add("16 DRUNet passes", denoise, 1 / DRUNET_PASSES))
        elif group == "video":
            yield Row(self.video("default video, per frame", Settings()), self.step(E2VID()))
        elif group == "fast":
            yield Row(
                self.video("fast video, per frame", Settings(fast=True)), self.step(FireNet())
            )
        elif group == "events":
            yield from self.more_events()
        else:
            scaled = {"backward": self.backward, "size": self.large, "batch": self.batch}[group]
            for prior in self.options.priors:
                yield Row(scaled(prior), self.single(prior), speed_up=False)

    def pylops(self, prior: str) -> str:
        from _pylops import PylopsProblem

        events, flow = self.source.events, self.source.flow
        model, problem = evinv.Reconstructor(prior), PylopsProblem(events, flow)
        pools = ThreadpoolController()
        weight, data = model.prior.weight, model.data_term(events, flow)

        def solve(threads: int, method: str = prior) -> torch.Tensor:
            with pools.limit(limits=threads, user_api="blas"):
                return getattr(problem, method)(weight)

        def objective(image: torch.Tensor) -> float:
            return float(data.cost(image) + model.prior.penalty(image))

        trial = {n: partial(solve, n, "tikhonov") for n in {1, torch.get_num_threads()}}
        threads = min(trial, key=lambda n: min(seconds(trial[n], self.device) for _ in range(2)))
        theirs = objective(solve(threads))
        if prior == "tv":
            theirs = min(theirs, objective(solve(threads, "tv_on_our_objective")))
        ours = objective(self.reconstruction(prior, self.packet)().log_brightness.cpu())
        verdict = "yes" if ours <= theirs else "NO"
        self.objectives.append([prior, f"{ours:.4f}", f"{theirs:.4f}", str(threads), verdict])
        return self.add(f"PyLops {prior}", partial(solve, threads))

    @cached_property
    def recording(self) -> tuple[evinv.Recording, list[float]]:
        return load_video(self.options.video, self.scratch)

    def video(self, name: str, settings: Settings) -> str:
        model, (recording, times) = RecordingReconstructor(settings).to(self.device), self.recording

        def run() -> None:
            for _ in model.frames(recording, times, device=self.device):
                pass

        return self.add(name, run, len(times))

    def step(self, network: RecurrentNetwork) -> str:
        voxels = voxel_grid(self.packet.events)
        _, memory = network.to(self.device).eval().step(voxels)
        return self.add(f"one {network.title} step", partial(network.step, voxels, memory))

    def backward(self, prior: str) -> str:
        model = evinv.Reconstructor(prior).to(self.device)
        flow = self.packet.flow.clone().requires_grad_()

        @torch.enable_grad()
        def run() -> None:
            model(self.packet.events, flow).image.square().mean().backward()

        return self.add(f"{prior}, forward and backward", run)

    def large(self, prior: str) -> str:
        packet = self.source.tiled(LARGE).to(self.device)
        areas = packet.flow.numel() / self.packet.flow.numel()
        name = f"{prior} at 1280x720, for equal pixels"
        return self.add(name, self.reconstruction(prior, packet), areas)

    def batch(self, prior: str) -> str:
        call = self.reconstruction(prior, self.packet.repeated(BATCH))
        return self.add(f"{prior} in a batch of {BATCH}, per image", call, BATCH)

    def more_events(self) -> Iterator[Row]:
        many, estimator = self.source.denser(10).to(self.device), MotionEstimator()
        for stage, call in (
            ("IWE", lambda packet: image_of_warped_events(packet.events, packet.flow)),
            ("motion", lambda packet: estimator(packet.events)),
        ):
            few = self.add(stage, partial(call, self.packet))
            yield Row(self.add(f"{stage}, 10x the events", partial(call, many)), few, False)

    def kept(self) -> Table:
        flow, rows = self.packet.flow.clone().requires_grad_(), []
        for prior in self.options.priors:
            call = self.reconstruction(prior, Packet(self.packet.events, flow))
            rows.append([prior, f"{kept_bytes(call) / flow[0, 0].numel():.0f}"])
        return table("Memory kept for backward", ["prior", "bytes a pixel"], rows)

    def busy(self) -> Table:
        """As beside a ``DataLoader`` worker: all threads and a busy process, against one alone."""
        jobs = {p: Job(self.reconstruction(p, self.packet)) for p in self.options.priors}
        most = self.options.threads
        cases = [(1, contextlib.nullcontext), (1, busy_core), (most, busy_core)]
        times: dict[str, list[list[float]]] = {name: [[] for _ in cases] for name in jobs}
        for _, (index, (threads, load)) in itertools.product(
            range(self.options.repeats), enumerate(cases)
        ):
            torch.set_num_threads(threads)
            with load():
                for name, taken in interleave(jobs, 1, self.device).items():
                    times[name][index] += taken
        rows = []
        for name, each in times.items():
            ms = [1000 * statistics.median(taken) for taken in each]
            rows.append([name, *(f"{value:.1f}" for value in ms), f"{ms[2] / ms[0]:.2f}x"])
        header = [
            "prior",
            "ms, one thread alone",
            "one beside it",
            f"{most} beside it",
            "last to first",
        ]
        return table("Beside one busy core", header, rows)

    def first(self) -> Table:
        """The first call of new processes: with every cache empty, and once all is compiled."""
        stored = self.scratch / "packet.pt"
        torch.save((self.source.events, self.source.flow), stored)
        caches = ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "TRITON_CACHE_DIR")

        def run(program: str, path: Path) -> float:
            folder = self.scratch / path.stem
            environment = os.environ | {name: f"{folder}-{name}" for name in caches}
            command = [sys.executable, "-c", program, str(path), str(self.device)]
            return float(subprocess.check_output(command, env=environment))

        def row(name: str, program: str, path: Path) -> list[str]:
            return [name, *(f"{run(program, path):.1f}" for _ in range(2))]

        video = self.recording[0].path
        rows = [row("tv", FIRST_CALL, stored), row("five frames of video", FIRST_VIDEO, video)]
        header = ["work", "first run", "later"]
        return table("A process's first call, in s", header, rows)

    def launches(self) -> Table:
        """Counted on plain torch. ``launches.py`` counts with the GPU's kernels."""
        calls: dict[str, Callable[[evinv.Events, torch.Tensor], object]] = {}
        for prior in self.options.priors:
            calls[prior] = evinv.Reconstructor(prior).to(self.device)
            model = evinv.Reconstructor(prior, validate=False)
            if isinstance(model.prior.solver, ConjugateGradient):
                model.prior.solver = ConjugateGradient(iterations=10)
            calls[f"{prior}, fixed iterations, validate=False"] = model.to(self.device)
        for name, estimator in (
            ("motion", MotionEstimator()),
            ("global motion, adaptive=False", MotionEstimator("global", adaptive=False)),
        ):
            calls[name] = lambda events, flow, estimator=estimator: estimator(events)
        rows = []
        for name, call in calls.items():
            packets = [self.packet.repeated(count) for count in (1, 2, 8)]
            counts = [
                launches_and_synchronisations(partial(call, p.events, p.flow)) for p in packets
            ]
            rows.append([name, *(" / ".join(map(str, each)) for each in zip(*counts, strict=True))])
        header = ["work", "launches", "host synchronisations"]
        return table("Plain torch operators, for batches of 1 / 2 / 8", header, rows)

    def bandwidth(self) -> Table:
        """Bytes that a kernel must touch, over its time, beside a plain copy's."""
        source = torch.ones(2**26, device=self.device)
        copy = "copy of 256 MB"
        jobs = {copy: Job(partial(source.clone().copy_, source), 2 * source.nbytes)}
        for packet in (self.packet, self.source.tiled(LARGE).to(self.device)):
            events, (height, width) = packet.events, packet.events.size
            data = evinv.Reconstructor().data_term(events, packet.flow)
            # The stencil reads an image and three coefficients, and writes an image.
            stencil = Job(partial(data.matrix(), data.rhs), 5 * data.rhs.nbytes)
            # An event is three numbers, and reads and writes four pixels of a cleared image.
            scatter = partial(splat, *warp_events(events, packet.flow), events.p[None], events.size)
            jobs[f"stencil, {width}x{height}"] = stencil
            jobs[f"scatter-add, {width}x{height}"] = Job(
                scatter, 44 * len(events) + data.rhs.nbytes
            )
        times = interleave(jobs, self.options.repeats, self.device)
        rates = {name: 1e-9 / statistics.median(each) for name, each in times.items()}
        rows = [[name, f"{rate:.1f}", f"{rate / rates[copy]:.0%}"] for name, rate in rates.items()]
        return table("Memory bandwidth", ["work", "GB/s", "of the copy's"], rows)


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> Table:
    return Table(title, header, [[Cell(text) for text in row] for row in rows])


def ratio_tables(bench: Bench, rows: Sequence[Row]) -> list[Table]:
    times = interleave(bench.jobs, bench.options.repeats, bench.device)
    peaks = {name: peak_bytes(job.call, bench.device) for name, job in bench.jobs.items()}
    speed, memory = [], []
    for row in rows:
        pair = (
            (times[row.rival], times[row.ours])
            if row.speed_up
            else (times[row.ours], times[row.rival])
        )
        ratios = [above / below for above, below in zip(*pair, strict=True)]
        ratio = statistics.median(ratios)
        speed.append(
            [
                row.ours,
                row.rival,
                *(f"{1000 * statistics.median(times[name]):.1f}" for name in (row.ours, row.rival)),
                f"{ratio:.2f}x {'as fast' if row.speed_up else 'the time'}",
                f"{min(ratios):.2f}-{max(ratios):.2f}",
                *(f"{peaks[name] / 1e6:.1f}" for name in (row.ours, row.rival)),
            ]
        )
        if "1280x720" in row.ours:
            growth = peaks[row.ours] / bench.jobs[row.ours].units / peaks[row.rival]
            memory.append([row.rival, f"{growth:.2f}x"])
    header = ["work", "against", "ms", "its ms", "ratio", "range"]
    tables = [
        table("Time, and peak memory of a whole call", [*header, "MB", "its MB"], speed),
        table("Memory per pixel at 1280x720", ["prior", "ratio"], memory),
        table(
            "evinv's objective, as reached by each",
            ["prior", "evinv", "PyLops", "PyLops threads", "at least as low"],
            bench.objectives,
        ),
    ]
    return [each for each in tables if each.rows]


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=GROUPS + EXTRAS, default=GROUPS + EXTRAS)
    add("--priors", nargs="+", choices=PRIORS, default=PRIORS, help="for the rows on scaling")
    add("--repeats", type=int, default=5, help="rounds")
    add("--threads", type=int, default=min(2, os.cpu_count() or 1))
    add("--device", type=torch.device, default="cpu")
    add(
        "--packet",
        type=Path,
        help=f"a recording whose first {EVENTS} events replace simulated ones",
    )
    add("--video", type=Path, help="likewise, a long recording for the video rows")
    add("-o", "--output", type=Path, help="a Markdown file to write")
    options = parser.parse_args(arguments)
    if options.repeats < 1 or options.threads < 1:
        parser.error("--repeats and --threads must be positive")
    if options.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device")
    torch.set_num_threads(options.threads)
    torch.manual_seed(0)

    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(options, Path(scratch))
        rows = [row for group in GROUPS if group in options.only for row in bench.rows(group)]
        tables = ratio_tables(bench, rows) if rows else []
        tables += [getattr(bench, extra)() for extra in EXTRAS if extra in options.only]

    def origin(path: Path | None) -> str:
        return "simulated" if path is None else f"`{'/'.join(path.resolve().parts[-2:])}`"

    chosen = "" if options.only == GROUPS + EXTRAS else f" --only {' '.join(options.only)}"
    (height, width), (title, _, method) = bench.source.events.size, __doc__.partition("\n")
    page = [
        f"# {title.rstrip('.')}\n",
        f"{method.strip()}\n",
        f"Made by `python benchmarks/speed.py{chosen}` on {describe_hardware(options.device)}, in "
        f"{options.repeats} rounds. The packet ({origin(options.packet)}) has "
        f"{len(bench.source.events)} events at {width}x{height}. The video "
        f"({origin(options.video)}) has {EVENTS} for each frame.\n",
        *(each.markdown() for each in tables),
    ]
    print(*page[2:], sep="\n")
    if options.output:
        options.output.write_text("\n".join(page), "utf-8")


if __name__ == "__main__":
    main()

"""What the sparse layouts cost: whole jobs with the operator as a stencil, as COO and as CSR.

python benchmarks/layouts.py

One thread, CPU milliseconds, the least of several interleaved runs. An image is a simulated window
at 240x180 with given flow, and video is 0.1 s of such a scene with estimated motion.
"""

import argparse
import time
from collections.abc import Callable

import torch

import evinv
from evinv.evaluation.benchmark import describe_hardware
from evinv.simulate import Sensor, Simulation, example

LAYOUTS = ("stencil", "coo", "csr")


def jobs(layout: str, window: Simulation, clip: Simulation) -> dict[str, Callable[[], object]]:
    tikhonov, tv = (evinv.Reconstructor(prior, layout=layout) for prior in ("tikhonov", "tv"))
    events, flow, video = window.events, window.flow(), evinv.VideoReconstructor(tv)
    return {
        "Tikhonov image": lambda: tikhonov(events, flow),
        "TV image": lambda: tv(events, flow),
        "TV with backward": lambda: (
            tv(events, flow.clone().requires_grad_()).image.std().backward()
        ),
        "TV video": lambda: video(clip.events, [0.03, 0.06, 0.09], final=True),
    }


def milliseconds_of(job: Callable[[], object]) -> float:
    start = time.process_time()
    job()
    return 1000 * (time.process_time() - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    runs = parser.parse_args().runs
    torch.set_num_threads(1)
    scenes = [example(size=(180, 240), duration=d, sensor=Sensor.realistic()) for d in (0.03, 0.1)]
    work = [jobs(layout, *scenes) for layout in LAYOUTS]
    print(describe_hardware(torch.device("cpu")), end="\n\n")
    print("| Job | Stencil | COO | CSR | COO over CSR |\n|---|--:|--:|--:|--:|")
    for name in work[0]:
        rounds = [[milliseconds_of(each[name]) for each in work] for _ in range(runs)]
        stencil, coo, csr = map(min, zip(*rounds, strict=True))
        print(f"| {name} | {stencil:.0f} | {coo:.0f} | {csr:.0f} | {coo / csr:.2f} |", flush=True)


if __name__ == "__main__":
    main()

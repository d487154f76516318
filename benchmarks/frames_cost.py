"""What using frames costs, beside video from events alone.

A simulated 240x180 camera shakes, and takes 25 frames a second. Times are the processor's, on one
thread, for 50 images a second with each path's default prior; reading and calibrating are included.
Memory is the peak of `evinv reconstruct --frames --fast` in a fresh process, mostly torch itself.
"""

import argparse
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import torch
from _scenes import RESULTS
from _workloads import shaken_camera
from reading import peak_megabytes
from video_memory import write

import evinv
from evinv.evaluation.benchmark import describe_hardware

RATE = 25


def record(path: Path, events: evinv.Events, images: np.ndarray, seconds: int) -> None:
    write(path, events, seconds)
    with h5py.File(path, "a") as file:
        for number in range(seconds * RATE):
            image = file.create_dataset(f"images/image{number:09}", data=images[number % RATE])
            image.attrs["timestamp"] = (number + 0.5) / RATE


def seconds_for(path: Path, times: list[float], **options: object) -> float:
    model = evinv.RecordingReconstructor(evinv.Settings(**options))  # type: ignore[arg-type]
    start = time.process_time()
    with evinv.open_recording(path) as recording:
        for _ in model.frames(recording, times):
            pass
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=RESULTS / "frames_cost.md")
    parser.add_argument("--only", choices=("time", "memory"))
    options = parser.parse_args()
    torch.set_num_threads(1)
    simulation, lines = shaken_camera(1.0), []
    light = simulation.brightness((torch.arange(RATE) + 0.5) / RATE)[:, 0]
    images = (255 * light).round().clamp(0, 255).byte().numpy()
    with tempfile.TemporaryDirectory() as scratch:
        path, times = Path(scratch) / "camera.h5", np.arange(0.01, 0.99, 0.02).tolist()
        record(path, simulation.events, images, 1)
        cases = {
            "events alone": {},
            "`--frames`": {"frames": True},
            "`--frames --exposure 0.01`": {"frames": True, "exposure": 0.01},
        }
        for case in cases.values():  # Kernels are compiled and loaded once.
            seconds_for(path, times[:1], **case)
        if options.only != "memory":
            spent = [seconds_for(path, times, **case) for case in cases.values()]
            lines += ["| | ms per image | of events alone |", "|:--|--:|--:|"]
            for name, own in zip(cases, spent, strict=True):
                lines.append(f"| {name} | {1000 * own / len(times):.0f} | {own / spent[0]:.2f} |")
        if options.only != "time":
            lines += ["", "| seconds of recording | peak MB |", "|--:|--:|"]
            for seconds in (1, 10):
                record(path, simulation.events, images, seconds)
                words = (
                    "-o",
                    Path(scratch) / "out",
                    "--overwrite",
                    "--frames",
                    "--fast",
                    "--fps",
                    10,
                )
                lines.append(f"| {seconds} | {peak_megabytes('reconstruct', path, *words):.0f} |")
    title, _, method = __doc__.partition("\n")
    made = (
        f"Made by `python benchmarks/frames_cost.py` on {describe_hardware(torch.device('cpu'))}."
    )
    print(*lines, sep="\n")
    page = [f"# {title.rstrip('.')}", "", method.strip(), "", made, "", *lines, ""]
    options.output.write_text("\n".join(page), "utf-8")


if __name__ == "__main__":
    main()

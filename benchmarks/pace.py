"""Video of whole real recordings, timed beside the networks.

Every method makes a frame for each half event per pixel, on one thread. evinv's time includes
reading and motion. A network gets a ready voxel grid and takes one step for a frame, at its
published width and with random weights. Where a small object moves, evinv tracks many windows for
each such frame, and a network would blur it.
"""

from __future__ import annotations

import argparse
import statistics
import warnings
from functools import partial
from pathlib import Path

import torch
from _meters import seconds
from _scenes import RESULTS

import evinv
from evinv.evaluation import E2VID, FireNet
from evinv.evaluation.benchmark import describe_hardware
from evinv.evaluation.tables import Cell, Table

CPU = torch.device("cpu")


def frame_seconds(settings: evinv.Settings, recording: evinv.Recording) -> float:
    stride = min(recording.size[0] * recording.size[1] // 2, len(recording))
    times = [recording.time_at(index) for index in range(stride // 2, len(recording), stride)]
    model = evinv.RecordingReconstructor(settings)
    return seconds(lambda: list(model.frames(recording, times)), CPU) / len(times)


def step_seconds(network: torch.nn.Module, size: tuple[int, int]) -> float:
    voxels = torch.randn(1, 5, *size)
    step = partial(network.step, voxels, network.step(voxels)[1])
    return statistics.median(seconds(step, CPU) for _ in range(3))


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path, nargs="+")
    parser.add_argument("-o", "--output", type=Path, default=RESULTS / "pace.md")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", evinv.EvinvWarning)
    pairs = [(evinv.Settings(), E2VID().eval()), (evinv.Settings(fast=True), FireNet().eval())]
    recordings = [evinv.open_recording(path) for path in options.recordings]
    for settings, _ in pairs:  # Loads the kernels.
        frame_seconds(settings, min(recordings, key=len))
    rows, ratios = [], []
    for recording in recordings:
        ours = [frame_seconds(settings, recording) for settings, _ in pairs]
        theirs = [step_seconds(network, recording.size) for _, network in pairs]
        ratios.append([other / own for own, other in zip(ours, theirs, strict=True)])
        cells = [
            (f"{1000 * own:.0f}", f"{r:.2f}x") for own, r in zip(ours, ratios[-1], strict=True)
        ]
        rows.append(["/".join(recording.path.parts[-2:]), *cells[0], *cells[1]])
    default, fast = (statistics.geometric_mean(column) for column in zip(*ratios, strict=True))
    rows.append(["geometric mean", "", f"{default:.2f}x", "", f"{fast:.2f}x"])
    header = ["recording", "default, ms", "as fast as E2VID", "fast, ms", "as fast as FireNet"]
    table = Table("Time for a frame", header, [[Cell(text) for text in row] for row in rows])
    title, _, method = __doc__.partition("\n")
    made = f"Made by `python benchmarks/pace.py RECORDING...` on {describe_hardware(CPU)}."
    page = f"# {title.rstrip('.')}\n\n{method.strip()}\n\n{made}\n\n{table.markdown()}"
    print(page)
    options.output.write_text(page, "utf-8")


if __name__ == "__main__":
    main()

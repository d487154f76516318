"""Video of whole recordings: its time beside the networks', and for each recorded second.

All runs on one thread, with compiled kernels. evinv's time includes reading and motion.

For the time of a frame, every method makes one for each half event per pixel. A network gets a
ready voxel grid and takes one step for a frame, at its published width and with random weights.
Where a small object moves, evinv tracks many windows for each such frame, and a network would
blur it.

For the time of a recorded second, evinv opens the file and makes one frame for each of its own
windows, as `evinv reconstruct` does. Starting Python and writing images are not counted. Faster
motion makes more windows, so the figure rests on the scene as well as on the sensor.
"""

from __future__ import annotations

import argparse
import statistics
import time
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


def cpu_seconds(settings: evinv.Settings, path: Path) -> tuple[float, int]:
    """The processor time of a whole recording at its default times, and its number of frames."""
    model = evinv.RecordingReconstructor(settings)
    start = time.process_time()
    with evinv.open_recording(path) as recording:
        frames = sum(1 for _ in model.frames(recording))
    return time.process_time() - start, frames


def sensor_table(paths: list[Path], default: evinv.Settings, fast: evinv.Settings) -> Table:
    rows = []
    for path in paths:
        with evinv.open_recording(path) as recording:
            (height, width), events = recording.size, len(recording)
            duration = recording.t_last - recording.t_first
        (spent, frames), (spent_fast, _) = cpu_seconds(default, path), cpu_seconds(fast, path)
        rows.append(
            [
                "/".join(path.parts[-2:]),
                f"{width}x{height}",
                f"{events / duration / 1e6:.2f}",
                f"{frames / duration:.0f}",
                f"{spent / duration:.1f}",
                f"{spent_fast / duration:.1f}",
            ]
        )
    header = ["recording", "sensor", "million events/s", "frames/s", "default", "fast"]
    cells = [[Cell(text) for text in row] for row in rows]
    return Table("Seconds of CPU for each recorded second", header, cells)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path, nargs="+")
    parser.add_argument(
        "--sensors",
        type=Path,
        nargs="+",
        default=[],
        metavar="RECORDING",
        help="one recording of each sensor size, for the time of a recorded second",
    )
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
    tables = [Table("Time for a frame", header, [[Cell(text) for text in row] for row in rows])]
    if options.sensors:
        tables.append(sensor_table(options.sensors, *(settings for settings, _ in pairs)))
    title, _, method = __doc__.partition("\n")
    command = "python benchmarks/pace.py RECORDING... --sensors RECORDING..."
    made = f"Made by `{command}` on {describe_hardware(CPU)}."
    body = "\n".join(table.markdown() for table in tables)
    page = f"# {title.rstrip('.')}\n\n{method.strip()}\n\n{made}\n\n{body}"
    print(page)
    options.output.write_text(page, "utf-8")


if __name__ == "__main__":
    main()

"""Peak memory of video, for a recording and for one ten times as long.

`evinv reconstruct --prior tv` runs in a fresh process, over all of a simulated 240x180
recording of a shaking camera, saved as HDF5. The long one repeats the same period of the shake.
The figure is the process's peak resident memory, most of which is torch itself.
"""

import argparse
import tempfile
from pathlib import Path

import h5py
import numpy as np
from _scenes import RESULTS
from _workloads import shaken_events
from reading import peak_megabytes

import evinv


def write(path: Path, events: evinv.Events, periods: int) -> None:
    with h5py.File(path, "w") as file:
        file["events/ts"] = np.concatenate([events.t.numpy() + k for k in range(periods)])
        for name, column in (("xs", events.x), ("ys", events.y), ("ps", events.p)):
            file[f"events/{name}"] = np.tile(column.numpy().astype(np.int16), periods)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=2, help="of the short recording")
    parser.add_argument("-o", "--output", type=Path, default=RESULTS / "video_memory.md")
    options = parser.parse_args()
    events, rows, peaks = shaken_events(1.0), [], []
    with tempfile.TemporaryDirectory() as scratch:
        path, frames = Path(scratch) / "events.h5", Path(scratch) / "frames"
        # The first run is not reported: compiling kernels takes memory, and is done only once.
        for periods in (1, options.seconds, 10 * options.seconds):
            write(path, events, periods)
            peaks.append(
                peak_megabytes("reconstruct", path, "-o", frames, "--overwrite", "--prior", "tv")
            )
            count = len(list(frames.glob("frame_*.png")))
            rows.append(f"| {periods * len(events):,} | {count} | {peaks[-1]:.0f} |")
    title, _, method = __doc__.partition("\n")
    page = [
        f"# {title.rstrip('.')}\n\n{method.strip()}\n",
        "Made by `python benchmarks/video_memory.py`.\n",
        "| events | frames | peak MB |\n|--:|--:|--:|",
        *rows[1:],
        f"\nThe ratio is {peaks[2] / peaks[1]:.2f}.\n",
    ]
    print(*page[2:], sep="\n")
    options.output.write_text("\n".join(page), "utf-8")


if __name__ == "__main__":
    main()

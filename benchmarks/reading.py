"""Speed of parsing text and RAW, and peak memory for a short and a ten times longer recording.

    python benchmarks/reading.py [--events 5000000] [--formats text hdf5 dat] [--no-memory]
    python benchmarks/reading.py --raw FILE.raw ...   # evinv's decoder beside faery's

The files are written to the temporary folder and removed: the long text takes 1.1 GB.
"""

from __future__ import annotations

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import h5py
import numpy as np

from evinv import open_recording
from evinv.io.detect import open_source
from evinv.io.source import Block, ReadOptions

SIZE = (180, 240)
START_MICROSECONDS = 10_000_000
BLOCK = 500_000
# Runs a command, and prints the peak of its own process: getrusage would include its parent's.
MEASURED = """
import re, sys
from pathlib import Path
from evinv.cli import main
status = main(sys.argv[1:])
print(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
sys.exit(status)
"""


def blocks(count: int) -> Iterator[Block]:
    """Random events, one a microsecond."""
    rng = np.random.default_rng(0)
    y, x, p = (rng.integers(0, limit, BLOCK) for limit in (*SIZE, 2))
    for first in range(0, count, BLOCK):
        t = START_MICROSECONDS + first + np.arange(BLOCK)
        yield Block(t, x, y, p).take(slice(count - first))


def write_text(path: Path, count: int) -> None:
    """Rows as in the Event Camera Dataset, such as ``10.000123000 204 24 1``."""
    rows = None
    with path.open("wb") as stream:
        for block in blocks(count):
            if rows is None:
                lines = [b"00.000000000 %d %d %d\n" % row for row in zip(*block[1:], strict=True)]
                starts = np.cumsum([0, *map(len, lines)])
                rows = np.frombuffer(bytearray(b"".join(lines)), np.uint8)
            for power, column in enumerate((8, 7, 6, 5, 4, 3, 1, 0)):
                rows[starts[: len(block.t)] + column] = ord("0") + block.t // 10**power % 10
            stream.write(rows[: starts[len(block.t)]].data)


def write_hdf5(path: Path, count: int) -> None:
    with h5py.File(path, "w") as file:
        kinds = {"ts": "f8", "xs": "i2", "ys": "i2", "ps": "?"}
        columns = [file.create_dataset(f"events/{name}", (count,), k) for name, k in kinds.items()]
        for number, block in enumerate(blocks(count)):
            for column, values in zip(columns, block._replace(t=block.t / 1e6), strict=True):
                column[number * BLOCK : (number + 1) * BLOCK] = values.astype(column.dtype)


def write_dat(path: Path, count: int) -> None:
    with path.open("wb") as stream:
        stream.write(b"% Version 2\n\x0c\x08")
        for t, x, y, p in blocks(count):
            stream.write(np.stack([t, x | y << 14 | p << 28], 1).astype("<u4").data)


WRITERS = {"text": write_text, "hdf5": write_hdf5, "dat": write_dat}


def median_seconds(work: Callable[[], object], repeats: int = 5) -> tuple[float, float]:
    """On the wall and in CPU time, after one call that loads what is needed."""
    work()
    samples = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        work()
        samples.append((time.perf_counter() - wall, time.process_time() - cpu))
    wall, cpu = map(statistics.median, zip(*samples, strict=True))
    return wall, cpu


def report_speed(path: Path, count: int) -> None:
    print("| text | M events/s | M events per CPU second |\n|---|---|---|")
    sample = min(count, 500_000)
    for name, events, work in (
        ("parse, check and index", count, lambda: len(open_recording(path, SIZE))),
        ("read all into tensors", count, lambda: open_recording(path, SIZE).read()),
        ("`numpy.loadtxt`", sample, lambda: np.loadtxt(path, max_rows=sample)),
    ):
        wall, cpu = median_seconds(work)
        print(f"| {name} | {events / wall / 1e6:.1f} | {events / cpu / 1e6:.1f} |", flush=True)


def report_raw(path: Path) -> None:
    """The two decoders take turns, so that a busy machine slows both alike."""
    import faery

    source = open_source(path, ReadOptions())
    version = "evt" + source.format.split()[-1].rstrip(")")

    def ours() -> int:
        return sum(len(block.t) for block in source.blocks())

    def theirs() -> int:
        with faery.evt.Decoder(path, (2048, 2048), version) as decoder:
            return sum(len(packet.get("events", ())) for packet in decoder)

    rounds = [[median_seconds(work, 3)[1] for work in (ours, theirs)] for _ in range(7)]
    rates = (f"{ours() / statistics.median(cpu) / 1e6:.0f}" for cpu in zip(*rounds, strict=True))
    ratio = statistics.median(other / own for own, other in rounds)
    print(f"| {source.format} | {ours():,} | {' | '.join(rates)} | {ratio:.1f} |", flush=True)


def peak_megabytes(*words: object) -> float:
    command = [sys.executable, "-c", MEASURED, *map(str, words), "--size", f"{SIZE[1]}x{SIZE[0]}"]
    finished = subprocess.run(command, capture_output=True, text=True, check=False)
    if finished.returncode:
        raise SystemExit(finished.stderr)
    return int(finished.stdout.split()[-1]) / 1024


def peaks(path: Path, count: int) -> dict[str, float]:
    """Of a pass over every event, and of frames at five times across the recording."""
    times = path.with_name("times.txt")
    np.savetxt(times, (START_MICROSECONDS + np.linspace(0.1, 0.9, 5) * count) / 1e6)
    options = ["--mode", "independent", "--prior", "tikhonov", "--motion", "translation"]
    output = ["-o", path.with_name("frames"), "--overwrite", "--device", "cpu"]
    return {
        "info": peak_megabytes("info", path),
        "reconstruct": peak_megabytes("reconstruct", path, "--times", times, *options, *output),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=5_000_000, help="in the short recording")
    parser.add_argument("--formats", nargs="+", choices=WRITERS, default=["text", "hdf5"])
    parser.add_argument("--no-memory", action="store_true", help="time only; memory needs Linux")
    parser.add_argument("--no-speed", action="store_true")
    parser.add_argument("--raw", nargs="+", type=Path, help="time only these EVT 2 or 3 files")
    arguments = parser.parse_args()
    if arguments.raw:
        print("| M events per CPU second | events | evinv | faery | ratio |\n|---|---|---|---|---|")
        for path in arguments.raw:
            report_raw(path)
        return
    if not 0 < arguments.events <= 9_000_000:
        parser.error("--events must be from 1 to 9000000")
    with tempfile.TemporaryDirectory() as scratch:
        path, counts = Path(scratch) / "recording", (arguments.events, 10 * arguments.events)
        if not arguments.no_speed:
            write_text(path, counts[0])
            report_speed(path, counts[0])
        if arguments.no_memory:
            return
        print(f"\n| peak memory | {counts[0]:,} events | {counts[1]:,} events | ratio |")
        print("|---|---|---|---|")
        for name in arguments.formats:
            measured = []
            for count in counts:
                WRITERS[name](path, count)
                if not measured:
                    peaks(path, count)  # Compiling kernels takes memory, and is done only once.
                measured.append(peaks(path, count))
            for command, short in measured[0].items():
                long = measured[1][command]
                row = f"{short:.0f} MB | {long:.0f} MB | {long / short:.2f}"
                print(f"| {name}, `{command}` | {row} |", flush=True)


if __name__ == "__main__":
    main()

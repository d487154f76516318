"""Video on simulated validation clips.

Settings are chosen on these clips, so that recorded scenes stay a test. Their seeds begin at
1,000,000, above those of training. Each kind's sensors run evenly from clean to as bad as a
DAVIS240. Twelve frames of a clip are scored by the stretch protocol against the scene's picture.
For `bending`, detail counts only where something passed, since the rest fires no events. Flicker
is the change along the true flow, over a fiftieth of the clip, that the picture does not show.
"""

from __future__ import annotations

import argparse
import statistics
import sys
import tempfile
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import torch
from _scenes import gallery, save_figure
from torch import Tensor
from torch.nn.functional import interpolate, max_pool2d

import evinv
from evinv.cli.reconstruct import add_arguments
from evinv.errors import EvinvWarning
from evinv.evaluation import LPIPS, PROTOCOLS, detail, mse, ssim, temporal_consistency
from evinv.evaluation.tables import Cell, Table, metric_title
from evinv.settings import Settings
from evinv.training._recipes.clips import FIRST_VALIDATION_SEED, KINDS, clip
from evinv.training._recipes.footage import Footage
from evinv.video import RecordingReconstructor

STRETCH = PROTOCOLS["stretch"]
# As shares of a clip's duration, from its middle.
TIMES, FLICKER_STEP = torch.linspace(-0.4, 0.45, 12, dtype=torch.float64), 0.02
SHOWN = 7  # The frame on the contact sheet.

Scores = dict[str, float]


def reconstruct(model: RecordingReconstructor, footage: Footage) -> tuple[Tensor, Tensor]:
    """The images at ``TIMES``, and those just before, from a file as the command would read it."""
    events = footage.simulation.events
    times = torch.stack((TIMES - FLICKER_STEP, TIMES), 1).flatten() * footage.duration
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", EvinvWarning)  # Of doubtful motion, which is the point.
        path, start = Path(folder) / "events.npz", -footage.duration / 2
        x, y, p = (column.short().numpy() for column in (events.x, events.y, events.p))
        np.savez(path, t=(events.t - start).numpy(), x=x, y=y, p=p)
        recording = evinv.open_recording(path, events.size, time_unit="s")
        times = (times - start).clamp(recording.t_first, recording.t_last)
        images = torch.stack([frame.image for frame in model.frames(recording, times.tolist())])
    images = interpolate(images.mean(1, keepdim=True), events.size, mode="area")
    return images[1::2], images[::2]


def pictures(footage: Footage, shares: Tensor) -> Tensor:
    """What a frame camera would show."""
    return footage.simulation.brightness(shares * footage.duration) ** (1 / footage.gamma)


def score(images: Tensor, before: Tensor, footage: Footage, lpips: LPIPS | None = None) -> Scores:
    simulation, references = footage.simulation, pictures(footage, TIMES)
    now = STRETCH.prepare(images, references)
    earlier = STRETCH.prepare(before, pictures(footage, TIMES - FLICKER_STEP))
    metrics = {"mse": mse, "ssim": ssim, "lpips": lpips}
    scores = {name: metric(*now) for name, metric in metrics.items() if metric is not None}
    mask = None
    if footage.shot == "bending":
        fired, mask = simulation.events.select(simulation.labels >= 0), torch.zeros_like(images)
        mask[..., fired.y.long(), fired.x.long()] = 1
        mask = STRETCH.crop(max_pool2d(mask, 3, 1, 1))
    scores["detail"] = detail(*now, mask)
    back = -FLICKER_STEP * footage.duration * simulation.flow(TIMES * footage.duration)
    scores["flicker"] = temporal_consistency(
        now[0], earlier[0], now[1], earlier[1], STRETCH.crop(back)
    )
    return {name: float(values.mean()) for name, values in scores.items()}


def panels(images: Tensor, footage: Footage, name: str) -> dict[str, Tensor]:
    time, half = float(TIMES[SHOWN]) * footage.duration, FLICKER_STEP * footage.duration
    events = footage.simulation.window(time - half, time + half).events
    sums = torch.zeros(events.size).index_put_(
        (events.y.long(), events.x.long()), events.p.float(), accumulate=True
    )
    image, reference = STRETCH.prepare(images, pictures(footage, TIMES))
    return {
        f"scene {name}": reference[SHOWN, None],
        f"events {name}": STRETCH.crop(0.5 + sums[None, None] / 6).clamp(0, 1),
        f"video {name}": image[SHOWN, None],
    }


def mean(rows: Iterable[Scores]) -> Scores:
    rows = list(rows)
    return {name: statistics.fmean(row[name] for row in rows) for name in rows[0]}


def parse(arguments: Sequence[str] | None) -> tuple[argparse.Namespace, Settings, list[str]]:
    """The script's own options, and the settings with the flags that gave them."""
    epilog = "Other flags are the settings of `evinv reconstruct`, such as --mode causal."
    parser = argparse.ArgumentParser(description=__doc__, epilog=epilog, allow_abbrev=False)
    add = parser.add_argument
    add("--kinds", nargs="+", choices=KINDS, default=KINDS)
    add("--clips", type=int, default=3, help="of each kind")
    add("--photos", type=Path, help="a folder of photographs; else all pictures are procedural")
    add("--lpips-backbone", type=Path, help="without it, LPIPS is left out")
    add("--sheet", type=Path, help="a PNG file for a contact sheet")
    add("-o", "--output", type=Path, help="a Markdown page; other settings' tables in it are kept")
    options, flags = parser.parse_known_args(arguments)
    if options.clips < 1:
        parser.error("--clips must be positive")
    command = argparse.ArgumentParser()
    add_arguments(command)
    given, default = (vars(command.parse_args(["-o", ".", *each])) for each in (flags, []))
    settings = Settings(**{name: given.pop(name) for name in vars(Settings())})
    if others := [name for name in given if given[name] != default[name]]:
        parser.error(f"not a setting: {', '.join(others)}")
    return options, settings, flags


def write(path: Path, table: Table, command: str) -> None:
    title, _, method = __doc__.partition("\n")
    sections = path.read_text("utf-8").split("### ")[1:] if path.exists() else []
    sections.append(f"{table.markdown().removeprefix('### ')}\nMade by `{command}`.")
    latest = {section.partition("\n")[0]: section.strip() for section in sections}
    page = "\n\n### ".join([f"# {title.rstrip('.')}\n\n{method.strip()}", *latest.values()])
    path.write_text(f"{page}\n", "utf-8")


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    options, settings, flags = parse(arguments)
    model = RecordingReconstructor(settings)
    lpips = LPIPS(options.lpips_backbone) if options.lpips_backbone else None
    rows, sheet = {}, {kind: {} for kind in options.kinds}
    for kind in options.kinds:
        scores = []
        for index in range(options.clips):
            seed, severity = FIRST_VALIDATION_SEED + index, index / max(options.clips - 1, 1)
            footage = clip(kind, seed, photos=options.photos, severity=severity)
            images, before = reconstruct(model, footage)
            scores.append(score(images, before, footage, lpips))
            sheet[kind] |= panels(images, footage, str(index))
            print(kind, seed, *(f"{k} {v:.3f}" for k, v in scores[-1].items()), file=sys.stderr)
        rows[kind] = mean(scores)
    rows["mean"] = mean(rows.values())
    table = Table(
        " ".join(flags) or "Defaults",
        ["kind", *map(metric_title, rows["mean"])],
        [[Cell(kind), *(Cell(f"{v:.4f}") for v in row.values())] for kind, row in rows.items()],
    )
    print(table.markdown())
    if options.sheet:
        save_figure(gallery(sheet), options.sheet)
    if options.output:
        command = ["python benchmarks/validation.py", f"--clips {options.clips}", *flags]
        command += ["--photos PHOTOS"] * bool(options.photos)
        command += ["--lpips-backbone ALEXNET"] * bool(lpips)
        write(options.output, table, " ".join(command))


if __name__ == "__main__":
    main()

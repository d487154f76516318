"""Whether the motion's confidence tracks the real error.

Right and wrong motions come from fitting `translation`, `global` and `auto` to windows of several
lengths. On simulated scenes, which have noise and threshold mismatch, the error is the mean
endpoint error over the mean travel. On real scenes with a moving camera, it is told by `detail`:
how well that window's TV image matches the camera's frame.
"""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
from _scenes import Study, load_clip
from scipy.stats import spearmanr

import evinv
from evinv.evaluation import detail
from evinv.evaluation.benchmark import to_reference_geometry
from evinv.evaluation.tables import Cell, Table
from evinv.motion import estimate_motion
from evinv.simulate import Sensor, example

MODELS = ("translation", "global", "auto")
KINDS = ("translation", "rotation", "zoom", "depth", "object", "shake")
BOUNDS = (0.0, 0.3, 0.7, 0.9, 0.98, 1.0)


def simulated() -> Iterator[tuple[float, float]]:
    for seed, kind in enumerate(KINDS):
        whole = example(kind, (60, 80), duration=0.4, sensor=Sensor.realistic(), seed=seed)
        for seconds, model in itertools.product((0.02, 0.05, 0.1, 0.2), MODELS):
            part = whole.window(0.25 - seconds / 2, 0.25 + seconds / 2)
            found, truth = estimate_motion(part.events, model=model), part.flow()
            travel = truth.norm(dim=1).mean()
            error = (found.flow - truth).norm(dim=1).mean() / travel.clamp(min=1 / seconds)
            yield float(found.confidence), float(error)


def real(scenes: Path) -> Iterator[tuple[float, float]]:
    reconstructor = evinv.Reconstructor("tv", validate=False)
    for scene in sorted(set(scenes.glob("*/")) - set(scenes.glob("still*/"))):
        clip = load_clip(scene)
        recording, pixels = clip.recording, clip.recording.size[0] * clip.recording.size[1]
        for index, density in itertools.product(range(0, len(clip.times), 4), (0.1, 0.6)):
            time, reference = clip.times[index], clip.frame(index)
            first = max(recording.index_at(time) - int(density * pixels / 2), 0)
            events = recording.read_count(first, first + int(density * pixels))
            for model in (MODELS[0], MODELS[-1]):
                found = estimate_motion(events, time, model=model)
                image = reconstructor(events, found).image
                image = to_reference_geometry(image, clip, reference.shape[2:])
                yield float(found.confidence), float(detail(image, reference))


def table(title: str, measure: str, pairs: list[tuple[float, float]]) -> Table:
    rows = []
    for low, high in itertools.pairwise(BOUNDS):
        if values := [value for trust, value in pairs if low <= min(trust, 0.999) < high]:
            cells = (f"{low:g} to {high:g}", str(len(values)), f"{statistics.median(values):.2f}")
            rows.append([Cell(text) for text in cells])
    rank = spearmanr(*zip(*pairs, strict=True)).statistic
    heading = f"{title}: rank correlation {rank:.2f}"
    return Table(heading, ["confidence", "windows", f"median {measure}"], rows)


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(__file__, __doc__, arguments)
    tables = [table("Simulated", "relative error", list(simulated()))]
    if study.options.scenes:
        tables.append(table("Real", "detail", list(real(study.options.scenes))))
    study.write(tables)


if __name__ == "__main__":
    main()

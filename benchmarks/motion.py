"""The accuracy and the speed of motion estimation.

python benchmarks/motion.py simulated
python benchmarks/motion.py real DATA     (the folder that holds scenes/ and no_reference/)
python benchmarks/motion.py speed DATA
"""

from __future__ import annotations

import argparse
import functools
import statistics
import sys
from pathlib import Path

import torch
from _meters import Job, interleave

import evinv
from evinv.motion import MODELS, MotionEstimator, estimate_motion, segment_motion
from evinv.pipelines.layers import LayerReconstructor
from evinv.simulate import Sensor, example

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import motion_checks as checks

SIZE, SEEDS = (180, 240), (10, 11, 12)
GLOBAL_MODELS = [model for model in MODELS if model != "dense"]


def table(*header: str) -> None:
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")


def row(*cells: object) -> None:
    texts = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def global_accuracy() -> None:
    table("motion", "travel (px)", "chosen", "endpoint error (px)", "with fast")
    travels = [("translation", pixels) for pixels in (1, 3, 40)]
    for motion, pixels in (*travels, ("rotation", 10), ("zoom", 10), ("camera", 10)):
        simulation = checks.scene(motion, pixels, SIZE, SEEDS[0])
        found = [estimate_motion(simulation.events, fast=fast) for fast in (False, True)]
        errors = (checks.endpoint_error(each.flow, simulation) for each in found)
        row(motion, pixels, found[0].models[0], *errors)


def several_motions() -> None:
    """Means over the seeds. "Global" is whichever global model does best by that measure."""
    model = evinv.Reconstructor("tv")
    errors = ("endpoint error: dense", "global", "image error: dense", "global", "layers")
    table("scene", "auto takes dense", *errors, "right layer", "at worst")
    for motion, layers in (("depth", 3), ("object", 2)):
        scores, taken = [], 0
        for seed in SEEDS:
            simulation = checks.scene(motion, 6, SIZE, seed)
            events = simulation.events
            taken += estimate_motion(events).models == ["dense"]
            flows = [estimate_motion(events, model=m).flow for m in ("dense", *GLOBAL_MODELS)]
            layered = LayerReconstructor(layers, model)(events)
            results = [*(model(events, flow) for flow in flows), layered]
            ends = [checks.endpoint_error(flow, simulation) for flow in flows]
            images = [checks.log_brightness_error(r.log_brightness, simulation) for r in results]
            right = checks.right_layer(layered.segmentation.labels[0], simulation.labels)
            scores.append((ends[0], min(ends[1:]), images[0], min(images[1:-1]), images[-1], right))
        means = map(statistics.mean, zip(*scores, strict=True))
        row(motion, f"{taken} of {len(SEEDS)}", *means, min(score[-1] for score in scores))


def rotation(data: Path) -> None:
    table("scene", "estimate (rad/s)", "off the published rate", "in its convention")
    for folder in sorted((data / "scenes").glob("ecd_*")):
        events = evinv.open_recording(folder / "recording").read()
        published, rectified = checks.published_rotation(folder)
        found = estimate_motion(events, model="rotation").angular_velocity[0]
        rates = (found, checks.in_the_authors_convention(found, events, rectified))
        errors = (f"{checks.relative_error(rate, published):.1%}" for rate in rates)
        row(folder.name, ", ".join(f"{rate:.3f}" for rate in found.tolist()), *errors)


def sharpness(data: Path) -> None:
    """Dense flow is fitted at about 15%, 50% and 85% of the window, and judged elsewhere."""
    shares = (0, 0.33, 0.67, 1)
    table("IWE variance, dense over best global, at", *(f"{share:.0%}" for share in shares))
    for folder in sorted((data / "no_reference").glob("ecd_*_translation")):
        events = evinv.open_recording(folder).read()
        dense, *others = (estimate_motion(events, model=m).flow for m in ("dense", *GLOBAL_MODELS))
        at = [functools.partial(checks.sharpness, events, share=share) for share in shares]
        row(folder.name, *(sharp(dense) / max(map(sharp, others)) for sharp in at))


def spread_out(events: evinv.Events, size: tuple[int, int], count: int) -> evinv.Events:
    """The same scene on a larger sensor: ``count`` events, drawn evenly from each pixel's area."""
    drawn = events.select(torch.randint(len(events), (count,)).sort().values)
    x, y = (
        ((old + torch.rand(count)) * new / length).floor().clamp(max=new - 1)
        for old, length, new in zip((drawn.x, drawn.y), events.size[::-1], size[::-1], strict=True)
    )
    return evinv.Events(drawn.t, x, y, drawn.p, size)


def speed(data: Path) -> None:
    torch.manual_seed(0)
    boxes = evinv.open_recording(data / "scenes/ecd_boxes/recording").read()
    shake = evinv.open_recording(data / "scenes/shake/recording.h5").read_count(920_000, 950_000)
    depth = example("depth", (240, 320), speed=30, sensor=Sensor.realistic()).events
    default, fast, dense = MotionEstimator(), MotionEstimator(fast=True), MotionEstimator("dense")
    calls = {
        "30k events, 240x180, 2 px (shake)": (default, shake),
        "the same, fast": (fast, shake),
        "30k events, 240x180, 3 px (ecd_boxes)": (default, boxes),
        "the same with 300k events": (default, spread_out(boxes, boxes.size, 300_000)),
        "the same with 640k events at 1280x720": (default, spread_out(boxes, (720, 1280), 640_000)),
        "dense, 30k events, 240x180": (dense, boxes),
        "dense, 500k events, 640x480": (dense, spread_out(depth, (480, 640), 500_000)),
        "two layers, 30k events, 240x180": (segment_motion, boxes),
    }
    jobs = {name: Job(functools.partial(*call)) for name, call in calls.items()}
    table(f"work, on {torch.get_num_threads()} thread(s)", "median ms")
    for name, seconds in interleave(jobs, 3, torch.device("cpu")).items():
        row(name, round(1000 * statistics.median(seconds)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("simulated", "real", "speed"))
    parser.add_argument("data", type=Path, nargs="?")
    arguments = parser.parse_args()
    if arguments.part == "simulated":
        global_accuracy()
        several_motions()
    elif arguments.data is None:
        parser.error(f"{arguments.part} needs DATA")
    elif arguments.part == "real":
        rotation(arguments.data)
        sharpness(arguments.data)
    else:
        speed(arguments.data)


if __name__ == "__main__":
    main()

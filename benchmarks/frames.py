"""Frames and events together, on simulated moving cameras whose truth is known.

Each scene is 128x96, with a sensor that has every fault, and three 8-bit frames with noise, 100 ms
apart. Interpolation is scored between sharp frames, and deblurring in the middle of exposures of
80 ms. The double integral (Pan et al. 2019) is given the true thresholds, no hot pixels, and the
best of three blurs for each scene; evinv estimates what it needs. PSNR is in dB, without a 4-pixel
border.
For highlights the scene is so bright that a third of each frame is saturated, and the figure is the
RMS error of log brightness there.
"""

import argparse
import math
from dataclasses import replace
from pathlib import Path

import torch
from _scenes import RESULTS, gallery
from PIL import Image
from torch import Tensor

import evinv
from evinv.evaluation import psnr
from evinv.evaluation.tables import Cell, Table, ranked
from evinv.frames import CameraFrame, Response, calibrate
from evinv.frames.integral import carry, develop
from evinv.imaging.noise import NoiseFilter
from evinv.simulate import Scene, Sensor, Simulation, example, simulate

SIZE = (96, 128)
MOTIONS = {"camera": 100, "shake": 130, "depth": 80, "object": 80}  # Pixels a second.
FRAME_TIMES, BETWEEN, EXPOSURE = (0.05, 0.15, 0.25), (0.1, 0.18), 0.08
SENSOR = Sensor.realistic()
MODEL = evinv.RecordingReconstructor(evinv.Settings(frames=True)).reconstructor


def film(motion: str, saturated: float = 0.0, colour: bool = False) -> Simulation:
    """A scene in which this share of the view is brighter than white."""
    kind = Sensor(bayer="RGGB" if colour else None)
    scene = example(motion, SIZE, duration=1e-3, speed=MOTIONS[motion], sensor=kind, seed=7).scene
    gain = 1 / scene.render(0.15).quantile(1 - saturated) if saturated else 1.0
    layers = [replace(layer, image=layer.image * gain) for layer in scene.layers]
    return simulate(Scene(layers, SIZE), 0.3, SENSOR)


def take_frames(simulation: Simulation, exposure: float) -> list[CameraFrame]:
    noise, frames = torch.Generator().manual_seed(0), []
    for time in FRAME_TIMES:
        light = simulation.brightness(time + exposure * torch.linspace(-0.5, 0.5, 41)).mean(0)
        light = light + 0.003 * torch.randn(light.shape, generator=noise)
        frames.append(CameraFrame((255 * light).round().clamp(0, 255) / 255, time, exposure))
    return frames


def blended(simulation: Simulation, frames: list[CameraFrame], time: float, blur: float) -> Tensor:
    """The double integral from the two nearest frames, weighted by time."""
    response = Response(
        SENSOR.threshold_on, SENSOR.threshold_off, dark=SENSOR.dark_level, blur=blur
    )
    events, pair = (
        NoiseFilter(radius=0)(simulation.events),
        frames[:2] if time < frames[1].time else frames[1:],
    )
    keys = [develop(frame, events, response, follow=False) for frame in pair]
    carried = carry(keys, events, events.reference_time(time), response)
    before, after = ((carried.level + carried.change + carried.tint).exp() - response.dark)[0]
    return before.lerp(after, (time - pair[0].time) / (pair[1].time - pair[0].time))


def score(images: Tensor, truth: Tensor) -> float:
    return float(psnr(*(x.clamp(0, 1)[..., 4:-4, 4:-4] for x in (images, truth))).mean())


def compare(simulation: Simulation, exposure: float) -> dict[str, Tensor]:
    """Each method's ``(T, C, H, W)`` light, unclipped, and the truth."""
    frames, times = take_frames(simulation, exposure), FRAME_TIMES if exposure else BETWEEN
    truth = simulation.brightness(torch.tensor(times))
    plain = [frame.image for frame in frames]
    if not exposure:
        plain = [plain[0].lerp(plain[1], 0.5), plain[1].lerp(plain[2], 0.3)]
    integrals = (
        torch.stack([blended(simulation, frames, time, blur) for time in times])
        for blur in (0.0, 0.4, 0.7)
    )
    video = evinv.VideoReconstructor(MODEL, response=calibrate(simulation.events, frames))
    made, _ = video(simulation.events, times, frames=frames, final=True)
    return {
        "frames alone": torch.stack(plain),
        "double integral": max(integrals, key=lambda images: score(images, truth)),
        "evinv": torch.stack([frame.log_brightness.exp() for frame in made]),
        "truth": truth,
    }


def table(title: str, metric: str, rows: dict[str, dict[str, float]]) -> str:
    methods = list(next(iter(rows.values())))
    rows["mean"] = {m: sum(row[m] for row in rows.values()) / len(rows) for m in methods}
    cells = [[Cell(name), *ranked(metric, list(row.values()))] for name, row in rows.items()]
    return Table(title, ["scene", *methods], cells).markdown()


def tables() -> list[str]:
    between, sharp, bright = {}, {}, {}
    for motion in MOTIONS:
        simulation = film(motion)
        for rows, exposure in ((between, 0.0), (sharp, EXPOSURE)):
            found = compare(simulation, exposure)
            truth = found.pop("truth")
            rows[motion] = {name: score(images, truth) for name, images in found.items()}
        found = compare(film(motion, saturated=1 / 3), 0.0)
        truth = found.pop("truth")
        errors = {name: (x.clamp(min=1e-3) / truth).log()[truth > 1] for name, x in found.items()}
        bright[motion] = {name: math.sqrt(error.square().mean()) for name, error in errors.items()}
    return [
        table("Interpolation, PSNR", "psnr", between),
        table("Deblurring, PSNR", "psnr", sharp),
        table("Saturated highlights, error of log brightness", "error", bright),
    ]


def picture(path: Path) -> None:
    simulation = film("object", colour=True)
    bright = compare(film("camera", saturated=1 / 3), 0.0)
    rows = {
        "between frames": compare(simulation, 0.0),
        "blurred frame": compare(simulation, EXPOSURE),
        "highlights": {name: x / bright["truth"].max() for name, x in bright.items()},
    }
    shown = {
        title: {name: images[1:2].clamp(0, 1) ** (1 / 2.2) for name, images in row.items()}
        for title, row in rows.items()
    }
    gallery(shown).savefig(path, dpi=100)
    Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, 3).save(path)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=RESULTS / "frames.md")
    parser.add_argument("--picture", type=Path, help="also draw the figure of docs/frames.md")
    options = parser.parse_args()
    title, _, method = __doc__.partition("\n")
    page = [f"# {title.rstrip('.')}\n", f"{method.strip()}\n"]
    page += ["Made by `python benchmarks/frames.py`.\n", *tables()]
    print(*page[3:], sep="\n")
    options.output.write_text("\n".join(page), "utf-8")
    if options.picture:
        picture(options.picture)


if __name__ == "__main__":
    main()

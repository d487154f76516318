"""Simulate a faulty event camera, reconstruct its view from the events alone, and draw each stage.

The picture, demo.png, shows the events, their estimated flow, the normalised image of warped
events, the result and the truth.
"""

from __future__ import annotations

import argparse
import io
import math
from pathlib import Path
from typing import TYPE_CHECKING

from evinv.errors import InputError
from evinv.settings import PRIORS

if TYPE_CHECKING:
    from PIL.Image import Image
    from torch import Tensor

    from evinv.events import Events

_SIZE = (144, 176)
_ZOOM, _GAP, _CAPTION = 2, 12, 58
_ON, _OFF = (0.85, 0.2, 0.15), (0.1, 0.35, 0.8)
_INK, _FAINT_INK = "#1a1a1a", "#5c5c5c"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("demo"),
        metavar="DIR",
        help="the folder for demo.png (default: demo)",
    )
    parser.add_argument("--prior", choices=PRIORS, default="cnn", help="default: cnn")
    parser.add_argument("--seed", type=int, default=0, help="of the sensor's faults (default: 0)")
    parser.add_argument("--overwrite", action="store_true", help="replace a different demo.png")


def run(arguments: argparse.Namespace) -> None:
    from evinv.runs.files import atomic_file, writing

    path = arguments.output / "demo.png"
    with writing(arguments.output):
        arguments.output.mkdir(parents=True, exist_ok=True)
    encoded = io.BytesIO()
    _draw(arguments.prior, arguments.seed).save(encoded, "PNG")
    if path.exists() and not arguments.overwrite and path.read_bytes() != encoded.getvalue():
        raise InputError(f"{path} exists and differs: choose another folder, or add --overwrite")
    with atomic_file(path) as stream:
        stream.write(encoded.getvalue())
    print(path)


def _draw(prior: str, seed: int) -> Image:
    import torch

    from evinv.imaging.display import tone_map
    from evinv.pipelines import Reconstructor
    from evinv.simulate import Layer, Scene, Sensor, Trajectory, simulate
    from evinv.simulate.poster import poster

    motion = Trajectory(velocity=(130, 80), spin=0.8)
    scene = Scene(Layer(poster(), motion, density=3), _SIZE)
    simulation = simulate(scene, 0.05, Sensor.realistic(), start=-0.025, seed=seed)
    events = simulation.events
    with torch.no_grad():
        result = Reconstructor(prior)(events)
    miss = float((result.flow - simulation.flow()).norm(dim=1).mean()) * 0.05
    niwe = result.niwe[0] / (6 * result.niwe.std()) + 0.5
    return _sheet(
        [
            (_picture(_tinted(events)), "Events", f"{len(events):,} in 50 ms, with noise"),
            (_arrows(result.flow[0], 0.1), "Flow", f"from the events, {miss:.2f} px off"),
            (_picture(niwe), "NIWE", "warped events per pixel moved"),
            (_picture(result.image[0]), "Result", f"solved with the {prior} prior"),
            (_picture(tone_map(simulation.log_brightness())[0]), "Truth", "the simulated scene"),
        ]
    )


def _picture(image: Tensor) -> Image:
    """``(1 or 3, H, W)`` in [0, 1], enlarged."""
    from PIL import Image

    pixels = (image.clamp(0, 1) * 255).round().byte().expand(3, -1, -1).permute(1, 2, 0).numpy()
    return Image.fromarray(pixels).resize((_SIZE[1] * _ZOOM, _SIZE[0] * _ZOOM))


def _tinted(events: Events) -> Tensor:
    """Red where ON events prevail, and blue where OFF events do."""
    from evinv.imaging.grid import splat

    net = splat(events.x[None], events.y[None], events.p[None], events.size)[0]
    on, off = (net.new_tensor(colour).reshape(3, 1, 1) for colour in (_ON, _OFF))
    return 1 + (net.abs() / 2.5).tanh() * (on.where(net > 0, off) - 1)


def _arrows(flow: Tensor, seconds: float) -> Image:
    """Direction as hue and speed as saturation, under arrows of some seconds' travel."""
    import torch
    from kornia.color import hsv_to_rgb
    from PIL import ImageDraw

    speed, angle = flow.norm(dim=0), torch.atan2(flow[1], flow[0])
    colours = [angle % math.tau, 0.75 * speed / speed.max().clamp(min=1e-6), torch.ones_like(speed)]
    panel = _picture(hsv_to_rgb(torch.stack(colours)))
    # Pillow draws lines with steps, which shrinking smooths.
    large = panel.resize((3 * panel.width, 3 * panel.height))
    draw, unit = ImageDraw.Draw(large), 3 * _ZOOM
    for y in range(12, _SIZE[0], 24):
        for x in range(16, _SIZE[1], 24):
            half = complex(*flow[:, y, x].tolist()) * seconds / 2
            tip, barb = complex(x, y) + half, half / (abs(half) + 1e-9) * 3.5
            for start in (tip - 2 * half, tip - barb * (1 + 0.5j), tip - barb * (1 - 0.5j)):
                draw.line([(p.real * unit, p.imag * unit) for p in (start, tip)], _INK, 5)
    return large.reduce(3)


def _sheet(panels: list[tuple[Image, str, str]]) -> Image:
    """The panels in a row, each over its title and a line of explanation."""
    from PIL import Image, ImageDraw, ImageFont

    width, height = panels[0][0].size
    size = (len(panels) * (width + _GAP) + _GAP, height + 2 * _GAP + _CAPTION)
    sheet = Image.new("RGB", size, "white")
    draw = ImageDraw.Draw(sheet)
    for index, (panel, title, note) in enumerate(panels):
        left, below = _GAP + index * (width + _GAP), _GAP + height
        sheet.paste(panel, (left, _GAP))
        draw.rectangle((left, _GAP, left + width - 1, below - 1), outline="#c8c8c8")
        draw.text((left, below + 6), title, _INK, ImageFont.load_default(27))
        draw.text((left, below + 39), note, _FAINT_INK, ImageFont.load_default(21))
    return sheet

"""Reconstruct two recordings of a thrown ball as layers, and draw the result.

python benchmarks/layers.py DATA -o layers.png, where DATA holds the two recordings.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import interpolate

import evinv
from evinv.pipelines.layers import LayerReconstructor

# The file, how to open it, and the window in seconds.
SCENES = (
    ("eed_ball_behind_net.es", {}, (0.18, 0.21)),
    ("jstr_ball.txt", {"size": (260, 346), "time_unit": "us"}, (None, None)),
)
PANEL_WIDTH = 220


def panels(events: evinv.Events, name: str) -> Tensor:
    """One motion for all, both layers, the second one's mask, and the composite, side by side."""
    single = evinv.Reconstructor("tv", motion="global")
    result = LayerReconstructor(2, single)(events)
    start, end = events.window()
    for index, motion in enumerate(result.segmentation.motions):
        mask = result.masks[:, index]
        x, y = ((motion.flow * mask).sum((0, 2, 3)) / mask.sum() * (end - start)).tolist()
        print(
            f"{name}, layer {index}: {result.segmentation.shares[0, index].mean():.0%} of events, "
            f"{mask.mean():.0%} of the image, {motion.models[0]} by ({x:.1f}, {y:.1f}) px, "
            f"confidence {motion.confidence.item():.2f}"
        )
    images = [single(events).image, *result.layers.unbind(1), result.masks[:, 1], result.image]
    size = (round(PANEL_WIDTH * events.size[0] / events.size[1]), PANEL_WIDTH)
    scaled = interpolate(torch.cat(images), size, mode="bilinear", antialias=True)
    return torch.cat(list(torch.nn.functional.pad(scaled[:, 0], (2, 2, 2, 2), value=1)), 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("-o", "--output", type=Path, default=Path("layers.png"))
    arguments = parser.parse_args()
    rows = [
        panels(evinv.open_recording(arguments.data / name, **options).read(*window), name)
        for name, options, window in SCENES
    ]
    picture = (torch.cat(rows).clamp(0, 1) * 255).round().byte()
    Image.fromarray(picture.numpy()).save(arguments.output, optimize=True)


if __name__ == "__main__":
    main()

"""Colour from Bayer events.

No real colour recording was at hand, so this is by simulation: two dead-leaves pictures in
translation and rotation, an RGGB sensor with realistic faults, and estimated motion.
The baseline reconstructs each of the four Bayer sites at half size, upsamples it bicubically from
its true place, and averages the greens. Scores are of log brightness, with each channel's gain and
offset fitted, inside a border of 8 pixels.
"""

from collections.abc import Sequence

import torch
from _scenes import Study, fitted, gallery, score_table
from torch.nn.functional import grid_sample

import evinv
from evinv.evaluation import psnr, ssim
from evinv.imaging.colour import white_balance
from evinv.imaging.display import tone_map
from evinv.simulate import Sensor, example

SIZE = (96, 128)
INSIDE = (..., slice(8, -8), slice(8, -8))


def bicubic(events: evinv.Events, flow: torch.Tensor, prior: str) -> torch.Tensor:
    """One packet's ``(1, 3, H, W)`` log brightness, a Bayer site at a time."""
    height, width = (side // 2 for side in SIZE)
    rows, columns = torch.meshgrid(*map(torch.arange, SIZE), indexing="ij")
    sites = []
    for top, left in ((0, 0), (0, 1), (1, 0), (1, 1)):
        own = events.select((events.y % 2 == top) & (events.x % 2 == left))
        own = own.replace(x=own.x // 2, y=own.y // 2, size=(height, width), span=events.span)
        coarse = evinv.Reconstructor(prior)(own, flow[..., top::2, left::2] / 2).log_brightness
        grid = torch.stack([(columns - left) / (width - 1), (rows - top) / (height - 1)], -1) - 1
        sites.append(grid_sample(coarse, grid[None], "bicubic", "border", align_corners=True))
    return torch.cat([sites[0], (sites[1] + sites[2]) / 2, sites[3]], 1)


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(__file__, __doc__, arguments, real_scenes=False)
    scores: dict[str, list[torch.Tensor]] = {}
    pictures = {}
    for seed, kind in enumerate(("translation", "rotation")):
        simulation = example(kind, SIZE, duration=0.2, sensor=Sensor.realistic("RGGB"), seed=seed)
        events, truth = simulation.events, simulation.log_brightness()
        flow, images = evinv.MotionEstimator()(events).flow, {}
        for prior in ("tv", "cnn"):
            images[f"{prior}, bicubic"] = bicubic(events, flow, prior)
            model = evinv.Reconstructor(prior, bayer="RGGB")
            images[f"{prior}, super-resolved"] = model(events, flow).log_brightness
        target = (truth[INSIDE] - truth.min()) / (truth.max() - truth.min())
        for name, image in images.items():
            pair = fitted(image[INSIDE], target).clamp(0, 1), target
            scores.setdefault(name, []).append(torch.cat([psnr(*pair), ssim(*pair)]))
        shown = {**images, "truth": truth}
        pictures[kind] = {name: tone_map(white_balance(image)) for name, image in shown.items()}
    means = {name: torch.stack(each).mean(0).tolist() for name, each in scores.items()}
    rows = {name: dict(zip(("psnr", "ssim"), mean, strict=True)) for name, mean in means.items()}
    study.write([score_table("Colour", "method", rows)], gallery(pictures))


if __name__ == "__main__":
    main()

"""Score the shipped networks on simulated scenes that they were not trained on.

python benchmarks/learned.py
"""

from __future__ import annotations

import argparse

import torch
from torch import Tensor

from evinv import Reconstructor
from evinv.evaluation import psnr, ssim
from evinv.imaging.display import tone_map
from evinv.operators import Laplacian
from evinv.pipelines import LaplacianReconstructor
from evinv.simulate import Sensor, dead_leaves, example
from evinv.training import SimulatedPackets

SIZE = (96, 128)
PRIORS = ("none", "tv", "cnn")
FIRST_SEED = 100


def score(image: Tensor, truth: Tensor) -> Tensor:
    return torch.stack([psnr(image, truth).mean(), ssim(image, truth).mean()])


def window(prior: str, seed: int) -> Tensor:
    packet = SimulatedPackets(1, SIZE, seed=seed)[0]
    assert packet.log_brightness is not None
    image = Reconstructor(prior)(packet.events, packet.flow).image
    return score(image, tone_map(packet.log_brightness[None]))


def finer(prior: str, seed: int, scale: int = 1, bayer: str | None = None) -> Tensor:
    size = (SIZE[0] // scale, SIZE[1] // scale)
    simulation = example(size=size, sensor=Sensor.realistic(bayer), seed=seed, density=2 * scale)
    result = Reconstructor(prior, scale=scale, bayer=bayer)(simulation.events, simulation.flow())
    truth = simulation.log_brightness(scale=scale)
    # The sensor's threshold is 0.2 and the model assumes 0.3. Each channel's offset is unknown.
    pair = (x - x.mean((2, 3), keepdim=True) for x in (result.log_brightness, 1.5 * truth))
    return score(*map(tone_map, pair))


def noisy_laplacian(prior: str, seed: int) -> Tensor:
    truth = dead_leaves(SIZE, seed)[None]
    noise = 0.02 * torch.randn(truth.shape, generator=torch.Generator().manual_seed(seed))
    image = LaplacianReconstructor(prior)(Laplacian()(truth) + noise).log_brightness
    return score(image - image.mean() + truth.mean(), truth)


def laplacian_from_events(prior: str, seed: int) -> Tensor:
    packet = SimulatedPackets(1, SIZE, seed=seed)[0]
    assert packet.log_brightness is not None
    image = LaplacianReconstructor(prior)(packet.events).image
    return score(image, tone_map(packet.log_brightness[None]))


TASKS = {
    "One window, true flow": window,
    "2x super-resolution": lambda prior, seed: finer(prior, seed, scale=2),
    "4x super-resolution": lambda prior, seed: finer(prior, seed, scale=4),
    "Colour": lambda prior, seed: finer(prior, seed, bayer="RGGB"),
    "Laplacian with noise of 0.02": noisy_laplacian,
    "Events to Laplacian, no flow": laplacian_from_events,
}


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=8)
    seeds = range(FIRST_SEED, FIRST_SEED + parser.parse_args().scenes)
    print("| PSNR (dB) / SSIM | " + " | ".join(PRIORS) + " |\n" + "|---" * (1 + len(PRIORS)) + "|")
    for name, task in TASKS.items():
        means = (torch.stack([task(prior, seed) for seed in seeds]).mean(0) for prior in PRIORS)
        print(f"| {name} | " + " | ".join(f"{db:.1f} / {index:.3f}" for db, index in means) + " |")


if __name__ == "__main__":
    main()

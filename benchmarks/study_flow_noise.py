"""Noise in the flow.

Uniform white noise of up to 0-5 pixels over the window is added to each coordinate of the estimated
flow, on one window of each `ecd` scene. Means over two seeded draws; stretch protocol.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from _scenes import Case, Study, gallery, score_table

import evinv

PRIORS = ("tikhonov", "tv", "cnn")
PIXELS = range(6)
DRAWS = 2


def with_noise(case: Case, pixels: float, seed: int) -> Case:
    start, end = case.events.window()
    flow = case.motion.flow
    noise = torch.rand(flow.shape, generator=torch.Generator().manual_seed(seed)) * 2 - 1
    noisy = flow + noise * (pixels / float(end - start))
    return replace(case, motion=replace(case.motion, flow=noisy))


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(__file__, __doc__, arguments)
    cases = study.cases("ecd")
    models = {prior: evinv.Reconstructor(prior) for prior in PRIORS}
    rows, pictures = {}, {prior: {} for prior in PRIORS}
    for pixels in PIXELS:
        seeds = range(DRAWS if pixels else 1)
        noisy = [with_noise(case, pixels, seed) for case in cases for seed in seeds]
        label = f"±{pixels} px"
        rows[label] = {}
        for prior, model in models.items():
            scores = study.score_cases(noisy, lambda c, m=model: m(c.events, c.motion).image)
            rows[label] |= {f"{prior} {key.split()[-1]}": value for key, value in scores.items()}
            pictures[prior][label] = model(noisy[0].events, noisy[0].motion).image
    study.write([score_table("Means over the scenes", "noise", rows)], gallery(pictures))


if __name__ == "__main__":
    main()

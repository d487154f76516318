"""Fit the display's curve, so that reconstructions look like the pictures that were filmed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from random import Random

import torch
from torch import Tensor

from evinv.imaging.display import fitted_levels, image_statistics, tone_map
from evinv.priors import Prior
from evinv.training._recipes.problems import Problem, unpack
from evinv.training.samples import log_uniform

_SAMPLES = 400  # Pixels of each image.
# A camera stores brightness as for a screen, or linearly, which is that to the power of 2.2.
_POWERS = (1.0, 2.2)
_MOST_CLIPPED = 0.03  # Of the pixels.
# A camera exposes for a mid-tone, which a crop of a photograph has partly lost.
_MID_TONE, _EXPOSURE_PULL = 0.42, 0.2
_FAINTEST = 1 / 7  # An unknown threshold, dim light and short windows all take contrast away.


def _as_stored(picture: Tensor, random: Random) -> Tensor:
    """A picture in the tones of a random camera, from 0 to 1."""
    stored = picture ** log_uniform(random, *_POWERS)
    stored = stored.clamp(max=stored.quantile(1 - random.uniform(0, _MOST_CLIPPED)))
    stored = tone_map(stored, exponentiate=False)
    powers = torch.logspace(-0.6, 0.6, 25)
    means = (stored.flatten()[::7] ** powers.unsqueeze(1)).mean(1)
    wanted = stored.mean() + _EXPOSURE_PULL * (_MID_TONE - stored.mean())
    return stored ** powers[(means - wanted).abs().argmin()]


@torch.no_grad()
def draw_examples(
    drawn: Iterable[list[Problem]], priors: Sequence[Prior], random: Random
) -> list[Tensor]:
    """The statistics of reconstructions, some of their pixels, and how those should look.

    Each scene gives one, and the priors take turns.
    """
    rows: list[tuple[Tensor, ...]] = []
    for problems in drawn:
        kind, shot, gamma, planes = random.choice([p for p in problems if p[0] != "laplacian"])
        if shot == "rest":  # Its truth is no picture.
            continue
        data, _, truth = unpack(kind, planes[None].float())
        wanted = _as_stored((truth / gamma).exp(), random)
        image = priors[len(rows) % len(priors)](data).log_brightness
        image = image * log_uniform(random, _FAINTEST, 1)
        pixels = torch.tensor(random.choices(range(truth.numel()), k=_SAMPLES))
        rows.append((image_statistics(image), *(x.flatten(1)[:, pixels] for x in (image, wanted))))
    return [torch.cat(column) for column in zip(*rows, strict=True)]


def squared_errors(curve: Tensor, examples: Sequence[Tensor]) -> Tensor:
    statistics, values, wanted = examples
    shown = tone_map(values[:, None, None], fitted_levels(statistics, *curve))
    return (shown.flatten(1) - wanted).square().mean(1)


def fit_curve(examples: Sequence[Tensor]) -> Tensor:
    """The :class:`evinv.imaging.display.Curve` that gives the least error."""
    logarithms = torch.tensor([-1.0, -1.0, -1.0, 0.0], requires_grad=True)
    optimizer = torch.optim.Adam([logarithms], 0.05)
    for _ in range(300):
        optimizer.zero_grad()
        # The root keeps the hopeless images from drowning out the rest.
        (squared_errors(logarithms.exp(), examples) + 1e-6).sqrt().mean().backward()
        optimizer.step()
    return logarithms.detach().exp()

"""Fit the display's curve, so that reconstructions look like the pictures that were filmed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from random import Random

import torch
from torch import Tensor

from evinv.display import fitted_levels, histogram, tone_map
from evinv.priors import Prior
from evinv.training.problems import Problem, unpack

_SAMPLES = 400  # Pixels of each image.
_RIDGE = 1e-4
# A camera stores brightness to a power from 1 / 2.2, as for a screen, to 1.
_POWERS = (1.0, 2.0)


@torch.no_grad()
def draw_examples(
    drawn: Iterable[list[Problem]], priors: Sequence[Prior], random: Random
) -> list[Tensor]:
    """The histograms of reconstructions, some of their pixels, and how those should look.

    Each scene gives one, and the priors take turns.
    """
    rows: list[tuple[Tensor, ...]] = []
    for problems in drawn:
        kind, shot, gamma, planes = random.choice([p for p in problems if p[0] != "laplacian"])
        if shot == "rest":  # Its truth is no picture.
            continue
        data, _, truth = unpack(kind, planes[None].float())
        picture = (truth * random.uniform(*_POWERS) / gamma).exp()
        pixels = torch.tensor(random.choices(range(truth.numel()), k=_SAMPLES))
        wanted = tone_map(picture, exponentiate=False).flatten(1)[:, pixels]
        image = priors[len(rows) % len(priors)](data).log_brightness
        rows.append((*histogram(image), image.flatten(1)[:, pixels], wanted))
    return [torch.cat(column) for column in zip(*rows, strict=True)]


def squared_errors(curve: Tensor, examples: Sequence[Tensor]) -> Tensor:
    black, extent, shape, values, wanted = examples
    shown = tone_map(values[:, None, None], fitted_levels(black, extent, shape, curve))
    return (shown.flatten(1) - wanted).square().mean(1)


def fit_curve(examples: Sequence[Tensor]) -> Tensor:
    """The ``(2, 7)`` coefficients of :mod:`evinv.display` that give the least error."""
    curve = torch.zeros(2, 7)
    curve[:, -1] = torch.tensor([0.7, -1.0])
    optimizer = torch.optim.LBFGS(
        [curve.requires_grad_()], max_iter=150, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        # The root keeps the hopeless images from drowning out the rest.
        loss = squared_errors(curve, examples).sqrt().mean() + _RIDGE * curve[:, :-1].square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    return curve.detach()

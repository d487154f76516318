"""The change of log brightness that an event stands for."""

from __future__ import annotations

import torch
from torch import Tensor

from evinv.errors import InputError
from evinv.events import Events


def brightness_steps(events: Events, threshold: Tensor | float) -> Tensor:
    """The change of log brightness that each event of a batch reports, ``(B, N)``."""
    if not isinstance(threshold, Tensor):
        return events.signed_weight * threshold
    if threshold.shape not in ((), (1,), (2,), (1, 2), (events.batch_size, 2)):
        raise InputError(
            f"threshold must be one number, (2,) or (B, 2), not of shape {tuple(threshold.shape)}"
        )
    on, off = threshold.to(events.x).expand(events.batch_size, 2).split(1, 1)
    mean = on.lerp(off, 0.5)
    return events.signed_weight * torch.addcmul(mean, events.p, on - mean)


def balanced_thresholds(on_count: Tensor, off_count: Tensor, threshold: Tensor | float) -> Tensor:
    """ON and OFF thresholds, ``(..., 2)``, under which both polarities have equal sums.

    A sensor's mismatch integrates into a ramp along the flow. Badly biased sensors give twenty
    events of one polarity for one of the other, so it is bounded only there. It fades for very
    few events.
    """
    imbalance = (on_count - off_count) / (on_count + off_count + 100)
    imbalance = imbalance.clamp(-0.95, 0.95)
    return threshold / torch.stack([1 + imbalance, 1 - imbalance], -1)


def polarity_counts(events: Events) -> tuple[Tensor, Tensor]:
    """The summed weights of each packet's ON events and of its OFF events."""
    signed = events.signed_weight
    net, total = signed.sum(-1), (signed * events.p).sum(-1)
    on = total.lerp(net, 0.5)
    return on, on - net

"""Each pixel's contrast thresholds, from how often it fires.

Under a moving camera, neighbours see the same changes, so one that fires more has a lower
threshold. And brightness is bounded, so a pixel's rises and falls must add up to the same.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from evinv.events import Events
from evinv.imaging.grid import blur
from evinv.imaging.noise import support_mask
from evinv.io import Recording

_PARTS, _MOST_PIECES = 8, 500
_REACH = 3  # Pixels on either side that are neighbours.
_PRIOR_COUNT = 2.0  # Keeps the logarithm of a silent pixel's count finite.
_OUTLIER = 1.0  # A logarithm beyond this is a hot or dead pixel's, and tells nothing of the rest.
_MOST = 2.0  # A dull pixel's few events are mostly noise, which must not be amplified further.


def count_events(recording: Recording, progress: Callable[[int, int], object]) -> Tensor:
    """``(8, 2, H, W)``: each pixel's ON and OFF events in each eighth of a recording's events."""
    total, piece = len(recording), max(math.prod(recording.size) // 8, 1)
    counts = torch.zeros(_PARTS, 2, *recording.size)
    for part in range(_PARTS):
        progress(part, _PARTS)
        start, stop = (-(-total * k // _PARTS) for k in (part, part + 1))
        # Of a long part, only as much is read as it takes to balance a pixel.
        for first in range(start, min(stop, start + _MOST_PIECES * piece), piece):
            events = recording.read_count(first, min(first + piece, stop)).batched()
            # A pixel that fires alone is noisy, which says nothing of its threshold.
            counts[part] += _count(events.replace(valid=support_mask(events)))
    return counts


def _count(events: Events) -> Tensor:
    """``(2, H, W)``: the ON and the OFF events of each pixel."""
    height, width = events.size
    row, column = events.y.round().clamp(0, height - 1), events.x.round().clamp(0, width - 1)
    index = ((events.p < 0) * height + row.long()) * width + column.long()
    return torch.bincount(index[events.mask], minlength=2 * height * width).view(2, height, width)


def fit_thresholds(parts: Tensor) -> Tensor:
    """ON and OFF thresholds ``(2, H, W)``, 1 for the average event, from :func:`count_events`.

    What the recording's two halves disagree on is the scene's doing or chance, and is left out.
    """
    early, late = (half.sum(0) for half in parts.chunk(2))
    counts = early + late
    first, second, whole = (_deviations(part) for part in (early, late, counts))
    certainty = counts.sum(0) + _PRIOR_COUNT

    def mean(values: Tensor) -> Tensor:
        capped = certainty.clamp(max=certainty.mean())
        return (values * capped).sum((1, 2), keepdim=True) / capped.sum()

    first, second = first.clamp(-_OUTLIER, _OUTLIER), second.clamp(-_OUTLIER, _OUTLIER)
    lasting = mean(first * second).relu()
    chance = mean((first - second).square() / 4 * certainty) / certainty
    activity, imbalance = whole * lasting / (lasting + chance + 1e-12)
    thresholds = torch.stack([-activity - imbalance, imbalance - activity]).exp().clamp(max=_MOST)
    # The balance between the polarities drifts with the light, and is found as events come.
    total = counts.sum((1, 2), keepdim=True)
    return thresholds * (total + 1) / ((thresholds * counts).sum((1, 2), keepdim=True) + 1)


def _deviations(counts: Tensor) -> Tensor:
    """``(2, H, W)``: how much more than its neighbours a pixel fires, and how much more ON.

    Motion draws the scene out into streaks. The neighbours that count lie along those.
    """
    on, off = (counts + _PRIOR_COUNT).log()
    planes = torch.stack([on + off, on - off]) / 2
    height, width = on.shape
    padded = pad(planes, (_REACH,) * 4, mode="replicate")
    residuals = []
    for down, across in ((0, 1), (1, 1), (1, 0), (1, -1)):
        places = [(_REACH + k * down, _REACH + k * across) for k in range(-_REACH, _REACH + 1)]
        line = torch.stack([padded[:, y : y + height, x : x + width] for y, x in places])
        # Without its extremes, so that a hot pixel does not make its neighbours look dull.
        residuals.append(planes - line.sort(0).values[1:-1].mean(0))
    along = torch.stack(residuals)
    scatter = blur(along[:, :1].clamp(-_OUTLIER, _OUTLIER).square(), _REACH)
    return (along * (-3 * (scatter + 1e-6).log()).softmax(0)).sum(0)

"""Training samples from a recording: what video knew at a time, and the events that came next."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from random import Random

import torch
from torch import Tensor

from evinv.io import Recording
from evinv.motion import MotionEstimator
from evinv.noise import NoiseFilter
from evinv.operators.gradient import centred_gradient_adjoint
from evinv.pipelines.adapted import Adaptation, AdaptedReconstructor
from evinv.pipelines.video import VideoReconstructor
from evinv.priors import Prior, Solution
from evinv.priors.base import Callback
from evinv.solvers import DataTerm, GradientData
from evinv.video.windows import WindowRule

WINDOWS = 12  # In a stretch.
_WARM_UP = 2  # Windows before the first forecast.
_TRUSTED = 0.6  # The least confidence in the motion of a window that is to be foretold.
_SIDE, _CROPS = 64, 6  # Of each window, its busiest squares are kept.


class _Listener(Prior):
    """Keeps the planes of each data term that video wants solved."""

    def __init__(self) -> None:
        super().__init__(0.0)
        self.heard: list[Tensor] = []

    def minimize(self, data: DataTerm, initial: Tensor | None, callback: Callback) -> Solution:
        self.heard += _planes(data).split(1)
        return Solution(torch.zeros_like(data.rhs))


def _planes(data: DataTerm) -> Tensor:
    assert isinstance(data, GradientData)
    pull = torch.zeros_like(data.rhs) + data.pull
    anchor = (data.rhs - centred_gradient_adjoint(data.evidence)) / pull.clamp(min=1e-6)
    return torch.cat([data.information, data.evidence, pull, anchor], 1)


def unpack(samples: Tensor) -> tuple[DataTerm, Tensor, Tensor]:
    """The data term of ``(B, 10, H, W)`` samples, and the next window's IWE and displacement."""
    planes = (plane.contiguous() for plane in samples.split((3, 2, 1, 1, 1, 2), 1))
    information, evidence, pull, anchor, iwe, displacement = planes
    data = GradientData(information, evidence).pulled(pull, anchor, bound=float(pull.max()))
    return data, iwe, displacement


def mirror(samples: Tensor, random: Random) -> Tensor:
    """The samples flipped at random along each axis. Planes after the tenth are plain images."""
    for dim, along in ((3, [1, 3, 8]), (2, [1, 4, 9])):
        if random.random() < 0.5:
            samples = samples.flip(dim)
            samples[:, along] *= -1
    return samples


def plan_stretches(recording: Recording, count: int) -> list[list[int]]:
    """Up to ``count`` runs of windows, spread over a recording, as their first events' indices."""
    rule, total, stretches = WindowRule(), len(recording), []
    index = 0
    for number in range(count):
        edges = [max(index, total * number // count)]
        while len(edges) <= WINDOWS and edges[-1] < total:
            edges.append(min(edges[-1] + rule.typical(recording, edges[-1]), total))
        if len(edges) > _WARM_UP + 1:
            stretches.append(edges)
        index = edges[-1]
    return stretches


@torch.no_grad()
def draw_samples(
    recording: Recording, edges: list[int], adaptation: Adaptation, device: torch.device
) -> list[Tensor]:
    """``(10, H, W)`` samples for :func:`unpack`, in order of time, from one stretch."""
    listener = _Listener()
    motion = MotionEstimator(time_varying=True)
    model = AdaptedReconstructor(adaptation, listener, motion=motion).to(device)
    windows = [recording.read_count(*pair) for pair in itertools.pairwise(edges[_WARM_UP:])]
    # Just before its first event, so that none of a window is known when it is foretold.
    times = [float(events.t[0]) - 1e-7 for events in windows]
    past = recording.read_count(edges[0], edges[-2] + 1).to(device)
    VideoReconstructor(model, causal=True)(past, times, final=True)
    samples: list[Tensor] = []
    previous = None
    for fused, events, time in zip(listener.heard, windows, times, strict=True):
        window = model.window(NoiseFilter(radius=0)(events.to(device)), t_ref=time)
        if window.confidence.item() < _TRUSTED:
            previous = None
            continue
        seen = model.measure(window)
        coming = torch.cat([seen.iwe, seen.displacement], 1)
        coming = coming if window.trust is None else coming * window.trust
        known = [fused]
        if previous is not None:  # The prior also serves windows that stand alone.
            alone = model.measure(previous.at(window.t_ref))
            known.append(_planes(alone.data_term(model.formulation)))
        for planes in known:
            samples += _busiest(torch.cat([planes, coming], 1)[0].cpu())
        previous = window
    return samples


def _busiest(planes: Tensor) -> Iterator[Tensor]:
    height, width = planes.shape[1:]
    tall, wide = min(height, _SIDE), min(width, _SIDE)
    tops, lefts = (
        torch.linspace(0, length - side, round(length / side)).long().tolist()
        for length, side in ((height, tall), (width, wide))
    )
    crops = [planes[:, y : y + tall, x : x + wide] for y in tops for x in lefts]
    crops.sort(key=lambda crop: -float(unpack(crop[None])[1].abs().sum()))
    return (crop.clone() for crop in crops[:_CROPS])

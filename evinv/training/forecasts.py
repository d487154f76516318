"""Training samples from a recording: what video knew at a time, and the events that came next."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from random import Random

import torch
from torch import Tensor

from evinv.imaging.noise import NoiseFilter
from evinv.io import Recording
from evinv.motion import MotionEstimator
from evinv.pipelines.adapted import Adaptation, AdaptedReconstructor
from evinv.solvers import DataTerm
from evinv.training._recipes.problems import Recorder, as_term, pack
from evinv.video.reconstructor import VideoReconstructor
from evinv.video.windows import WindowRule

WINDOWS = 12  # In a stretch.
_WARM_UP = 2  # Windows before the first forecast.
_TRUSTED = 0.6  # The least confidence in the motion of a window that is to be foretold.
_SIDE, _CROPS = 64, 6  # Of each window, its busiest squares are kept.


def unpack(samples: Tensor) -> tuple[DataTerm, Tensor, Tensor]:
    """The data term of ``(B, 11, H, W)`` samples, and the next window's IWE and displacement."""
    known, iwe, displacement = samples.split((8, 1, 2), 1)
    return as_term("plain", known), iwe.contiguous(), displacement.contiguous()


def mirror(samples: Tensor, random: Random) -> Tensor:
    """The samples flipped at random along each axis. Planes after the eleventh are plain images."""
    for dim, along in ((3, [1, 4, 9]), (2, [2, 4, 10])):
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
    """``(11, H, W)`` samples for :func:`unpack`, in order of time, from one stretch."""
    recorder = Recorder()
    motion = MotionEstimator(time_varying=True)
    model = AdaptedReconstructor(adaptation, recorder, motion=motion).to(device)
    windows = [recording.read_count(*pair) for pair in itertools.pairwise(edges[_WARM_UP:])]
    # Just before its first event, so that none of a window is known when it is foretold.
    times = [float(events.t[0]) - 1e-7 for events in windows]
    past = recording.read_count(edges[0], edges[-2] + 1).to(device)
    VideoReconstructor(model, causal=True)(past, times, final=True)
    samples: list[Tensor] = []
    previous = None
    heard = torch.cat([pack(data) for data in recorder.terms]).split(1)
    for fused, events, time in zip(heard, windows, times, strict=True):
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
            known.append(pack(alone.data_term(model.formulation)))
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

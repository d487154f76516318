"""The video filter's training: streams go on from step to step, and gradients reach back a few."""

from __future__ import annotations

import contextlib
import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from random import Random
from typing import Any

import torch
from torch import Tensor, nn

from evinv._ops.resampling import resample
from evinv._tensors import squared_length
from evinv.errors import InputError
from evinv.imaging.grid import blur
from evinv.imaging.noise import NoiseFilter
from evinv.motion import MotionEstimator
from evinv.operators.gradient import centred_gradient
from evinv.pipelines.image import Reconstructor
from evinv.priors import Tikhonov
from evinv.runs.group import Group
from evinv.solvers import ConjugateGradient
from evinv.training._recipes.episodes import Episode
from evinv.training._recipes.loop import Trainer
from evinv.training._recipes.pool import Recipe, scenes
from evinv.training._recipes.takes import Take, draw_long_take, draw_take
from evinv.training.loss import level_loss, prior_loss
from evinv.video.data_term import data_term
from evinv.video.filter import VideoFilter, initial_state, seeded
from evinv.video.innovations import coarser
from evinv.video.rows import join, split
from evinv.video.smoother import look_back, smoothed
from evinv.video.state import CELL, Filtered, State, StepInput

logger = logging.getLogger(__name__)

UNROLLED = 5
_UNIT = 0.25  # A usual threshold, for which the losses are made.
_LEVEL, _FLOW, _FIRST_FLOW, _CONFIDENCE = 0.6, 0.6, 0.25, 0.2  # Weights in the loss.
_VALIDATION_CHUNKS, _SCENES_PER_LONG_ONE = 48, 5


class Streams:
    """A batch of episodes under way. One that ends gives its place to a new one."""

    def __init__(self, takes: Sequence[Take], count: int, device: torch.device | str) -> None:
        self.takes, self.device = takes, device
        self.rows: list[tuple[Episode, State | None] | None] = [None] * count
        self.model = Reconstructor(Tikhonov(0.01, ConjugateGradient(5e-3)), validate=False)
        self.noise = NoiseFilter(radius=0)

    def losses(self, video: VideoFilter, random: Random) -> dict[str, Tensor]:
        """Take all through their next steps."""
        rows = [
            row if row and row[0].spans else (Episode(self.takes, UNROLLED, random), None)
            for row in self.rows
        ]
        episodes, parts = [episode for episode, _ in rows], defaultdict(list)
        turns = list(zip(*(episode.spans[:UNROLLED] for episode in episodes), strict=True))
        inputs = [[e.step(span) for e, span in zip(episodes, turn, strict=True)] for turn in turns]
        state = join(
            [s or self._start(i, random) for (_, s), i in zip(rows, inputs[0], strict=True)]
        )
        state, steps, tried = state.to(self.device), [], []

        def cut_off(_: nn.Module, given: tuple[Any, ...]) -> tuple[Any, ...]:
            tried.append(given[-1])
            return tuple(each.detach() for each in given)

        with video.innovations.register_forward_pre_hook(cut_off):
            for turn, own in zip(turns, inputs, strict=True):
                step, pairs = join(own).to(self.device), list(zip(episodes, turn, strict=True))
                step = replace(step, events=self.noise(step.events))
                with _quick(state.flow):
                    done = video(self.model, state, step)
                state, travel = done.state, torch.cat([e.travel(span) for e, span in pairs])
                truth = torch.cat([e.truth(span.end) for e, span in pairs]).to(self.device)
                parts["level"].append(_LEVEL * level_loss(state.image.level * _UNIT, truth * _UNIT))
                for name, value in _flow_losses(done, step, tried[-1], travel.to(truth)).items():
                    parts[name].append(value)
                steps.append((step, done))
        for episode in episodes:
            del episode.spans[:UNROLLED]
        self.rows = list(zip(episodes, split(state.detach(), [1] * len(rows)), strict=True))
        means = {name: torch.stack(values).mean() for name, values in parts.items()}
        return means | {"frame": self._frame_loss(video, episodes, turns, steps, random)}

    def _start(self, step: StepInput, random: Random) -> State:
        """As a stream begins: with the flow of contrast maximisation, which at times is useless."""
        state = initial_state(self.model, step.events.size, step.length)
        if random.random() < 0.1:
            return state
        motion = MotionEstimator("auto" if random.random() < 0.3 else "global")
        step = replace(step, events=self.noise(step.events))
        return seeded(self.model.with_motion(motion), state, step)

    def _frame_loss(
        self,
        video: VideoFilter,
        episodes: list[Episode],
        turns: list[Any],
        steps: list[tuple[StepInput, Filtered]],
        random: Random,
    ) -> Tensor:
        """That of a smoothed frame within one of the steps, solved with a plain prior."""
        home, future = random.choice((0, 0, 0, 1, 1, 2)), None
        for _, later in steps[home + 1 :][: random.choice((0, 1, *[UNROLLED] * 6))][::-1]:
            future = look_back(later, future)
        (step, done), shares, truth = steps[home], [], []
        for episode, span in zip(episodes, turns[home], strict=True):
            mark = min(max(round(random.uniform(span.start, span.end)), span.start), span.end)
            shares.append((mark - span.start) / max(span.end - span.start, 1e-6))
            truth.append(episode.truth(mark))
        image = smoothed(self.model, step, done, future, step.events.t.new_tensor(shares))
        data = data_term(image, torch.full_like(step.length, _UNIT), self.model, video.config)
        solved = self.model.prior(data, image.level.detach() * _UNIT).log_brightness
        return prior_loss(solved, torch.cat(truth).to(solved) * _UNIT)


def _quick(like: Tensor) -> torch.autocast:
    """Half precision for the networks, where the hardware has it."""
    has_it = torch.cuda.is_bf16_supported() if like.is_cuda else _has_bfloat16()
    return torch.autocast(like.device.type, torch.bfloat16, has_it)


def _has_bfloat16() -> bool:
    return torch.cpu._is_avx512_bf16_supported()


@contextlib.contextmanager
def rough_resampling() -> Iterator[None]:
    """Gradients go back through the flow as the image came. The exact way takes a third longer."""

    def rule(
        wanted: Sequence[bool], upstream: Tensor, field: Tensor, displacement: Tensor, linear: int
    ) -> tuple[Tensor, Tensor | None]:
        back = resample(upstream, -displacement, linear)
        if not wanted[1] or linear:  # The information matrix is smooth, and has little to say.
            return back, None
        moved = resample(field, displacement, linear).flatten(0, 1).unsqueeze(1)
        slopes = centred_gradient(moved).unflatten(0, field.shape[:2])
        return back, -(slopes * upstream.unsqueeze(2)).sum(1)

    exact, resample.rule = resample.rule, rule
    try:
        yield
    finally:
        resample.rule = exact


def _flow_losses(
    done: Filtered, step: StepInput, first: Tensor, travel: Tensor
) -> dict[str, Tensor]:
    """Errors count where events fire, and less where the travel is long."""
    weight = blur(done.activity, 1.0).clamp(max=0.3) + 0.06
    weight = weight / weight.mean((1, 2, 3), keepdim=True)
    size = squared_length(travel)
    errors = [
        squared_length(flow - travel)
        for flow in (done.state.flow * step.length, coarser(first, CELL))
    ]
    final, early = (
        (weight * (1 - step.given) * (error / (1 + size / 16) + 0.03**2) ** 0.35).mean()
        for error in errors
    )
    explained = (size - errors[0].detach()).relu() / (size + 0.01)
    doubt = (weight * (done.confidence - explained).square()).mean()
    return {"flow": _FLOW * final, "first": _FIRST_FLOW * early, "sure": _CONFIDENCE * doubt}


def _takes(recipe: Recipe, folder: Path, group: Group, held: bool) -> list[Take]:
    fewer = replace(recipe, scenes=-(-recipe.scenes // _SCENES_PER_LONG_ONE), seed=recipe.seed + 1)
    usual = list(scenes(draw_take, recipe, folder, group, held))
    return usual + list(scenes(draw_long_take, fewer, folder / "long", group, held))


def train_filter(
    recipe: Recipe, folder: Path, device: torch.device | str = "cpu", group: Group | None = None
) -> None:
    """Train the networks of a :class:`VideoFilter`, or resume. It ends in ``weights.pt``."""
    if max(recipe.size) > 256:
        raise InputError(f"the filter trains on sensors of up to 256x256, not {recipe.size}")
    takes, held_out = (_takes(recipe, folder, group or Group(), held) for held in (False, True))
    torch.manual_seed(recipe.seed)
    video, judged = (VideoFilter(weights=recipe.start).to(device) for _ in range(2))
    video.requires_grad_()
    streams = Streams(takes, recipe.batch_size, device)

    def loss(_: int, random: Random) -> Tensor:
        return torch.stack(list(streams.losses(video, random).values())).sum()

    def validate(networks: Any) -> float:
        judged.networks, own, random = networks, Streams(held_out, 4, device), Random(0)
        rows = [own.losses(judged, random) for _ in range(_VALIDATION_CHUNKS)]
        means = {name: float(sum(row[name] for row in rows)) / len(rows) for name in rows[0]}
        logger.info(" ".join(f"{name} {value:.4f}" for name, value in means.items()))
        return sum(means.values())

    trainer = Trainer(
        video.networks, loss, folder, recipe.seed, recipe.rate(0.005), group, validate
    )
    with rough_resampling():
        trainer.run(recipe.steps, save_every=500)

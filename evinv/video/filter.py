"""One step of the video filter. It has fixed shapes, and the host decides nothing in it."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from evinv._ops.scaling import enlarge
from evinv._tensors import full_precision, kept_grid, squared_length
from evinv.imaging.equations import mean_gradient, observe
from evinv.imaging.grid import blur, sample, splat, upsample
from evinv.imaging.thresholds import brightness_steps
from evinv.operators.gradient import centred_gradient
from evinv.pipelines.image import Reconstructor, Window
from evinv.priors.unet import SHIPPED
from evinv.video.camera_flow import fit_camera
from evinv.video.config import FilterConfig
from evinv.video.innovations import SHIFTS, Innovations, coarser
from evinv.video.network import MEMORY, FilterNetworks
from evinv.video.predict import event_sum, predict
from evinv.video.state import (
    CELL,
    Estimate,
    Filtered,
    Gains,
    GradientInformation,
    State,
    StepInput,
    Transition,
)
from evinv.video.update import update

__all__ = ["VideoFilter"]


class VideoFilter(nn.Module):
    """Tracks the flow, predicts the image and updates it, for a batch of streams.

    Args:
        config: The numbers that are set by hand.
        weights: A file from ``python -m evinv.training filter``, or None for untrained networks.
            Trained ones are frozen until you call ``requires_grad_()``.
    """

    def __init__(
        self,
        config: FilterConfig | None = None,
        weights: str | os.PathLike[str] | None = SHIPPED / "filter.pt",
    ) -> None:
        super().__init__()
        self.config, self.networks = config or FilterConfig(), FilterNetworks(weights)
        self.innovations = Innovations(self.config)
        # Or an endless stream would keep the graph of every step.
        self.requires_grad_(weights is None)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix and not any(key.startswith(prefix) for key in state):  # Up to evinv 0.6.
            state.update(self.state_dict(prefix=prefix))
        super()._load_from_state_dict(state, prefix, *rest)

    def forward(self, model: Reconstructor, state: State, step: StepInput) -> Filtered:
        """The state one step on. The ``model`` sets the stages, the scale and the colours."""
        events, scale, each = step.events, model.scale, model.per_colour
        with full_precision(state.flow):
            change, on_sensor = event_sum(model, events, step.threshold), step.on_sensor(scale)
        flow, memory, planes, confidence, activity = self._track(model, state, step, change)
        with full_precision(flow):
            displacement = displacement_of(flow, step)
            gains = Gains.of(each(enlarge(planes, CELL * scale, *change.shape[2:], False)))
            travel = each(upsample(displacement, scale)) + gains.drift
            transition = Transition(
                travel if scale == 1 else travel * scale,
                change,
                each(on_sensor),
                gains.noise,
                gains.kept,
                gains.kept_back,
                gains.follows,
                gains.robustness,
                gains.backward,
                gains.turn,
            )
            end = events.window()[1]
            measured = model.measure(Window(events, displacement, None, end, end), step.threshold)
            weight = gains.weight * each(on_sensor * (1 - step.blind))
            slow = model.formulation.slow
            equations = observe(measured.iwe, measured.displacement, weight, slow, scale)
            observed = GradientInformation(*equations.split((3, 2), 1))
            image = update(predict(state.image, transition), observed, gains, self.config, scale)
        after = State(image, flow, memory)
        return Filtered(state.image, transition, observed, after, confidence, activity)

    def _track(
        self, model: Reconstructor, state: State, step: StepInput, change: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The flow, the memory, the planes of the gains, the confidence and the activity."""
        events, config, gradient = step.events, self.config, state.image.gradient
        with full_precision(change):
            flow, memory = _advected(state, step)
            values = brightness_steps(events, step.threshold)
            activity = splat(events.x, events.y, values * events.p, events.size)
            activity = coarser(activity, CELL)
            # Scaled so that it is the difference between the late and the early events.
            values = torch.stack([values, values * (6 * events.t - 3).to(values.dtype)], 1)
            mean = mean_gradient(gradient.planes(), config.level_information) * model.scale
            known = _on_sensor(model, torch.cat([mean, state.image.level, change], 1))
            on_sensor = step.on_sensor()
            template = torch.cat([known[:, :3] * on_sensor, on_sensor], 1)
            integrated = known[:, 2:3] + known[:, 3:]
            context = _context(coarser(_on_sensor(model, gradient.matrix), CELL), activity, step)

        def seen(flow: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            with full_precision(flow):
                displacement = displacement_of(flow, step)
                warped = model.warp(events, displacement, events.window()[1], None)
                shifts, information, found = self.innovations(
                    warped, values, template, integrated, displacement
                )
                shifts = torch.cat([shifts, (blur(flow, config.far) - flow)[:, None]], 1)
                return shifts, information, found, torch.cat([context, _described(flow, shifts)], 1)

        shifts, information, found, around = seen(flow)
        weights, features = self.networks.flow(found, around, memory)
        flow, fit = _corrected(flow, shifts, information, weights, step, config)
        shifts, information, found, around = seen(flow)
        around = torch.cat([around, fit], 1)
        weights, gains, confidence, memory = self.networks.gains(found, around, memory, features)
        flow, _ = _corrected(flow, shifts, information, weights, step, config)
        with full_precision(flow):
            gains, drift, ahead = gains.split((gains.shape[1] - 3, 2, 1), 1)
            travel = flow * step.length
            along = travel * (ahead * (squared_length(travel) + 1).rsqrt())
            planes = [gains, drift * step.length.clamp(max=1) + along, _turn(travel, config)]
        return flow, memory, torch.cat(planes, 1), confidence, activity


def initial_state(
    model: Reconstructor, size: tuple[int, int], like: Tensor, batch: int = 1
) -> State:
    """Of streams that have had no event."""
    zero, cells = like.new_zeros(()), [-(-side // CELL) for side in size]
    planes = zero.expand(batch * model.channels, 6, *(side * model.scale for side in size))
    matrix, vector, level = planes.split((3, 2, 1), 1)
    image = Estimate(GradientInformation(matrix, vector), level)
    return State(image, zero.expand(batch, 2, *cells), zero.expand(batch, MEMORY, *cells))


def seeded(model: Reconstructor, state: State, step: StepInput) -> State:
    """With the flow that the model's motion finds in a first step, from which tracking begins."""
    found = model.window(step.events, model.motion(step.events), validate=False)
    # A burst of noise can pass for a sweep across the view, from which tracking returns slowly.
    believed = (4 * found.confidence).clamp(max=1).view(-1, 1, 1, 1)
    return replace(state, flow=coarser(found.flow, CELL) * (believed / step.length))


def _on_sensor(model: Reconstructor, planes: Tensor) -> Tensor:
    """In grey, and on the sensor's grid."""
    grey = planes.unflatten(0, (-1, model.channels)).mean(1) if model.bayer else planes
    return coarser(grey, model.scale)


def displacement_of(flow: Tensor, step: StepInput) -> Tensor:
    """``(B, 2, H, W)`` over the step: as it is given, or by the state's ``flow``."""
    tracked = enlarge(flow * step.length, CELL, *step.events.size, False)
    if step.displacement is None:
        return tracked
    return torch.lerp(tracked, step.displacement, step.given)


def _advected(state: State, step: StepInput) -> tuple[Tensor, Tensor]:
    """The predicted flow and memory. They go with the scene, and events fire with its travel."""
    flow = state.flow * step.growth
    if step.displacement is not None:
        flow = torch.lerp(flow, coarser(step.displacement, CELL) / step.length, step.given)
    x, y = (kept_grid(flow, *flow.shape[2:]) - flow * (step.length / CELL)).flatten(2).unbind(1)
    moved = sample(torch.cat([flow, state.memory], 1), x, y).unflatten(2, flow.shape[2:])
    return torch.lerp(moved[:, :2], flow, step.given), moved[:, 2:]


def _context(matrix: Tensor, activity: Tensor, step: StepInput) -> Tensor:
    xx, xy, yy = matrix.split(1, 1)
    total = xx + yy + 1
    numbers = torch.cat([step.length, step.growth, step.slowing], 1).log().div(2).tanh()
    numbers = torch.cat([numbers, step.blind, step.given], 1).expand(-1, -1, *total.shape[2:])
    own = [(xx - yy) / total, 2 * xy / total, total.log() / 2, (4 * activity.abs() + 1).log()]
    return torch.cat([*own, numbers], 1)


def _described(flow: Tensor, shifts: Tensor) -> Tensor:
    """The flow, and how far it is from its surroundings', compressed."""
    both = torch.cat([flow / 3, shifts[:, -1]], 1)
    return both * (both.square() + 1) ** -0.25


def _corrected(
    flow: Tensor,
    shifts: Tensor,
    information: Tensor,
    weights: Tensor,
    step: StepInput,
    config: FilterConfig,
) -> tuple[Tensor, Tensor]:
    """By the weighted shifts, and then towards the camera's flow. Also how well that fits."""
    shares, gain, free, votes, rigid = weights.split((SHIFTS + 1, 1, 2, 1, 1), 1)
    with full_precision(flow):
        change = (shifts * shares.unsqueeze(2)).sum(1) / 2 + flow * (gain.tanh() / 2) + free
        local = flow + change * (1 - step.given)
        fitted, fit = fit_camera(local, information * (4 * votes).sigmoid(), config.camera_ridge)
        return torch.lerp(local, fitted, (4 * rigid).sigmoid() * (1 - step.given)), fit


def _turn(travel: Tensor, config: FilterConfig) -> Tensor:
    """Half the curl. Over a wide region, since the edge of a layer shears and does not turn."""
    slopes = centred_gradient(travel.flatten(0, 1).unsqueeze(1)).view(-1, 4, *travel.shape[2:])
    return blur(slopes[:, 2:3] - slopes[:, 1:2], config.far) / (2 * CELL)

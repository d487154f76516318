"""One window of events in, one image out."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from evinv._containers import TensorContainer
from evinv._tensors import (
    at_least_float32,
    check_choice,
    check_finite,
    check_shape,
    full_precision,
    hold,
    magnitude,
)
from evinv.errors import InputError
from evinv.events import Events
from evinv.frames import CameraFrame, FrameEvidence, Response
from evinv.imaging.colour import bayer_weights, split_colours, white_balance
from evinv.imaging.display import ToneMap, tone_levels
from evinv.imaging.grid import blur, upsample
from evinv.imaging.thresholds import balanced_thresholds, polarity_counts
from evinv.imaging.warp import Warp
from evinv.motion import Motion, MotionEstimator
from evinv.pipelines.diagnosis import check_positive, diagnose
from evinv.pipelines.formulation import Formulation, find_preset
from evinv.pipelines.measurement import Measurement, iwe_stage, measure
from evinv.pipelines.with_frames import trusted_slopes, window_evidence
from evinv.priors import Prior
from evinv.settings import BAYER_PATTERNS, LAYOUTS, MAX_SCALE
from evinv.solvers import DataTerm, Differences, LinearSolve

__all__ = ["Reconstruction", "Reconstructor", "Window"]


@dataclass(frozen=True)
class Reconstruction(TensorContainer):
    """A batch of images with what they were made from.

    Attributes:
        image: ``(B, C, H, W)`` in [0, 1].
        log_brightness: Like ``image``, known up to a constant. With frames, both are in their
            units and colours, and this is the logarithm before clipping.
        niwe: The normalised image of warped events.
        flow: ``(B, 2, H, W)`` on the sensor's grid, in pixels per second.
        confidence: ``(B,)`` from 0 to 1: how far the motion can be trusted. 1 for given flow.
        solve, iterates, costs: As in :class:`evinv.priors.Solution`; in colour, with three rows
            per packet.
        certainty: ``(B, 1, H, W)`` from 0 to 1: the share of each pixel's gradient that the events
            measured. One window sees along its flow only, so it gives 0.5 at most.
    """

    image: Tensor
    log_brightness: Tensor
    niwe: Tensor
    flow: Tensor
    confidence: Tensor
    solve: LinearSolve | None = None
    iterates: Tensor | None = None
    costs: Tensor | None = None
    certainty: Tensor | None = None


@dataclass(frozen=True)
class Window(TensorContainer):
    """A batch of events with its motion, checked and in one dtype."""

    events: Events
    flow: Tensor
    acceleration: Tensor | None
    t_ref: Tensor
    confidence: Tensor
    trust: Tensor | None = None

    def at(self, t_ref: Tensor) -> Window:
        """The same paths, described from other ``(B,)`` times."""
        if self.acceleration is None:
            return replace(self, t_ref=t_ref)
        later = (t_ref - self.t_ref).to(self.flow.dtype).reshape(-1, 1, 1, 1)
        return replace(self, flow=torch.addcmul(self.flow, later, self.acceleration), t_ref=t_ref)

    def trust_map(self, scale: int) -> Tensor:
        """``(B, 1, H, W)`` on the output's grid: each region's trust, or else the confidence."""
        trust = self.confidence.reshape(-1, 1, 1, 1) if self.trust is None else self.trust
        return upsample(trust.to(self.flow.dtype).expand_as(self.flow[:, :1]), scale)


class Reconstructor(nn.Module):
    """Events to images, batched and differentiable. Estimated motion carries no gradient.

    Its submodules do the work, here and in video: ``motion``, ``warp``, ``iwe``, ``prior`` with its
    ``solver``, and ``tone_map``. Each may be hooked, replaced or subclassed.

    Args:
        prior: ``none``, ``tikhonov``, ``tv``, ``beltrami``, ``cnn``, or a prior module.
        weight: The weight of a prior given by name.
        preset: ``default``, ``paper``, or a :class:`Formulation`.
        scale: Super-resolution factor.
        bayer: The colour filter's pattern, such as ``RGGB``. Images are then RGB, white-balanced.
        motion: Used where no flow is given: a motion model's name, or a module that maps events
            to a ``Motion`` or to flow.
        threshold: The contrast threshold. One number is balanced between the polarities if the
            preset says so; a pair, ON then OFF, is used as it is. Gradients reach a tensor.
        layout: The operator's form: the matrix-free ``stencil``, or a sparse ``coo`` or ``csr``
            tensor. They give the same images.
        validate: Check values and warn. On a GPU, that waits for the device.
    """

    threshold: Tensor | float

    def __init__(
        self,
        prior: str | Prior = "tv",
        *,
        weight: Tensor | float | None = None,
        preset: str | Formulation = "default",
        scale: int = 1,
        bayer: str | None = None,
        motion: str | nn.Module = "auto",
        threshold: Tensor | float | tuple[float, float] | None = None,
        layout: str = "stencil",
        validate: bool = True,
    ) -> None:
        super().__init__()
        if not isinstance(scale, int) or not 1 <= scale <= MAX_SCALE:
            raise InputError(f"scale must be a whole number from 1 to {MAX_SCALE}, not {scale}")
        self.formulation = find_preset(preset)
        self.prior = self.formulation.prior(prior, weight)
        self.scale, self.validate = scale, validate
        self.bayer = bayer and check_choice("bayer", bayer, BAYER_PATTERNS)
        self.channels = 3 if bayer else 1
        self.layout = check_choice("layout", layout, LAYOUTS)
        if isinstance(motion, str):
            motion = MotionEstimator(motion, adaptive=None if validate else False)
        self.motion = motion
        threshold = self.formulation.threshold if threshold is None else threshold
        if not isinstance(threshold, Tensor):
            values = threshold if isinstance(threshold, tuple | list) else (threshold,)
            if not all(0 < value < torch.inf for value in values):
                raise InputError(f"the contrast threshold must be positive, not {threshold}")
        if isinstance(threshold, tuple | list):
            threshold = torch.tensor(threshold)
        hold(self, "threshold", threshold)
        self._add_stages()

    def _add_stages(self) -> None:
        self.warp: nn.Module = Warp()
        self.iwe: nn.Module = iwe_stage(self.formulation, self.scale, bool(self.bayer))
        self.tone_map: nn.Module = ToneMap(self.formulation.exponentiate)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "warp" not in self._modules:  # Saved whole by evinv 0.6 or earlier.
            self._add_stages()

    def forward(
        self,
        events: Events,
        flow: Tensor | Motion | None = None,
        t_ref: Tensor | float | None = None,
        *,
        flow_kind: str = "velocity",
        threshold: Tensor | None = None,
        history: bool = False,
        frames: Sequence[CameraFrame] | None = None,
        response: Response | None = None,
    ) -> Reconstruction:
        """Reconstruct each packet.

        Args:
            events: One packet or a batch.
            flow: ``(B, 2, H, W)`` or a ``Motion``. If omitted, it is estimated.
            t_ref: The images' times; by default the middle of each window.
            flow_kind: ``velocity`` (pixels per second) or ``displacement`` (over the window).
            threshold: ON and OFF thresholds for this call, ``(2,)`` or ``(B, 2)``.
            history: Also return the iterates and their costs.
            frames, response: The camera's own frames, whose exposures the events span, as for
                :func:`evinv.frames.frame_evidence`. ``t_ref`` stays on the events' clock.
        """
        window = self.window(events, flow, t_ref, flow_kind)
        return self.solve(window, threshold, history, self._evidence(window, frames, response))

    def solve(
        self,
        window: Window,
        threshold: Tensor | None = None,
        history: bool = False,
        evidence: FrameEvidence | None = None,
    ) -> Reconstruction:
        """The second half of :meth:`forward`, after :meth:`window`."""
        counts = None
        if threshold is None:
            counts = polarity_counts(window.events)
            threshold = self.thresholds(*counts)
        measurement = self.measure(window, threshold)
        if self.validate:
            diagnose(window.events, window.flow, window.t_ref, counts)
        framed = None
        if evidence is not None:
            framed = (
                evidence.scaled(self.scale),
                trusted_slopes(measurement, window.trust_map(self.scale), self.formulation.slow),
            )
        return self._solve(
            measurement, window.flow, window.confidence, history, window.trust, framed
        )

    def from_iwe(self, iwe: Tensor, displacement: Tensor, history: bool = False) -> Reconstruction:
        """Reconstruct from signed event counts that are warped already.

        Args:
            iwe: ``(B, 1, H, W)``.
            displacement: ``(B, 2, H, W)`` in pixels over the window; also the result's ``flow``.
        """
        check_shape("iwe", iwe, "B", 1, "H", "W")
        check_shape("flow", displacement, len(iwe), 2, *iwe.shape[2:])
        if self.bayer:
            raise InputError("an IWE has its colours mixed: colour needs the events")
        self.formulation.warn_if_set(("lag", "time_in_view"), "an IWE is warped already")
        if self.validate:
            check_finite("iwe", iwe)
            check_finite("flow", displacement)
        iwe = at_least_float32(iwe)
        displacement = displacement.to(iwe.dtype)
        with full_precision(iwe):
            on, off = iwe.clamp(min=0), (-iwe).clamp(min=0)
            threshold = self.thresholds(on.sum((1, 2, 3)), off.sum((1, 2, 3)))
            on_step, off_step = threshold[:, :, None, None].split(1, 1)
            steps = upsample(blur(on * on_step - off * off_step, self.formulation.blur), self.scale)
            travel = upsample(displacement, self.scale) * self.scale
        measurement = Measurement(steps, travel, self.scale)
        return self._solve(measurement, displacement, iwe.new_ones(len(iwe)), history)

    def data_term(
        self,
        events: Events,
        flow: Tensor | Motion | None = None,
        t_ref: Tensor | float | None = None,
        *,
        frames: Sequence[CameraFrame] | None = None,
        response: Response | None = None,
    ) -> DataTerm:
        """The quadratic cost that :meth:`forward` hands to the prior."""
        window = self.window(events, flow, t_ref)
        measurement, evidence = self.measure(window), self._evidence(window, frames, response)
        with full_precision(measurement.iwe):
            if evidence is not None:
                slopes = trusted_slopes(
                    measurement, window.trust_map(self.scale), self.formulation.slow
                )
                return evidence.scaled(self.scale).data_term(slopes, self.scale, self.differences)
            return measurement.data_term(self.formulation, self.layout)

    def with_motion(self, motion: nn.Module) -> Reconstructor:
        """A twin that shares this one's prior and parameters, and has another source of motion."""
        twin = copy.copy(self)
        twin._modules = {**self._modules, "motion": motion}
        return twin

    def thresholds(self, on_count: Tensor, off_count: Tensor) -> Tensor:
        """ON and OFF thresholds ``(B, 2)`` for stretches with these ``(B,)`` numbers of events."""
        given = self.threshold
        if isinstance(given, Tensor):
            if given.shape not in ((), (1,), (2,)):
                raise InputError(f"threshold must hold 1 or 2 values, not {tuple(given.shape)}")
            given = magnitude(given.to(on_count))
        if self.formulation.balance and (not isinstance(given, Tensor) or given.numel() == 1):
            return balanced_thresholds(on_count, off_count, given)
        return on_count.new_ones(len(on_count), 2) * given

    def window(
        self,
        events: Events,
        flow: Tensor | Motion | None = None,
        t_ref: Tensor | float | None = None,
        flow_kind: str = "velocity",
        *,
        validate: bool = True,
    ) -> Window:
        """Pair events with their motion, which is estimated unless it is given."""
        if not isinstance(events, Events):
            raise InputError(f"events must be evinv.Events, not {type(events).__name__}")
        if min(events.size) < 3:
            raise InputError(f"the sensor must have 3x3 pixels or more, not {events.size}")
        check_choice("flow_kind", flow_kind, ("velocity", "displacement"))
        events = events.batched()
        events = events.replace(span=torch.stack(events.window(), 1))  # Found once, not per stage.
        given = flow
        if given is None:
            given = self.motion(events) if t_ref is None else self.motion(events, t_ref)
        acceleration = confidence = trust = None
        stated_at = t_ref
        if isinstance(given, Motion):
            if flow_kind != "velocity":
                raise InputError("flow_kind describes a tensor of flow, and a Motion is a velocity")
            stated_at, t_ref = given.t_ref, given.t_ref if t_ref is None else t_ref
            flow, acceleration, confidence = given.flow, given.acceleration, given.confidence
            trust = given.trust
        else:
            flow = given.unsqueeze(0) if isinstance(given, Tensor) and given.ndim == 3 else given
        check_shape("flow", flow, events.batch_size, 2, *events.size)
        if flow.device != events.device:
            raise InputError(f"events are on {events.device}, but flow is on {flow.device}")
        if self.validate and validate:
            check_finite("flow", flow)
        dtype = torch.float64 if torch.float64 in (events.dtype, flow.dtype) else torch.float32
        events, flow = events if dtype == events.dtype else events.to(dtype), flow.to(dtype)
        acceleration = None if acceleration is None else acceleration.to(dtype)
        if flow_kind == "displacement":
            start, end = events.window()
            flow = flow / (end - start).clamp(min=1e-9).to(dtype).reshape(-1, 1, 1, 1)
        confidence = flow.new_ones(len(flow)) if confidence is None else confidence
        stated = events.reference_time(stated_at)
        window = Window(events, flow, acceleration, stated, confidence, trust)
        return window if t_ref is stated_at else window.at(events.reference_time(t_ref))

    def event_thresholds(self, window: Window, given: Tensor | None = None) -> Tensor:
        """``given``, or else the thresholds that the window's own events suggest."""
        return self.thresholds(*polarity_counts(window.events)) if given is None else given

    def measure(self, window: Window, threshold: Tensor | None = None) -> Measurement:
        """The IWE and the displacement that it is divided by, one row per packet and colour."""
        events, flow, acceleration = window.events, window.flow, window.acceleration
        t_ref, sensitive = window.t_ref, None
        with full_precision(flow):
            threshold = self.event_thresholds(window, threshold)
            if self.bayer:
                sensitive = bayer_weights(events.size, self.bayer, flow).repeat(len(flow), 1, 1)
                threshold = self.per_colour(threshold.expand(len(flow), 2))
                flow, t_ref = self.per_colour(flow), self.per_colour(t_ref)
                acceleration = None if acceleration is None else self.per_colour(acceleration)
                events = split_colours(events, self.bayer)
            return measure(
                events,
                flow,
                acceleration,
                t_ref,
                threshold,
                self.formulation,
                self.scale,
                sensitive,
                (self.warp, self.iwe),
            )

    def per_colour(self, rows: Tensor) -> Tensor:
        """One row per packet and colour, from one per packet."""
        return rows.repeat_interleave(3, 0) if self.bayer else rows

    def join_colours(self, rows: Tensor) -> Tensor:
        """Log brightness ``(B, C, H, W)`` from one row per packet and colour."""
        return white_balance(rows.reshape(-1, 3, *rows.shape[2:])) if self.bayer else rows

    def display(self, log_brightness: Tensor) -> Tensor:
        """The images in [0, 1], each through its own tone curve."""
        levels = tone_levels(log_brightness, self.prior.contrast, self.prior.curve)
        return self.tone_map(log_brightness, levels)

    def check_takes_frames(self) -> None:
        if self.bayer:
            raise InputError("with frames, colour comes from them: give RGB frames, and no bayer")
        self.formulation.warn_if_set(("exponentiate", "mean_pull"), "frames set the image's levels")

    @property
    def differences(self) -> Differences:
        """How a data term on the whole gradient is to take it."""
        return Differences(self.formulation.stencil, self.layout)

    def _evidence(
        self, window: Window, frames: Sequence[CameraFrame] | None, response: Response | None
    ) -> FrameEvidence | None:
        if frames is not None:
            self.check_takes_frames()
        return window_evidence(window.events, window.t_ref, frames, response, self.validate)

    def _solve(
        self,
        measurement: Measurement,
        flow: Tensor,
        confidence: Tensor,
        history: bool,
        trust: Tensor | None = None,
        framed: tuple[FrameEvidence, Tensor] | None = None,
    ) -> Reconstruction:
        """``framed`` holds the frames' evidence on the output's grid, and the window's slopes."""
        if self.validate:
            check_positive("the prior's weight", self.prior.weight)
            check_positive("the contrast threshold", self.threshold)
        if framed is None:
            with full_precision(flow):
                data = measurement.data_term(self.formulation, self.layout)
            solution, known = self.prior(data, history=history), data.certainty
        else:
            solution = framed[0].solve(self.prior, framed[1], self.scale, history, self.differences)
            known = None
        if framed is None:
            log_brightness = self.join_colours(solution.log_brightness)
            image = self.display(log_brightness)
        else:
            image, log_brightness = framed[0].picture(solution.log_brightness)
        known = measurement.certainty if known is None else known.detach()
        niwe, certainty = measurement.niwe, known[:: self.channels]
        if trust is not None:
            certainty = certainty * upsample(trust.to(certainty), self.scale)
        return Reconstruction(
            image,
            log_brightness,
            niwe.reshape(len(flow), -1, *niwe.shape[2:]),
            flow,
            confidence,
            solution.solve,
            solution.iterates,
            solution.costs,
            certainty,
        )

"""One window of events in, one image out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from evinv._tensors import (
    at_least_float32,
    check_choice,
    check_finite,
    check_shape,
    full_precision,
    hold,
)
from evinv.display import tone_map
from evinv.errors import InputError
from evinv.events import Events
from evinv.iwe import balanced_thresholds, blur, polarity_counts, upsample
from evinv.pipelines.diagnosis import diagnose
from evinv.pipelines.formulation import Formulation, find_preset
from evinv.pipelines.measurement import Measurement, measure
from evinv.priors import Prior
from evinv.settings import MAX_SCALE
from evinv.solvers import DataTerm, LinearSolve

if TYPE_CHECKING:
    from evinv.motion import Motion

__all__ = ["Reconstruction", "Reconstructor"]


@dataclass(frozen=True)
class Reconstruction:
    """A batch of images with what they were made from.

    Attributes:
        image: ``(B, C, H, W)`` in [0, 1].
        log_brightness: Like ``image``, known up to a constant.
        niwe: The normalised image of warped events.
        flow: ``(B, 2, H, W)`` on the sensor's grid, in pixels per second.
        confidence: ``(B,)`` from 0 to 1: how far the motion can be trusted. 1 for given flow.
        solve, iterates, costs: As in :class:`evinv.priors.Solution`.
    """

    image: Tensor
    log_brightness: Tensor
    niwe: Tensor
    flow: Tensor
    confidence: Tensor
    solve: LinearSolve | None = None
    iterates: Tensor | None = None
    costs: Tensor | None = None


@dataclass(frozen=True)
class Window:
    """A batch of events with its motion, checked and in one dtype."""

    events: Events
    flow: Tensor
    acceleration: Tensor | None
    t_ref: Tensor
    confidence: Tensor


class Reconstructor(nn.Module):
    """Events to images, differentiable throughout.

    Args:
        prior: ``none``, ``tikhonov``, ``tv``, ``beltrami``, ``cnn``, or a prior module.
        weight: The weight of a prior given by name.
        preset: ``default``, ``paper``, or a :class:`Formulation`.
        scale: Super-resolution factor.
        motion: Used where no flow is given: a motion model's name, or a module that maps events
            to a ``Motion`` or to flow.
        threshold: The contrast threshold. One number is balanced between the polarities if the
            preset says so; a pair, ON then OFF, is used as it is. Gradients reach a tensor.
        layout: The operator's form: ``stencil``, ``csr`` or ``coo``.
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
        self.layout = check_choice("layout", layout, ("stencil", "csr", "coo"))
        if isinstance(motion, str):
            from evinv.motion import MotionEstimator

            motion = MotionEstimator(motion)
        self.motion = motion
        threshold = self.formulation.threshold if threshold is None else threshold
        if not isinstance(threshold, Tensor):
            values = threshold if isinstance(threshold, tuple | list) else (threshold,)
            if not all(0 < value < torch.inf for value in values):
                raise InputError(f"the contrast threshold must be positive, not {threshold}")
        if isinstance(threshold, tuple | list):
            threshold = torch.tensor(threshold)
        hold(self, "threshold", threshold)

    def forward(
        self,
        events: Events,
        flow: Tensor | Motion | None = None,
        t_ref: Tensor | float | None = None,
        *,
        flow_kind: str = "velocity",
        threshold: Tensor | None = None,
        history: bool = False,
    ) -> Reconstruction:
        """Reconstruct each packet.

        Args:
            events: One packet or a batch.
            flow: ``(B, 2, H, W)`` or a ``Motion``. If omitted, it is estimated.
            t_ref: The images' times; by default the middle of each window.
            flow_kind: ``velocity`` (pixels per second) or ``displacement`` (over the window).
            threshold: ON and OFF thresholds for this call, ``(2,)`` or ``(B, 2)``.
            history: Also return the iterates and their costs.
        """
        window = self.window(events, flow, t_ref, flow_kind)
        return self._solve(self.measure(window, threshold), window.flow, window.confidence, history)

    def from_iwe(self, iwe: Tensor, displacement: Tensor, history: bool = False) -> Reconstruction:
        """Reconstruct from signed event counts that are warped already.

        Args:
            iwe: ``(B, 1, H, W)``.
            displacement: ``(B, 2, H, W)`` in pixels over the window; also the result's ``flow``.
        """
        check_shape("iwe", iwe, "B", 1, "H", "W")
        check_shape("flow", displacement, len(iwe), 2, *iwe.shape[2:])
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
    ) -> DataTerm:
        """The quadratic cost that :meth:`forward` hands to the prior."""
        measurement = self.measure(self.window(events, flow, t_ref))
        with full_precision(measurement.iwe):
            return measurement.data_term(self.formulation, self.layout)

    def thresholds(self, on_count: Tensor, off_count: Tensor) -> Tensor:
        """ON and OFF thresholds ``(B, 2)`` for stretches with these ``(B,)`` numbers of events."""
        given = self.threshold
        if isinstance(given, Tensor):
            if given.shape not in ((), (1,), (2,)):
                raise InputError(f"threshold must hold 1 or 2 values, not {tuple(given.shape)}")
            given = given.to(on_count)
        if self.formulation.balance and (not isinstance(given, Tensor) or given.numel() == 1):
            return balanced_thresholds(on_count, off_count, given)
        return on_count.new_ones(len(on_count), 2) * given

    def window(
        self,
        events: Events,
        flow: Tensor | Motion | None = None,
        t_ref: Tensor | float | None = None,
        flow_kind: str = "velocity",
    ) -> Window:
        """Pair events with their motion, which is estimated unless it is given."""
        if not isinstance(events, Events):
            raise InputError(f"events must be evinv.Events, not {type(events).__name__}")
        if min(events.size) < 3:
            raise InputError(f"the sensor must have 3x3 pixels or more, not {events.size}")
        check_choice("flow_kind", flow_kind, ("velocity", "displacement"))
        events = events.batched()
        if flow is None:
            flow = self.motion(events) if t_ref is None else self.motion(events, t_ref)
        acceleration = confidence = None
        if isinstance(flow, Tensor):
            flow = flow.unsqueeze(0) if flow.ndim == 3 else flow
        elif hasattr(flow, "acceleration"):
            t_ref = flow.t_ref if t_ref is None else t_ref
            shift = events.reference_time(t_ref) - events.reference_time(flow.t_ref)
            flow, acceleration, confidence = flow.flow, flow.acceleration, flow.confidence
            if acceleration is not None:
                flow = flow + acceleration * shift.to(flow.dtype).reshape(-1, 1, 1, 1)
        check_shape("flow", flow, events.batch_size, 2, *events.size)
        if flow.device != events.device:
            raise InputError(f"events are on {events.device}, but flow is on {flow.device}")
        if self.validate:
            check_finite("flow", flow)
        dtype = torch.promote_types(events.dtype, flow.dtype)
        events, flow = events if dtype == events.dtype else events.to(dtype), flow.to(dtype)
        if flow_kind == "displacement":
            start, end = events.window()
            flow = flow / (end - start).clamp(min=1e-9).to(dtype).reshape(-1, 1, 1, 1)
        confidence = flow.new_ones(len(flow)) if confidence is None else confidence
        return Window(events, flow, acceleration, events.reference_time(t_ref), confidence)

    def measure(self, window: Window, threshold: Tensor | None = None) -> Measurement:
        """The IWE and the displacement that it is to be divided by."""
        with full_precision(window.flow):
            if threshold is None:
                threshold = self.thresholds(*polarity_counts(window.events))
            measurement = measure(
                window.events,
                window.flow,
                window.acceleration,
                window.t_ref,
                threshold,
                self.formulation,
                self.scale,
            )
        if self.validate:
            diagnose(window.events, measurement.displacement, window.t_ref)
        return measurement

    def _solve(
        self, measurement: Measurement, flow: Tensor, confidence: Tensor, history: bool
    ) -> Reconstruction:
        with full_precision(flow):
            data = measurement.data_term(self.formulation, self.layout)
        solution = self.prior(data, history=history)
        image = tone_map(solution.log_brightness, exponentiate=self.formulation.exponentiate)
        return Reconstruction(
            image, niwe=measurement.niwe, flow=flow, confidence=confidence, **vars(solution)
        )

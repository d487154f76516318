"""What every source of motion returns."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from evinv._containers import TensorContainer
from evinv.events import Events
from evinv.motion.models import GLOBAL_MODELS
from evinv.motion.packet import Packet
from evinv.motion.tiles import TileGrid

MODELS = (*GLOBAL_MODELS, "dense")


@dataclass(frozen=True)
class Motion(TensorContainer):
    """The image motion of each packet in a batch.

    An event at ``x``, ``dt`` after ``t_ref``, was at ``x - dt flow(x) - dt^2 / 2 acceleration(x)``.

    Attributes:
        flow: ``(B, 2, H, W)``, x then y, in pixels per second at ``t_ref``.
        confidence: ``(B,)`` in [0, 1]. Low for noise, for a stall, and for motion that the flow
            does not describe.
        t_ref: ``(B,)``, float64 seconds on the recording's clock.
        acceleration: ``(B, 2, H, W)`` in pixels per second squared, or None for steady motion.
        angular_velocity: ``(B, 3)`` in rad/s about the camera's x (right), y (down) and z
            (forward): the rotation that is closest to the flow. None without a calibration,
            unless rotation was asked for.
        model_index: ``(B,)`` positions in :data:`MODELS`, if the flow came from one of them.
        trust: ``(B, 1, H, W)``: the confidence of each region, where the source can tell.
    """

    flow: Tensor
    confidence: Tensor
    t_ref: Tensor
    acceleration: Tensor | None = None
    angular_velocity: Tensor | None = None
    model_index: Tensor | None = None
    trust: Tensor | None = None

    @property
    def models(self) -> list[str]:
        """The name of each packet's model. Reading it waits for the device."""
        if self.model_index is None:
            return ["external"] * len(self.flow)
        return [MODELS[index] for index in self.model_index.tolist()]


@dataclass(frozen=True)
class Paths:
    """A fitted motion in the estimators' own terms."""

    grid: TileGrid
    nodes: Tensor  # (B, order, 2, rows, columns): pixels per unit of each phase
    confidence: Tensor  # (B,)
    model: Tensor  # (B,) positions in MODELS
    trust: Tensor | None = None  # (B, 1, rows, columns)

    def to_motion(
        self,
        events: Events,
        packet: Packet,
        t_ref: Tensor | float | None,
        angles: Tensor | None = None,
    ) -> Motion:
        """In seconds and at every pixel, as new tensors, which a training step may save."""
        t_ref, dtype = events.reference_time(t_ref).detach(), events.dtype
        rates = packet.rates(t_ref).to(self.nodes.dtype).unsqueeze(3)

        def stated(coefficients: Tensor) -> Tensor:  # A matrix product could be rounded to TF32.
            return (rates * coefficients.flatten(2).unsqueeze(1)).sum(2).view_as(coefficients)

        fields = stated(self.nodes)
        flow, *acceleration = (self.grid.at_pixels(field).to(dtype) for field in fields.unbind(1))
        return Motion(
            flow=flow,
            confidence=self.confidence.to(dtype, copy=True),
            t_ref=t_ref,
            acceleration=acceleration[0] if acceleration else None,
            angular_velocity=None if angles is None else stated(angles)[:, 0].to(dtype),
            model_index=self.model.clone(),
            trust=None if self.trust is None else self.grid.at_pixels(self.trust).to(dtype),
        )

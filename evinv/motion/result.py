"""What every source of motion returns."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from evinv.motion.models import GLOBAL_MODELS

MODELS = (*GLOBAL_MODELS, "dense")


@dataclass(frozen=True)
class Motion:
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
    """

    flow: Tensor
    confidence: Tensor
    t_ref: Tensor
    acceleration: Tensor | None = None
    angular_velocity: Tensor | None = None
    model_index: Tensor | None = None

    @property
    def models(self) -> list[str]:
        """The name of each packet's model. Reading it waits for the device."""
        if self.model_index is None:
            return ["external"] * len(self.flow)
        return [MODELS[index] for index in self.model_index.tolist()]

    def at(self, t_ref: Tensor | float) -> Motion:
        """The same paths, described from another time. The angular velocity is not carried over."""
        moved = self.t_ref.new_zeros(self.t_ref.shape) + t_ref
        if self.acceleration is None:
            return replace(self, t_ref=moved)
        later = (moved - self.t_ref).to(self.flow.dtype).view(-1, 1, 1, 1)
        flow = self.flow + later * self.acceleration
        return replace(self, flow=flow, t_ref=moved, angular_velocity=None)

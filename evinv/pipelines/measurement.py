"""What one window of events says about the image, and the data term that follows from it."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor, nn

from evinv._tensors import check_shape, squared_length
from evinv.events import Events
from evinv.imaging.displacement import STILL, net_displacement, warp_time
from evinv.imaging.equations import slope_equations, travel_certainty
from evinv.imaging.iwe import (
    ImageOfWarpedEvents,
    blur_on_grid,
    normalize_iwe,
)
from evinv.imaging.warp import Warp
from evinv.operators import DirectionalDerivative, LinearOperator
from evinv.operators.directional import flow_direction
from evinv.pipelines.formulation import Formulation
from evinv.solvers import DataTerm, GradientData, LeastSquares


@dataclass(frozen=True)
class Measurement:
    """The equations ``iwe = -displacement . grad(l)``, in pixels of the output.

    Attributes:
        iwe: ``(B, 1, H, W)``, in units of log brightness.
        displacement: ``(B, 2, H, W)``: how far the scene moved while it was watched.
    """

    iwe: Tensor
    displacement: Tensor
    scale: int = 1

    @property
    def niwe(self) -> Tensor:
        return normalize_iwe(self.iwe, self.displacement)

    @property
    def certainty(self) -> Tensor:
        """``(B, 1, H, W)``: as for a belief, which knows half of the gradient after much travel."""
        return travel_certainty(self.displacement.detach(), 0.0, self.scale)

    def data_term(self, formulation: Formulation, layout: str = "stencil") -> DataTerm:
        """``1/2 w (niwe - D l)^2`` with the formulation's weights and pull."""
        slow = (formulation.slow * self.scale) ** 2 + STILL**2
        data: DataTerm
        if formulation.stencil == "centred" and layout == "stencil":
            information, evidence = slope_equations(self.iwe, self.displacement, slow)
            data = GradientData(information, evidence, scale=self.scale)
        else:
            stencil = DirectionalDerivative(self.displacement, formulation.stencil)
            operator: LinearOperator = stencil if layout == "stencil" else stencil.sparse(layout)
            direction = flow_direction(self.displacement.detach())
            squared = squared_length(self.displacement)
            weight, centred = squared / (squared + slow), formulation.stencil != "two_point"
            data = LeastSquares(operator, self.niwe, weight, direction, self.scale, centred)
        data.certainty = travel_certainty(self.displacement, STILL**2, self.scale)
        return data.pulled(formulation.mean_pull / self.scale**2)


def iwe_stage(formulation: Formulation, scale: int = 1, bayer: bool = False) -> ImageOfWarpedEvents:
    return ImageOfWarpedEvents(_sigma(formulation, scale, bayer), scale)


def _sigma(formulation: Formulation, scale: int, bayer: bool) -> float:
    return blur_on_grid(formulation.blur, 2 * scale if bayer else scale)


def measure(
    events: Events,
    flow: Tensor,
    acceleration: Tensor | None,
    t_ref: Tensor,
    threshold: Tensor | float,
    formulation: Formulation,
    scale: int = 1,
    sensitive: Tensor | None = None,
    stages: tuple[nn.Module, nn.Module] | None = None,
) -> Measurement:
    """Warp a batch of events to ``t_ref``, and sum them.

    Args:
        sensitive: The weights of the pixels behind a colour filter, ``(B, H, W)``.
        stages: The modules that warp and that sum; by default the formulation's.
    """
    bayer = sensitive is not None
    warp, accumulate = stages or (Warp(), iwe_stage(formulation, scale, bayer))
    warped = warp(events, flow, warp_time(events, flow, t_ref, formulation.lag), acceleration)
    iwe = accumulate(warped, None, threshold=threshold)
    displacement = net_displacement(
        events,
        flow,
        acceleration,
        t_ref,
        in_view=formulation.time_in_view,
        sigma=_sigma(formulation, scale, bayer),
        scale=scale,
        sensitive=sensitive,
    )
    check_shape("the IWE", iwe, displacement.shape[0], 1, *displacement.shape[2:])
    return Measurement(iwe.to(displacement.dtype), displacement, scale)

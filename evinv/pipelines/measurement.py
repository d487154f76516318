"""What one window of events says about the image, and the data term that follows from it."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from evinv._tensors import pixel_grid, squared_length
from evinv.events import Events
from evinv.imaging.equations import slope_equations, travel_certainty
from evinv.imaging.grid import blur, splat, to_fine_grid, upsample
from evinv.imaging.iwe import STILL, image_of_warped_events, normalize_iwe
from evinv.imaging.warp import time_in_view
from evinv.operators import DirectionalDerivative, LinearOperator
from evinv.operators.directional import flow_direction
from evinv.pipelines.formulation import Formulation
from evinv.solvers import DataTerm, GradientData, LeastSquares

_COVERAGE_INSTANTS = 16
# On a finer grid, coverage makes up for the gaps between pixels, so less blur is needed.
_FINE_BLUR = 0.4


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


def coverage(travel: Tensor, lead: Tensor, sensitive: Tensor, scale: int, sigma: float) -> Tensor:
    """How densely the sensor's pixels swept each output pixel, 1 on average.

    On a finer grid, or behind a colour filter, the pixels leave tracks with gaps between them.

    Args:
        travel: ``(B, 2, H, W)`` sensor pixels moved over the window.
        lead: ``(B,)``: the share of the window that lies before the reference time.
        sensitive: The weights of the sensor's pixels, ``(H, W)`` or ``(B, H, W)``.
    """
    height, width = travel.shape[-2:]
    grid = pixel_grid((height, width), travel)
    # Each pixel is sampled at its own instants, so that fast motion does not alias.
    phase = (grid[:, :1] * 0.7548777 + grid[:, 1:] * 0.5698403).frac()
    share = (sensitive * scale**2 / _COVERAGE_INSTANTS).flatten(-2).expand(len(travel), -1)
    total = travel.new_zeros(())
    for instant in range(_COVERAGE_INSTANTS):
        elapsed = (phase + instant) / _COVERAGE_INSTANTS - lead.reshape(-1, 1, 1, 1)
        x, y = to_fine_grid(grid - elapsed * travel, scale).flatten(2).unbind(1)
        total = total + splat(x, y, share, (height * scale, width * scale))
    return blur(total, sigma)


def _delay(flow: Tensor, duration: Tensor, lag: float) -> Tensor:
    """``(B,)`` seconds in which the moving parts of the scene cover ``lag`` pixels.

    It falls to zero with the travel, below about a pixel.
    """
    squared = squared_length(flow[..., ::4, ::4] * duration.to(flow.dtype).view(-1, 1, 1, 1))
    travel_squared = squared.square().sum((1, 2, 3)) / (squared.sum((1, 2, 3)) + STILL**2)
    return duration * (lag * (travel_squared + STILL**2).sqrt() / (travel_squared + 1))


def measure(
    events: Events,
    flow: Tensor,
    acceleration: Tensor | None,
    t_ref: Tensor,
    threshold: Tensor | float,
    formulation: Formulation,
    scale: int = 1,
    sensitive: Tensor | None = None,
) -> Measurement:
    """Warp a batch of events to ``t_ref``. ``sensitive`` is as for :func:`coverage`."""
    pitch = scale if sensitive is None else 2 * scale
    sigma = formulation.blur * (1 if pitch == 1 else _FINE_BLUR * pitch)
    start, end = events.window()
    warp_time = t_ref + _delay(flow, end - start, formulation.lag) if formulation.lag else t_ref
    iwe = image_of_warped_events(
        events, flow, warp_time, acceleration, threshold=threshold, sigma=sigma, scale=scale
    )
    before, after = (
        seconds.to(flow.dtype).reshape(-1, 1, 1, 1) for seconds in (t_ref - start, end - t_ref)
    )
    # Signed events add up to the net displacement, whatever path was taken.
    if acceleration is not None:
        flow = flow + acceleration * ((after - before) / 2)
    duration = before + after
    if not formulation.time_in_view:
        displacement = upsample(flow * (duration * scale), scale)
    elif scale == 1 and sensitive is None:
        displacement = flow * time_in_view(flow, before, after)
    else:
        sensitive = flow.new_ones(events.size) if sensitive is None else sensitive
        lead = before / duration.clamp(min=1e-12)
        seen = coverage(flow * duration, lead, sensitive, scale, sigma)
        displacement = upsample(flow * (duration * scale), scale) * seen
    return Measurement(iwe, displacement, scale)

"""From events to the image of warped events (IWE), and to its normalised form (NIWE)."""

from __future__ import annotations

from torch import Tensor, nn

from evinv._tensors import (
    alike,
    check_shape,
    full_precision,
)
from evinv.errors import InputError
from evinv.events import Events
from evinv.imaging.displacement import STILL, net_displacement, warp_time
from evinv.imaging.equations import per_pixel_moved
from evinv.imaging.grid import blur, splat, to_fine_grid
from evinv.imaging.thresholds import balanced_thresholds, brightness_steps, polarity_counts
from evinv.imaging.warp import warp_events

__all__ = ["ImageOfWarpedEvents", "NormalizedIWE", "image_of_warped_events", "normalize_iwe"]

BLUR, LAG = 0.55, 0.25  # Sensor pixels, as in the default ``Formulation``.
# On a finer grid, coverage makes up for the gaps between pixels, so less blur is needed.
_FINE_BLUR = 0.4


def blur_on_grid(sensor_blur: float, pitch: int) -> float:
    """The IWE's blur in output pixels, of which ``pitch`` lie between two that make events."""
    return sensor_blur * (1 if pitch == 1 else _FINE_BLUR * pitch)


def image_of_warped_events(
    events: Events,
    flow: Tensor | None,
    t_ref: Tensor | float | None = None,
    acceleration: Tensor | None = None,
    *,
    threshold: Tensor | float = 1.0,
    sigma: float = 0.6,
    scale: int = 1,
) -> Tensor:
    """The signed sum of warped events per sensor pixel's area, ``(B, 1, scale H, scale W)``.

    Args:
        events, flow, t_ref, acceleration: As for :func:`warp_events`. Without flow, the events
            are summed where they are, as after :class:`Warp`.
        threshold: What one event counts for: a number, or ON then OFF as ``(2,)`` or ``(B, 2)``.
        sigma: Blur, in pixels of the output.
        scale: Output pixels along the side of a sensor pixel.
    """
    events = events.batched()
    if flow is not None:
        x, y = warp_events(events, flow, t_ref, acceleration)
    elif t_ref is None and acceleration is None:
        x, y = alike(events.x, events.y)
    else:
        raise InputError("t_ref and acceleration need flow")
    size = (events.size[0] * scale, events.size[1] * scale)
    steps = brightness_steps(events, threshold).to(x.dtype)
    image = splat(to_fine_grid(x, scale), to_fine_grid(y, scale), steps, size)
    return blur(image if scale == 1 else image * scale**2, sigma)


def normalize_iwe(iwe: Tensor, displacement: Tensor) -> Tensor:
    """Divide an IWE by the length of the displacement. The result is 0 where nothing moves.

    Args:
        iwe: ``(B, 1, H, W)``.
        displacement: ``(B, 2, H, W)``, in pixels over the window.

    >>> import torch
    >>> normalize_iwe(torch.full((1, 1, 1, 2), 10.0), torch.tensor([[[[3.0, 0.0]], [[4.0, 0.0]]]]))
    tensor([[[[2., 0.]]]])
    """
    check_shape("iwe", iwe, "B", 1, "H", "W")
    check_shape("displacement", displacement, iwe.shape[0], 2, *iwe.shape[2:])
    return per_pixel_moved(*alike(iwe, displacement), STILL**2)


class ImageOfWarpedEvents(nn.Module):
    """:func:`image_of_warped_events` as a module."""

    def __init__(self, sigma: float = 0.6, scale: int = 1) -> None:
        super().__init__()
        self.sigma, self.scale = sigma, scale

    def forward(
        self,
        events: Events,
        flow: Tensor | None = None,
        t_ref: Tensor | float | None = None,
        acceleration: Tensor | None = None,
        *,
        threshold: Tensor | float = 1.0,
    ) -> Tensor:
        return image_of_warped_events(
            events,
            flow,
            t_ref,
            acceleration,
            threshold=threshold,
            sigma=self.sigma,
            scale=self.scale,
        )


class NormalizedIWE(ImageOfWarpedEvents):
    """The IWE divided by the displacement, in pixels of the output.

    With a reconstructor's threshold, which is 0.3 by default, it is the ``niwe`` of its result.

    Args:
        sigma: Blur, in pixels of the output; by default a reconstructor's at this scale.
        balance, lag, time_in_view: As in :class:`evinv.pipelines.Formulation`.
    """

    balance, lag, time_in_view = True, LAG, True  # For modules that were saved without them.

    def __init__(
        self,
        sigma: float | None = None,
        scale: int = 1,
        *,
        balance: bool = True,
        lag: float = LAG,
        time_in_view: bool = True,
    ) -> None:
        super().__init__(blur_on_grid(BLUR, scale) if sigma is None else sigma, scale)
        self.balance, self.lag, self.time_in_view = balance, lag, time_in_view

    def forward(  # type: ignore[override]
        self,
        events: Events,
        flow: Tensor,
        t_ref: Tensor | float | None = None,
        acceleration: Tensor | None = None,
        *,
        threshold: Tensor | float = 1.0,
    ) -> Tensor:
        events = events.batched()
        check_shape("flow", flow, events.batch_size, 2, *events.size)
        flow, t_ref = alike(flow, events.x)[0], events.reference_time(t_ref)
        if self.balance and not (isinstance(threshold, Tensor) and threshold.numel() > 1):
            threshold = balanced_thresholds(*polarity_counts(events), threshold)
        with full_precision(flow):
            time = warp_time(events, flow, t_ref, self.lag)
            iwe = super().forward(events, flow, time, acceleration, threshold=threshold)
            displacement = net_displacement(
                events,
                flow,
                acceleration,
                t_ref,
                in_view=self.time_in_view,
                sigma=self.sigma,
                scale=self.scale,
            )
        return normalize_iwe(iwe, displacement)

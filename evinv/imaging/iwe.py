"""From events to the image of warped events (IWE), and to its normalised form (NIWE)."""

from __future__ import annotations

from torch import Tensor, nn

from evinv._tensors import (
    alike,
    check_shape,
)
from evinv.events import Events
from evinv.imaging.equations import per_pixel_moved
from evinv.imaging.grid import blur, splat, to_fine_grid, upsample
from evinv.imaging.thresholds import brightness_steps
from evinv.imaging.warp import warp_events

__all__ = ["ImageOfWarpedEvents", "NormalizedIWE", "image_of_warped_events", "normalize_iwe"]

# Below this many pixels of displacement, dividing by it only amplifies rounding errors.
STILL = 1e-4


def image_of_warped_events(
    events: Events,
    flow: Tensor,
    t_ref: Tensor | float | None = None,
    acceleration: Tensor | None = None,
    *,
    threshold: Tensor | float = 1.0,
    sigma: float = 0.6,
    scale: int = 1,
) -> Tensor:
    """The signed sum of warped events per sensor pixel's area, ``(B, 1, scale H, scale W)``.

    Args:
        events, flow, t_ref, acceleration: As for :func:`warp_events`.
        threshold: What one event counts for: a number, or ON then OFF as ``(2,)`` or ``(B, 2)``.
        sigma: Blur, in pixels of the output.
        scale: Output pixels along the side of a sensor pixel.
    """
    events = events.batched()
    x, y = warp_events(events, flow, t_ref, acceleration)
    size = (events.size[0] * scale, events.size[1] * scale)
    steps = brightness_steps(events, threshold).to(x.dtype)
    image = splat(to_fine_grid(x, scale), to_fine_grid(y, scale), steps, size)
    return blur(image if scale == 1 else image * scale**2, sigma)


def normalize_iwe(iwe: Tensor, displacement: Tensor) -> Tensor:
    """Divide an IWE by the length of the displacement. The result is 0 where nothing moves.

    Args:
        iwe: ``(B, 1, H, W)``.
        displacement: ``(B, 2, H, W)``, in pixels over the window.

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
        flow: Tensor,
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
    """The IWE divided by the displacement over the whole window, in pixels of the output."""

    def forward(
        self,
        events: Events,
        flow: Tensor,
        t_ref: Tensor | float | None = None,
        acceleration: Tensor | None = None,
        *,
        threshold: Tensor | float = 1.0,
    ) -> Tensor:
        iwe = super().forward(events, flow, t_ref, acceleration, threshold=threshold)
        start, end = events.window()
        seconds = (end - start).to(iwe.dtype).reshape(-1, 1, 1, 1)
        return normalize_iwe(iwe, upsample(flow.to(iwe.dtype), self.scale) * (seconds * self.scale))

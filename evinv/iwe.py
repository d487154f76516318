"""From events to the image of warped events (IWE), and to its normalised form (NIWE)."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from evinv._tensors import (
    alike,
    at_least_float32,
    check_shape,
    each_sample,
    full_precision,
    wants_gradient,
)
from evinv.errors import InputError
from evinv.events import Events
from evinv.ops import equations, sampling, scaling, smoothing, warping

__all__ = [
    "ImageOfWarpedEvents",
    "NormalizedIWE",
    "Warp",
    "blur",
    "image_of_warped_events",
    "normalize_iwe",
    "sample",
    "splat",
    "time_in_view",
    "warp_events",
]

# Below this many pixels of displacement, dividing by it only amplifies rounding errors.
STILL = 1e-4


def sample(field: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Bilinear values ``(B, C, N)`` of a ``(B, C, H, W)`` field at ``(B, N)`` coordinates.

    Beyond the border, the border's values continue.
    """
    check_shape("field", field, "B", "C", "H", "W")
    check_shape("x", x, field.shape[0], "N")
    check_shape("y", y, *x.shape)
    field = at_least_float32(field)
    return sampling.sample(field, x.to(field.dtype), y.to(field.dtype), True)


def splat(x: Tensor, y: Tensor, values: Tensor, size: tuple[int, int]) -> Tensor:
    """Scatter-add values onto a grid with bilinear weights. What falls outside is dropped.

    Args:
        x, y: ``(B, N)`` coordinates in pixels.
        values: ``(B, N)`` or ``(B, C, N)``.
        size: The grid's ``(H, W)``.

    Returns:
        ``(B, C, H, W)``.

    >>> splat(torch.tensor([[0.25]]), torch.tensor([[0.0]]), torch.tensor([[4.0]]), (1, 2))
    tensor([[[[3., 1.]]]])
    """
    check_shape("x", x, "B", "N")
    check_shape("y", y, *x.shape)
    values = values.unsqueeze(1) if values.ndim == 2 else values
    check_shape("values", values, x.shape[0], "C", x.shape[1])
    return sampling.splat(*alike(x, y, values), size[0], size[1], False)


def blur(image: Tensor, sigma: float) -> Tensor:
    """Gaussian blur of ``(B, C, H, W)``, with ``sigma`` in pixels and replicated borders."""
    if sigma <= 0:
        return image
    check_shape("image", image, "B", "C", "H", "W")
    return smoothing.blur(at_least_float32(image), float(sigma), False)


def upsample(field: Tensor, scale: int) -> Tensor:
    """A ``(B, C, H, W)`` field on a grid ``scale`` times as fine, with its values unchanged."""
    if scale == 1:
        return field
    return scaling.enlarge(field, scale, field.shape[2] * scale, field.shape[3] * scale, False)


def to_fine_grid(coordinate: Tensor, scale: int) -> Tensor:
    """Where a sensor coordinate lies on a grid ``scale`` times as fine."""
    return coordinate if scale == 1 else coordinate * scale + (scale - 1) / 2


def _since(t: Tensor, origin: Tensor, dtype: torch.dtype) -> Tensor:
    """``t - origin``, taken in float64. The origin's gradient is summed in ``dtype``."""
    if not wants_gradient(origin):
        return (t - origin).to(dtype)
    fixed = origin.detach()
    return (t - fixed).to(dtype) + (fixed - origin).to(dtype)


def warp_events(
    events: Events,
    flow: Tensor,
    t_ref: Tensor | float | None = None,
    acceleration: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Move events to a reference time: ``x - dt flow(x) - dt^2 / 2 acceleration(x)``.

    Args:
        events: One packet or a batch.
        flow: ``(B, 2, H, W)`` in pixels per second.
        t_ref: Seconds on the events' clock; by default the middle of each window.
        acceleration: Like ``flow``, in pixels per second squared.

    Returns:
        ``x`` and ``y``, each ``(B, N)``.
    """
    events = events.batched()
    check_shape("flow", flow, events.batch_size, 2, *events.size)
    x, y, flow = alike(events.x, events.y, flow)
    if acceleration is not None:
        check_shape("acceleration", acceleration, *flow.shape)
        acceleration = acceleration.to(flow.dtype)
    with full_precision(flow):
        elapsed = _since(events.t, events.reference_time(t_ref).unsqueeze(1), flow.dtype)
        if events.valid is not None:
            elapsed = torch.where(events.valid, elapsed, 0)
        return warping.warp(x, y, elapsed, flow, acceleration)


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


def brightness_steps(events: Events, threshold: Tensor | float) -> Tensor:
    """The change of log brightness that each event of a batch reports, ``(B, N)``."""
    if not isinstance(threshold, Tensor):
        return events.signed_weight * threshold
    if threshold.shape not in ((), (1,), (2,), (1, 2), (events.batch_size, 2)):
        raise InputError(
            f"threshold must be one number, (2,) or (B, 2), not of shape {tuple(threshold.shape)}"
        )
    on, off = threshold.to(events.x).expand(events.batch_size, 2).split(1, 1)
    mean = on.lerp(off, 0.5)
    return events.signed_weight * torch.addcmul(mean, events.p, on - mean)


def balanced_thresholds(on_count: Tensor, off_count: Tensor, threshold: Tensor | float) -> Tensor:
    """ON and OFF thresholds, ``(..., 2)``, under which both polarities have equal sums.

    A sensor's mismatch integrates into a ramp along the flow. Badly biased sensors give twenty
    events of one polarity for one of the other, so it is bounded only there. It fades for very
    few events.
    """
    imbalance = (on_count - off_count) / (on_count + off_count + 100)
    imbalance = imbalance.clamp(-0.95, 0.95)
    return threshold / torch.stack([1 + imbalance, 1 - imbalance], -1)


def polarity_counts(events: Events) -> tuple[Tensor, Tensor]:
    """The summed weights of each packet's ON events and of its OFF events."""
    signed = events.signed_weight
    net, total = signed.sum(-1), (signed * events.p).sum(-1)
    on = total.lerp(net, 0.5)
    return on, on - net


def time_in_view(flow: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """Seconds for which the scene point at each pixel stays on the sensor, ``(B, 1, H, W)``.

    Args:
        flow: ``(B, 2, H, W)`` in pixels per second.
        before, after: ``(B,)`` seconds from the window's start to the reference time, and from
            there to its end.
    """
    check_shape("flow", flow, "B", 2, "H", "W")
    flow = at_least_float32(flow)
    return warping.time_in_view(flow, each_sample(before, flow), each_sample(after, flow))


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
    return equations.per_pixel_moved(*alike(iwe, displacement), STILL**2)


class Warp(nn.Module):
    """:func:`warp_events` as a module that returns the events at their new places."""

    def forward(
        self,
        events: Events,
        flow: Tensor,
        t_ref: Tensor | float | None = None,
        acceleration: Tensor | None = None,
    ) -> Events:
        x, y = warp_events(events, flow, t_ref, acceleration)
        return events.batched().replace(x=x, y=y)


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

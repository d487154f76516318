"""How far the scene moved while the sensor watched it: what an IWE is divided by."""

from __future__ import annotations

from torch import Tensor

from evinv._tensors import pixel_grid, squared_length
from evinv.events import Events
from evinv.imaging.grid import blur, splat, to_fine_grid, upsample
from evinv.imaging.warp import time_in_view

# Below this many pixels of displacement, dividing by it only amplifies rounding errors.
STILL = 1e-4
_COVERAGE_INSTANTS = 16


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


def warp_time(events: Events, flow: Tensor, t_ref: Tensor, lag: float) -> Tensor:
    """``(B,)`` times at which events that trail the scene by ``lag`` pixels show it at ``t_ref``.

    The delay falls to zero with the travel, below about a pixel.
    """
    if not lag:
        return t_ref
    start, end = events.window()
    duration = end - start
    squared = squared_length(flow[..., ::4, ::4] * duration.to(flow.dtype).view(-1, 1, 1, 1))
    travel_squared = squared.square().sum((1, 2, 3)) / (squared.sum((1, 2, 3)) + STILL**2)
    return t_ref + duration * (lag * (travel_squared + STILL**2).sqrt() / (travel_squared + 1))


def net_displacement(
    events: Events,
    flow: Tensor,
    acceleration: Tensor | None,
    t_ref: Tensor,
    *,
    in_view: bool,
    sigma: float,
    scale: int,
    sensitive: Tensor | None = None,
) -> Tensor:
    """``(B, 2, scale H, scale W)`` in pixels of the output, over the window.

    Args:
        in_view: Count only the time for which a pixel of the sensor saw each point.
        sigma, sensitive: The IWE's blur, and as for :func:`coverage`.
    """
    start, end = events.window()
    before, after = (
        seconds.to(flow.dtype).reshape(-1, 1, 1, 1) for seconds in (t_ref - start, end - t_ref)
    )
    # Signed events add up to the net displacement, whatever path was taken.
    if acceleration is not None:
        flow = flow + acceleration * ((after - before) / 2)
    duration = before + after
    if not in_view:
        return upsample(flow * (duration * scale), scale)
    if scale == 1 and sensitive is None:
        return flow * time_in_view(flow, before, after)
    sensitive = flow.new_ones(events.size) if sensitive is None else sensitive
    seen = coverage(flow * duration, before / duration.clamp(min=1e-12), sensitive, scale, sigma)
    return upsample(flow * (duration * scale), scale) * seen

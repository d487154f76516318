"""A loss that needs no frames and no true flow: how well flow and images predict the events."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad

from evinv._tensors import check_choice, check_shape, dot, full_precision
from evinv.errors import InputError
from evinv.events import Events
from evinv.imaging.grid import blur, sample
from evinv.imaging.thresholds import balanced_thresholds, polarity_counts
from evinv.motion.forecast import cell_products, finest_cell
from evinv.motion.packet import Packet, make_packet
from evinv.motion.tiles import TileGrid
from evinv.operators.gradient import centred_gradient
from evinv.pipelines.formulation import Formulation
from evinv.pipelines.image import Reconstructor
from evinv.pipelines.measurement import measure

__all__ = ["EventLoss", "event_loss"]

_FLOW_KINDS = ("velocity", "displacement")
_FEWEST_CELLS = 16  # Along the shorter side of the coarsest image, which sees the longest travel.
# Cells. Flow that could change from pixel to pixel would sort noise into edges.
_FLOW_BLUR = 3.0
_VOICE_BLUR = 4.0  # Cells within which a strong edge drowns out faint ones.
# Root sums of squares. Flow that is free to fit noise draws far more from it than chance does.
_NOISE = 40.0
_SMOOTHNESS = 0.15
# Pixels of travel per pixel. Steeper changes cost in proportion, so the flow may have edges.
_KNEE = 0.1
# The same measure. At 2, the events of the window's first or last instant meet in a line.
_MOST_STRAIN = 1.0
_COARSE = 4  # Pixels. An image is also scored on cells this large, where ramps and halos show.


def event_loss(
    events: Events,
    flow: Tensor,
    image: Tensor | Reconstructor | None = None,
    *,
    t_ref: Tensor | float | None = None,
    flow_kind: str = "velocity",
    smoothness: float = _SMOOTHNESS,
) -> Tensor:
    """How badly flow, and optionally an image, predict each packet's events: ``(B,)``.

    Along the right flow, the early events of the even rows foretell the late events of the odd
    rows, and the other way round. Flow that foretells no more than a scene at rest scores about 1
    or more, and the true flow less, down to 0. An image adds a term from 0 to 2: one minus the
    correlation of the events with those that it would fire under that flow.

    Args:
        events: One packet or a batch. No gradient reaches them.
        flow: ``(B, 2, H, W)``.
        image: Log brightness ``(B, 1, H, W)`` at ``t_ref``, whose offset and contrast do not
            matter. Or a ``Reconstructor``, which is given the events before ``t_ref`` and is
            scored on those after it.
        t_ref: By default the middle of each window.
        flow_kind: ``velocity`` (pixels per second) or ``displacement`` (over the window).
        smoothness: The weight of the flow's departure from an affine one.

    >>> from evinv.simulate import example
    >>> scene = example()
    >>> bool(event_loss(scene.events, scene.flow()) < event_loss(scene.events, 2 * scene.flow()))
    True
    """
    if not isinstance(events, Events):
        raise InputError(f"events must be evinv.Events, not {type(events).__name__}")
    if min(events.size) < 3:
        raise InputError(f"the sensor must have 3x3 pixels or more, not {events.size}")
    _check_options(flow_kind, smoothness)
    events = events.batched().detach()
    flow = flow[None] if isinstance(flow, Tensor) and flow.ndim == 3 else flow
    check_shape("flow", flow, events.batch_size, 2, *events.size)
    if flow.device != events.device:
        raise InputError(f"events are on {events.device}, but flow is on {flow.device}")
    dtype = torch.float64 if torch.float64 in (events.dtype, flow.dtype) else torch.float32
    events, flow = events.to(dtype), flow.to(dtype)
    start, end = events.window()
    seconds = (end - start).to(dtype).view(-1, 1, 1, 1)
    with full_precision(flow):
        if flow_kind == "displacement":
            flow = flow / seconds.clamp(min=1e-9)
        loss = _unforetold(make_packet(events), flow, seconds)
        loss = loss + smoothness * _roughness(flow * seconds)
    return loss if image is None else loss + prediction_misfit(events, flow, image, t_ref)


def prediction_misfit(
    events: Events, flow: Tensor, image: Tensor | Reconstructor, t_ref: Tensor | float | None = None
) -> Tensor:
    """``(B,)``: the image's term of :func:`event_loss`, for a batch and its velocity."""
    start, end = events.window()
    t_ref = events.reference_time(t_ref)
    if isinstance(image, Reconstructor):
        early = events.t < t_ref[:, None]
        past = events.replace(valid=events.mask & early, span=torch.stack([start, t_ref], 1))
        events = events.replace(valid=events.mask & ~early, span=torch.stack([t_ref, end], 1))
        made = image(past, flow, t_ref).log_brightness
        image = avg_pool2d(made.mean(1, keepdim=True), image.scale)
    check_shape("image", image, events.batch_size, 1, *events.size)
    if image.device != events.device:
        raise InputError(f"events are on {events.device}, but image is on {image.device}")
    with full_precision(flow):
        thresholds = balanced_thresholds(*polarity_counts(events), Formulation.threshold)
        seen = measure(events, flow, None, t_ref, thresholds, Formulation())
        return image_misfit(image.to(flow.dtype), seen.iwe, seen.displacement)


def _check_options(flow_kind: str, smoothness: float) -> None:
    check_choice("flow_kind", flow_kind, _FLOW_KINDS)
    if not 0 <= smoothness < torch.inf:
        raise InputError(f"smoothness must be zero or positive, not {smoothness}")


def _unforetold(packet: Packet, flow: Tensor, seconds: Tensor) -> Tensor:
    """One minus the flow's gain over rest, averaged over images of ever larger cells."""
    cells = [finest_cell(TileGrid.for_sensor(packet.size))]
    while 2 * cells[-1] * _FEWEST_CELLS <= min(packet.size):
        cells.append(2 * cells[-1])
    flow = blur(flow, _FLOW_BLUR * cells[0])
    # Events that the flow squeezes together or tears apart lose their say, so collapse is mute.
    strain = _slopes(flow * seconds).square().sum(1, keepdim=True) / _MOST_STRAIN**2
    rigid = 1 / (1 + strain.square())
    sampled = sample(
        torch.cat([flow, pad(rigid, (0, 1, 0, 1), "replicate")], 1), packet.x, packet.y
    )
    velocity, moved = sampled[:, :2], replace(packet, weight=packet.weight * sampled[:, 2])
    elapsed = packet.phase * packet.spread.to(flow.dtype).view(-1, 1, 1)
    along_x, along_y = (velocity * elapsed).unbind(1)
    x, y = packet.x - along_x, packet.y - along_y
    gains = [
        _gain(*cell_products(moved, x, y, cell), *cell_products(packet, packet.x, packet.y, cell))
        for cell in cells
    ]
    return 1 - torch.stack(gains).mean(0)


def _gain(
    foretold: Tensor, missed: Tensor, foretold_at_rest: Tensor, missed_at_rest: Tensor
) -> Tensor:
    """``(B,)``: what is foretold in motion and not at rest, as a share of both's energy."""
    at_rest = foretold_at_rest + missed_at_rest
    # Energy grows with the square of an edge's height. Faint texture must be heard as well.
    nearby = blur(at_rest, _VOICE_BLUR).relu()
    voice = (nearby + nearby.mean((2, 3), keepdim=True) + 1e-12).rsqrt()
    noise = _NOISE * (missed_at_rest * voice).square().sum((1, 2, 3), keepdim=True).sqrt()
    energy = dot(foretold + missed, voice).relu() + dot(at_rest, voice).relu()
    gain = dot(foretold, voice) - dot(foretold_at_rest, voice).relu()
    return (gain / (energy + noise + 1e-6)).flatten()


def _slopes(travel: Tensor) -> Tensor:
    return torch.cat([travel[..., :-1, :].diff(dim=3), travel[..., :-1].diff(dim=2)], 1)


def _roughness(travel: Tensor) -> Tensor:
    """``(B,)``: how far the flow's slopes stray from their mean. Some roll and zoom are free."""
    slopes = _slopes(travel)
    usual = slopes.mean((2, 3), keepdim=True).clamp(-_MOST_STRAIN / 2, _MOST_STRAIN / 2)
    strayed = (slopes - usual).square().sum(1)
    return (strayed + _KNEE**2).sqrt().mean((1, 2)) - _KNEE


def image_misfit(log_brightness: Tensor, iwe: Tensor, displacement: Tensor) -> Tensor:
    """``(B,)``: one minus the correlation of warped events with those that an image predicts."""
    predicted = -(centred_gradient(log_brightness) * displacement).sum(1, keepdim=True)
    fine = torch.cat([predicted, iwe], 1)[..., 1:-1, 1:-1]
    correlations = []
    for pair in (fine, avg_pool2d(fine, _COARSE, ceil_mode=True)):
        one, other = pair.split(1, 1)
        correlations.append(dot(one, other) * (dot(one, one) * dot(other, other) + 1e-8).rsqrt())
    return 1 - torch.stack(correlations).mean(0).flatten()


class EventLoss(nn.Module):
    """:func:`event_loss` as a module."""

    def __init__(self, flow_kind: str = "velocity", smoothness: float = _SMOOTHNESS) -> None:
        super().__init__()
        _check_options(flow_kind, smoothness)
        self.flow_kind, self.smoothness = flow_kind, smoothness

    def forward(
        self,
        events: Events,
        flow: Tensor,
        image: Tensor | Reconstructor | None = None,
        *,
        t_ref: Tensor | float | None = None,
    ) -> Tensor:
        return event_loss(
            events, flow, image, t_ref=t_ref, flow_kind=self.flow_kind, smoothness=self.smoothness
        )

    def extra_repr(self) -> str:
        return f"{self.flow_kind!r}, smoothness={self.smoothness}"

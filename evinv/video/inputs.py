"""Cuts become the filter's input: they go to the device together, and are cleaned there.

Events fire in proportion to distance, so counted in events, a scene that stalls and starts again
moves steadily. Flow from elsewhere than the events is stated in true time.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from evinv._tensors import upload
from evinv.events import Events
from evinv.motion import MotionEstimator
from evinv.pipelines.image import Reconstructor
from evinv.video.cutting import Cut
from evinv.video.rows import Placement
from evinv.video.state import StepInput


def counts_events(cut: Cut, model: Reconstructor) -> bool:
    return cut.flow is None and isinstance(model.motion, MotionEstimator)


def is_tracked(cut: Cut, model: Reconstructor) -> bool:
    """Whether the filter finds the flow, and the model's motion only starts it off."""
    return counts_events(cut, model) and model.motion.model == "auto"


def split_thresholds(thresholds: Tensor) -> tuple[Tensor, Tensor]:
    """``(B, 2)`` thresholds over their harmonic mean, and that mean as ``(B, 1, 1, 1)``."""
    unit = 2 / thresholds.reciprocal().sum(1, keepdim=True)
    return thresholds / unit, unit[..., None, None]


def step_input(
    model: Reconstructor,
    noise: nn.Module,
    cuts: Sequence[Cut],
    balances: Sequence[tuple[float, float]],
    where: Placement,
) -> tuple[StepInput, Tensor]:
    """A row for each cut, and its mean threshold. ``balances`` are counts of ON and OFF events."""
    packets = []
    for cut in cuts:
        events = cut.events.replace(size=where.canvas or cut.events.size)
        counted = torch.linspace(0, 1, len(events), dtype=torch.float64)
        timed = (events.t - cut.start) / cut.seconds
        packets.append(events.replace(t=counted if counts_events(cut, model) else timed))
    events = noise(_uploaded(packets, where))
    # An adapted model weighs the events as it pairs them with a flow.
    still = events.x.new_zeros(()).expand(len(cuts), 2, *events.size)
    events = model.window(events, still, validate=False).events
    rows = [
        (
            cut.length,
            min(max(cut.whole[0] / cut.whole_before[0], 0.5), 2),
            cut.whole[1] / cut.whole_before[1],
            not len(cut.events),
            cut.flow is not None or (len(cut.events) > 0 and not is_tracked(cut, model)),
            *balance,
            *cut.events.size[::-1],
        )
        for cut, balance in zip(cuts, balances, strict=True)
    ]
    table = upload(torch.tensor(rows, dtype=events.dtype), where.device)
    threshold, unit = split_thresholds(model.thresholds(table[:, 5], table[:, 6]))
    displacement = None
    if not is_tracked(cuts[0], model):
        displacement = torch.stack([_displacement(model, noise, cut, where) for cut in cuts])
    length, growth, slowing, blind, given = table[:, :5, None, None].split(1, 1)
    extent = None if where.canvas is None else table[:, 7:]
    step = StepInput(events, threshold, length, growth, slowing, blind, given, displacement, extent)
    return step, unit


def _uploaded(packets: Sequence[Events], where: Placement) -> Events:
    span = torch.tensor([0.0, 1.0], dtype=torch.float64)
    batch = Events.stack([p if p.span is not None else p.replace(span=span) for p in packets])
    columns = {name: value for name, value in vars(batch).items() if isinstance(value, Tensor)}
    return batch.replace(**{name: upload(v, where.device) for name, v in columns.items()})


def _displacement(model: Reconstructor, noise: nn.Module, cut: Cut, where: Placement) -> Tensor:
    """``(2, H, W)`` over a step, by the user's flow or the model's motion."""
    if cut.flow is not None:
        return cut.flow * cut.seconds
    size, own = where.canvas or cut.events.size, len(cut.events)
    if not own:
        return torch.zeros(2, *size, dtype=cut.events.dtype, device=where.device)
    events, span = Events.concatenate([cut.earlier, cut.events]), (cut.start, cut.end)
    if is_counted := counts_events(cut, model):
        events = events.replace(t=torch.arange(own - len(events), own, dtype=torch.float64) / own)
        span = (0.0, 1.0)
    whole = torch.tensor([min(span[0], float(events.t[0])), span[1]], dtype=torch.float64)
    events = noise(_uploaded([events.replace(size=size, span=whole)], where))
    # Estimated flow is known to be finite, and checking that would wait for the device.
    window = model.window(events, model.motion(events), validate=not is_counted)
    middle = torch.full_like(window.t_ref, sum(span) / 2)
    return window.at(middle).flow[0].to(events.dtype) * (span[1] - span[0])

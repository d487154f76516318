"""Motion from events alone, by contrast maximisation."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from evinv.errors import InputError
from evinv.events import Events
from evinv.motion._batch import select, without_gradients
from evinv.motion.confidence import confidence
from evinv.motion.dense import fit_dense, try_dense
from evinv.motion.models import GLOBAL_MODELS, model_bases
from evinv.motion.packet import make_packet
from evinv.motion.parametric import best_parameters, fit_global
from evinv.motion.result import MODELS, Motion
from evinv.motion.tiles import TileGrid

CHOICES = ("auto", "global", *MODELS)


def _check_model(model: str) -> None:
    if model not in CHOICES:
        raise InputError(f"the motion model must be one of {', '.join(CHOICES)}, not {model!r}")


def estimate_motion(
    events: Events,
    t_ref: Tensor | float | None = None,
    *,
    model: str = "auto",
    time_varying: bool = False,
    fast: bool = False,
) -> Motion:
    """The motion along which each packet's events line up best. See :class:`MotionEstimator`."""
    _check_model(model)
    events = events.batched()
    t_ref = events.reference_time(t_ref).detach()
    with without_gradients(events.x):
        packet = make_packet(events, time_varying)
        grid = TileGrid.for_sensor(events.size)
        bases = model_bases(grid, events.cameras, packet.x)
        fit, chosen = fit_global(packet, grid, bases, model, fast)
        rates = packet.rates(t_ref)
        turning = None
        if model == "rotation" or None not in events.cameras:
            turns = bases[:, GLOBAL_MODELS.index("rotation"), :3]
            turning = (rates @ best_parameters(turns, fit.nodes, fit.evidence))[:, 0]
        nodes, trust = fit.nodes, confidence(packet, grid, fit)

        attempt = None
        if model == "dense":
            attempt = (*fit_dense(packet, grid, nodes), torch.ones_like(chosen, dtype=torch.bool))
        elif model == "auto" and not fast:
            attempt = try_dense(packet, grid, fit)
        if attempt is not None:
            finer, dense, taken = attempt
            nodes = select(taken, dense.nodes, grid.refine(nodes, finer))
            trust = select(taken, confidence(packet, finer, dense), trust)
            grid, chosen = finer, chosen.masked_fill(taken, MODELS.index("dense"))
        nodes = (rates @ nodes.flatten(2)).view_as(nodes).to(packet.x.dtype)

    # What is made from here on is an ordinary tensor, which a training step may save for backward.
    flow, *acceleration = (grid.at_pixels(field).to(events.dtype) for field in nodes.unbind(1))
    return Motion(
        flow=flow,
        confidence=trust.to(events.dtype, copy=True),
        t_ref=t_ref,
        acceleration=acceleration[0] if acceleration else None,
        angular_velocity=None if turning is None else turning.to(events.dtype, copy=True),
        model_index=chosen.clone(),
    )


class MotionEstimator(nn.Module):
    """Estimates each packet's motion from its events. The result carries no gradient.

    Args:
        model: ``"translation"``, ``"rotation"``, ``"affine"``, ``"homography"`` or ``"dense"``;
            ``"global"`` for the best of the first four; ``"auto"`` for the best of all. Rotation
            and homography act through the lens in ``events.cameras``, where there is one.
        time_varying: Also fit an acceleration.
        fast: Take fewer steps on coarser images, and leave dense flow out of ``"auto"``.

    >>> from evinv.simulate import example
    >>> motion = MotionEstimator()(example("translation", speed=60).events)
    >>> motion.flow.shape, round(motion.flow.norm(dim=1).mean().item(), -1)
    (torch.Size([1, 2, 48, 64]), 60.0)
    """

    def __init__(self, model: str = "auto", *, time_varying: bool = False, fast: bool = False):
        super().__init__()
        _check_model(model)
        self.model, self.time_varying, self.fast = model, time_varying, fast

    def forward(self, events: Events, t_ref: Tensor | float | None = None) -> Motion:
        """The motion at ``t_ref``, which is by default the middle of each window."""
        return estimate_motion(
            events, t_ref, model=self.model, time_varying=self.time_varying, fast=self.fast
        )

    def extra_repr(self) -> str:
        return f"{self.model!r}, time_varying={self.time_varying}, fast={self.fast}"

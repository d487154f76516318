"""Motion from events alone, by contrast maximisation."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from evinv._ops.newton import best_fit
from evinv._tensors import check_choice
from evinv.events import Events
from evinv.motion._batch import as_batch, without_gradients
from evinv.motion.dense import fit_dense, polish
from evinv.motion.forecast import fitting_half, forecast, regions
from evinv.motion.judgement import can_be_beaten, in_view, judge, plausible, preference
from evinv.motion.models import GLOBAL_MODELS, model_bases
from evinv.motion.packet import Packet, make_packet
from evinv.motion.parametric import fit_global
from evinv.motion.result import MODELS, Motion, Paths
from evinv.motion.tiles import TileGrid

CHOICES = ("auto", "global", *MODELS)
_DENSE_AREA = 0.1  # The share of the view from which the model is called dense.


def estimate_motion(
    events: Events,
    t_ref: Tensor | float | None = None,
    *,
    model: str = "auto",
    time_varying: bool = False,
    fast: bool = False,
    adaptive: bool | None = None,
) -> Motion:
    """The motion along which each packet's events line up best. See :class:`MotionEstimator`."""
    check_choice("the motion model", model, CHOICES)
    events = as_batch(events)
    with without_gradients(events.x):
        adaptive = events.device.type == "cpu" if adaptive is None else adaptive
        packet = make_packet(events, time_varying, adaptive)
        grid = TileGrid.for_sensor(events.size, fast)
        bases = model_bases(grid, events.cameras, packet.x)
        fit, chosen = fit_global(packet, grid, bases, model)
        angles = None
        if model == "rotation" or None not in events.cameras:
            turns = bases[:, GLOBAL_MODELS.index("rotation"), :3]
            angles = best_fit(fit.nodes, fit.evidence, turns)[1]
        dense = model if model == "dense" or (model == "auto" and not fast) else None
        paths = _judged(packet, grid, fit.nodes, chosen, dense)
    return paths.to_motion(events, packet, t_ref, angles)


def _judged(
    packet: Packet, grid: TileGrid, nodes: Tensor, chosen: Tensor, dense: str | None
) -> Paths:
    """A global fit with its verdict. Regions take dense flow where that foretells more."""
    resting, moving, tiles = (
        forecast(packet, grid, None),
        forecast(packet, grid, nodes),
        regions(grid),
    )
    paths = grid.refine(nodes, tiles)
    visible = in_view(packet, tiles, paths)
    verdict = judge(moving, resting, visible)
    camera = verdict.spread
    if dense == "dense":
        # Half of the events choose a flow, and the rest judge it.
        rival = forecast(packet, tiles, fit_dense(fitting_half(packet), grid, nodes))
        paths, verdict = fit_dense(packet, grid, nodes), judge(rival, resting, visible)
        chosen = torch.full_like(chosen, MODELS.index("dense"))
    elif dense and (needy := packet.among(wanted := can_be_beaten(moving, resting, visible))):
        (rows, some), free, rival = needy, paths.clone(), moving.clone()
        free[rows] = fit_dense(fitting_half(some), grid, nodes[rows])
        rival[rows] = forecast(some, tiles, free[rows])
        share = preference(rival, moving, visible) * wanted.view(-1, 1, 1, 1)
        # Where the other half has spoken for the flow, all events may refine it.
        if taken := packet.among(share.amax((1, 2, 3)) > 0):
            free[taken[0]] = polish(taken[1], grid, free[taken[0]])
            paths = torch.lerp(paths, free, share.unsqueeze(1))
            verdict = judge(torch.lerp(moving, rival, share), resting, visible)
            chosen = chosen.masked_fill(share.mean((1, 2, 3)) > _DENSE_AREA, MODELS.index("dense"))
    prior = plausible(packet, paths)
    # The global fit may have taken one large object, and left the camera's motion to dense flow.
    trust = verdict.trust(torch.maximum(camera, verdict.filled)) * prior
    return Paths(tiles, paths, verdict.confidence * prior.mean((1, 2, 3)), chosen, trust)


class MotionEstimator(nn.Module):
    """Estimates each packet's motion from its events. The result carries no gradient.

    Args:
        model: ``"translation"``, ``"rotation"``, ``"affine"``, ``"homography"`` or ``"dense"``;
            ``"global"`` for the best of the first four; ``"auto"`` for the best of all. Rotation
            and homography act through the lens in ``events.cameras``, where there is one.
        time_varying: Also fit an acceleration.
        fast: Take fewer steps on coarser images, and leave dense flow out of ``"auto"``.
        adaptive: Stop when converged, and skip the stages that no packet needs. If False, the
            result is the same, but the work is fixed and never waits for the device. By default,
            True on the CPU only.

    >>> from evinv.simulate import example
    >>> motion = MotionEstimator()(example("translation", speed=60).events)
    >>> motion.flow.shape, round(motion.flow.norm(dim=1).mean().item(), -1)
    (torch.Size([1, 2, 48, 64]), 60.0)
    """

    def __init__(
        self,
        model: str = "auto",
        *,
        time_varying: bool = False,
        fast: bool = False,
        adaptive: bool | None = None,
    ) -> None:
        super().__init__()
        self.model = check_choice("the motion model", model, CHOICES)
        self.time_varying, self.fast, self.adaptive = time_varying, fast, adaptive

    def forward(self, events: Events, t_ref: Tensor | float | None = None) -> Motion:
        """The motion at ``t_ref``, which is by default the middle of each window."""
        return estimate_motion(
            events,
            t_ref,
            model=self.model,
            time_varying=self.time_varying,
            fast=self.fast,
            adaptive=self.adaptive,
        )

    def extra_repr(self) -> str:
        return f"{self.model!r}, time_varying={self.time_varying}, fast={self.fast}"

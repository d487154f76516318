"""Motion from events alone, by contrast maximisation."""

from __future__ import annotations

from torch import Tensor, nn

from evinv._tensors import check_choice
from evinv.events import Events
from evinv.motion._batch import as_batch, without_gradients
from evinv.motion.confidence import confidence
from evinv.motion.dense import with_dense_flow
from evinv.motion.models import GLOBAL_MODELS, model_bases
from evinv.motion.packet import make_packet
from evinv.motion.parametric import best_parameters, fit_global
from evinv.motion.result import MODELS, Motion, Paths
from evinv.motion.tiles import TileGrid

CHOICES = ("auto", "global", *MODELS)


def estimate_motion(
    events: Events,
    t_ref: Tensor | float | None = None,
    *,
    model: str = "auto",
    time_varying: bool = False,
    fast: bool = False,
    adaptive: bool = True,
) -> Motion:
    """The motion along which each packet's events line up best. See :class:`MotionEstimator`."""
    check_choice("the motion model", model, CHOICES)
    events = as_batch(events)
    with without_gradients(events.x):
        packet = make_packet(events, time_varying, adaptive)
        grid = TileGrid.for_sensor(events.size)
        bases = model_bases(grid, events.cameras, packet.x)
        fit, chosen = fit_global(packet, grid, bases, model, fast)
        angles = None
        if model == "rotation" or None not in events.cameras:
            turns = bases[:, GLOBAL_MODELS.index("rotation"), :3]
            angles = best_parameters(turns, fit.nodes, fit.evidence)
        paths = Paths(grid, fit.nodes, confidence(packet, grid, fit), chosen)
        if model == "dense" or (model == "auto" and not fast):
            paths = with_dense_flow(packet, fit, paths, always=model == "dense")
    return paths.to_motion(events, packet, t_ref, angles)


class MotionEstimator(nn.Module):
    """Estimates each packet's motion from its events. The result carries no gradient.

    Args:
        model: ``"translation"``, ``"rotation"``, ``"affine"``, ``"homography"`` or ``"dense"``;
            ``"global"`` for the best of the first four; ``"auto"`` for the best of all. Rotation
            and homography act through the lens in ``events.cameras``, where there is one.
        time_varying: Also fit an acceleration.
        fast: Take fewer steps on coarser images, and leave dense flow out of ``"auto"``.
        adaptive: Stop when converged, and skip the stages that no packet needs. If False, the
            result is the same, but the work is fixed and never waits for the device.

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
        adaptive: bool = True,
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

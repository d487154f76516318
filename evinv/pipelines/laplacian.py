"""Images from their Laplacian: Poisson integration, with any prior."""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn

from evinv._tensors import check_finite, check_shape, full_precision
from evinv.errors import warn_unused
from evinv.events import Events
from evinv.imaging.display import ToneMap, tone_levels
from evinv.operators import Laplacian
from evinv.pipelines.diagnosis import check_positive
from evinv.pipelines.formulation import Formulation
from evinv.pipelines.image import Reconstruction
from evinv.priors import Prior
from evinv.priors.learned_laplacian import LaplacianNetwork
from evinv.solvers import LaplacianData

__all__ = ["LaplacianReconstructor"]


class LaplacianReconstructor(nn.Module):
    """Solves ``1/2 |c - laplacian(l)|^2 + weight R(l)``. No flow is needed.

    Args:
        prior, weight: As for :class:`Reconstructor`. ``none`` is plain Poisson integration.
        boundary: How the Laplacian was taken: ``neumann``, ``periodic`` or ``dirichlet``.
        network: Maps ``(events, t_ref)`` to the ``(B, 1, H, W)`` Laplacian of log brightness.
            By default, the one that evinv ships.
        validate: Refuse NaN. On a GPU, that waits for the device.

    >>> import torch
    >>> truth = torch.rand(1, 1, 8, 8, dtype=torch.float64)
    >>> result = LaplacianReconstructor("none")(Laplacian()(truth))
    >>> torch.allclose(result.log_brightness, truth - truth.mean())
    True
    """

    def __init__(
        self,
        prior: str | Prior = "tv",
        *,
        weight: Tensor | float | None = None,
        boundary: str = "neumann",
        network: nn.Module | None = None,
        validate: bool = True,
    ) -> None:
        super().__init__()
        self.prior = Formulation().prior(prior, weight)
        self.boundary, self.validate = Laplacian(boundary).boundary, validate
        self.network = LaplacianNetwork() if network is None else network
        self.tone_map: nn.Module = ToneMap()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._modules.setdefault("tone_map", ToneMap())  # Saved whole by evinv 0.6 or earlier.

    def forward(
        self, source: Tensor | Events, t_ref: Tensor | float | None = None, history: bool = False
    ) -> Reconstruction:
        """Reconstruct from a ``(B, 1, H, W)`` Laplacian, or from events through the network.

        The result's ``niwe`` is the Laplacian, and its ``flow`` is zero.
        """
        if t_ref is not None and not isinstance(source, Events):
            warn_unused(["t_ref"], "a Laplacian is that of one time already")
        laplacian = self.network(source.batched(), t_ref) if isinstance(source, Events) else source
        check_shape("the Laplacian", laplacian, "B", 1, "H", "W")
        if self.validate:
            check_finite("the Laplacian", laplacian)
            check_positive("the prior's weight", self.prior.weight)
        with full_precision(laplacian):
            data = LaplacianData(laplacian, self.boundary)
        solution = self.prior(data, history=history)
        levels = tone_levels(solution.log_brightness, self.prior.contrast, self.prior.curve)
        image = self.tone_map(solution.log_brightness, levels)
        flow = image.new_zeros(len(image), 2, *image.shape[2:])
        confidence = image.new_ones(len(image))
        return Reconstruction(
            image, niwe=data.target, flow=flow, confidence=confidence, **vars(solution)
        )

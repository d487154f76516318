"""The modelling choices that separate evinv's defaults from the paper's formulation."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from torch import Tensor

from evinv._tensors import check_choice
from evinv.errors import InputError, warn_unused
from evinv.imaging.iwe import BLUR, LAG
from evinv.operators import STENCILS
from evinv.priors import Prior, make_prior

__all__ = ["PRESETS", "Formulation"]


@dataclass(frozen=True)
class Formulation:
    """Pass one as ``preset`` to switch single choices, with ``dataclasses.replace``.

    Attributes:
        stencil: ``centred``, ``sobel``, or ``two_point``, which shifts the image by half a pixel.
            Video and frames measure the whole gradient, and take it along each axis.
        blur: The IWE's Gaussian, in pixels.
        balance: Rescale ON and OFF events to equal sums.
        exponentiate: Show brightness, and not its logarithm.
        mean_pull: The weight of ``l^2 / 2``, which settles what the events leave free.
        time_in_view: Normalise each pixel by the time for which the sensor saw it.
        slow: The displacement in pixels at which an equation has half its weight, so that
            nearly still pixels cannot amplify noise. At 0, all equations count alike.
        lag: Pixels by which events trail the scene along the flow, since a pixel fires only
            once a whole threshold has passed.
        threshold: The contrast threshold, unless one is given. The paper counts events.
        weight: Replaces the default weight of the Tikhonov, TV and Beltrami priors.
    """

    stencil: str = "centred"
    blur: float = BLUR
    balance: bool = True
    exponentiate: bool = True
    mean_pull: float = 3e-4
    time_in_view: bool = True
    slow: float = 0.5
    lag: float = LAG
    threshold: float = 0.3
    weight: float | None = None

    def __post_init__(self) -> None:
        check_choice("stencil", self.stencil, STENCILS)
        if not min(self.blur, self.mean_pull, self.slow) >= 0:
            raise InputError(f"blur, mean_pull and slow must not be negative: got {self}")

    def warn_if_set(self, names: Iterable[str], reason: str) -> None:
        """Name the choices that cannot act, unless they merely come with a preset."""
        if self not in PRESETS.values():
            defaults = vars(PRESETS["default"])
            warn_unused([name for name in names if getattr(self, name) != defaults[name]], reason)

    def prior(self, prior: str | Prior, weight: Tensor | float | None) -> Prior:
        """The module for a prior's name, or the module that was given."""
        if isinstance(prior, str):
            if weight is None and prior in ("tikhonov", "tv", "beltrami"):
                weight = self.weight
            return make_prior(prior, weight)
        if not isinstance(prior, Prior):
            raise InputError(
                f"prior must be a name or an evinv.priors.Prior, not {type(prior).__name__}; "
                "wrap a denoiser in evinv.priors.PlugAndPlay"
            )
        if weight is not None:
            raise InputError("a prior module carries its own weight: leave out weight=")
        return prior


PRESETS = {
    "default": Formulation(),
    "paper": Formulation(
        stencil="two_point",
        blur=0.0,  # Bilinear voting alone, as in the authors' published code.
        balance=False,
        exponentiate=False,
        mean_pull=0.0,
        time_in_view=False,
        slow=0.0,
        lag=0.0,
        threshold=1.0,
        weight=0.04,
    ),
}


def find_preset(preset: str | Formulation) -> Formulation:
    if isinstance(preset, Formulation):
        return preset
    return PRESETS[check_choice("preset", preset, PRESETS)]

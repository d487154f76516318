"""Regularisers, each with the solver that suits it."""

from __future__ import annotations

from torch import Tensor

from evinv._tensors import check_choice
from evinv.priors.base import Prior, Solution
from evinv.priors.drunet import DRUNet
from evinv.priors.ffdnet import FFDNet
from evinv.priors.learned import LearnedPrior
from evinv.priors.plug_and_play import HalfQuadraticSplitting, PlugAndPlay
from evinv.priors.published import load_denoiser
from evinv.priors.quadratic import NoPrior, Tikhonov
from evinv.priors.variation import Beltrami, TotalVariation

__all__ = [
    "Beltrami",
    "DRUNet",
    "FFDNet",
    "HalfQuadraticSplitting",
    "LearnedPrior",
    "NoPrior",
    "PlugAndPlay",
    "Prior",
    "Solution",
    "Tikhonov",
    "TotalVariation",
    "load_denoiser",
    "make_prior",
]

_BY_NAME = {
    "none": NoPrior,
    "tikhonov": Tikhonov,
    "tv": TotalVariation,
    "beltrami": Beltrami,
    "cnn": LearnedPrior,
}


def make_prior(name: str, weight: Tensor | float | None = None) -> Prior:
    """A prior by its name on the command line, with its own default weight unless one is given."""
    check_choice("prior", name, _BY_NAME)
    return _BY_NAME[name]() if weight is None else _BY_NAME[name](weight)

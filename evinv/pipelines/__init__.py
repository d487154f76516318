"""Whole reconstructions, composed from the stages."""

from evinv.pipelines.formulation import PRESETS, Formulation
from evinv.pipelines.image import Reconstruction, Reconstructor

__all__ = ["PRESETS", "Formulation", "Reconstruction", "Reconstructor"]

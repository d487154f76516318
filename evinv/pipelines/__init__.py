"""One window of events to one image, composed from the stages."""

from evinv.pipelines.formulation import PRESETS, Formulation
from evinv.pipelines.image import Reconstruction, Reconstructor
from evinv.pipelines.laplacian import LaplacianReconstructor
from evinv.settings import Settings

__all__ = [
    "PRESETS",
    "Formulation",
    "LaplacianReconstructor",
    "Reconstruction",
    "Reconstructor",
    "Settings",
]

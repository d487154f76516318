"""Metrics, protocols, the recurrent networks, and the benchmark that compares methods."""

from evinv.evaluation.intensity import equalise, stretch
from evinv.evaluation.networks import BTEB, E2VID, ECNN, FireNet, FireNetPlus, RecurrentNetwork
from evinv.evaluation.voxels import voxel_grid

__all__ = [
    "BTEB",
    "E2VID",
    "ECNN",
    "FireNet",
    "FireNetPlus",
    "RecurrentNetwork",
    "equalise",
    "stretch",
    "voxel_grid",
]

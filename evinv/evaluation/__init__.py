"""Metrics, protocols, the recurrent networks, and the benchmark that compares methods."""

from evinv.evaluation.benchmark import run_benchmark
from evinv.evaluation.clips import Clip
from evinv.evaluation.intensity import equalise, stretch
from evinv.evaluation.interpolation import CrossFade, EventIntegral
from evinv.evaluation.methods import ImageFolder, Inverse, Method, Network, Output
from evinv.evaluation.metrics import LPIPS, detail, mse, psnr, ssim, temporal_consistency
from evinv.evaluation.networks import (
    BTEB,
    E2VID,
    ECNN,
    FireNet,
    FireNetPlus,
    PIENet,
    RecurrentNetwork,
)
from evinv.evaluation.protocols import PROTOCOLS, Cut, Protocol
from evinv.evaluation.registration import register
from evinv.evaluation.report import read_results, write_report
from evinv.evaluation.results import Results
from evinv.evaluation.tasks import Checkerboard, metric_q
from evinv.evaluation.voxels import voxel_grid

__all__ = [
    "BTEB",
    "E2VID",
    "ECNN",
    "LPIPS",
    "PROTOCOLS",
    "Checkerboard",
    "Clip",
    "CrossFade",
    "Cut",
    "EventIntegral",
    "FireNet",
    "FireNetPlus",
    "ImageFolder",
    "Inverse",
    "Method",
    "Network",
    "Output",
    "PIENet",
    "Protocol",
    "RecurrentNetwork",
    "Results",
    "detail",
    "equalise",
    "metric_q",
    "mse",
    "psnr",
    "read_results",
    "register",
    "run_benchmark",
    "ssim",
    "stretch",
    "temporal_consistency",
    "voxel_grid",
    "write_report",
]

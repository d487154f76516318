"""Results on disk, and unattended runs over many recordings. Importing this does not load torch."""

from evinv.io.source import ReadOptions
from evinv.runs.batch import Progress, Report, run_batch
from evinv.runs.files import OutputError
from evinv.runs.request import FlowInput, Outputs, Request, Timing

__all__ = [
    "FlowInput",
    "OutputError",
    "Outputs",
    "Progress",
    "ReadOptions",
    "Report",
    "Request",
    "Timing",
    "run_batch",
]

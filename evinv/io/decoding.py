"""The readers of side files that other packages of evinv use."""

from evinv.io.calibration import read_calibration
from evinv.io.side_tables import side_numbers, side_rows

__all__ = ["read_calibration", "side_numbers", "side_rows"]

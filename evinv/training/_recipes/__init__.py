"""How the shipped weights are made. Run it as ``python -m evinv.training``."""

"""Triton kernels, one file for each file of :mod:`evinv.ops`. Importing one loads Triton."""

"""The paper's solvers, with its settings, on the CSR matrix of evinv's operator."""

from __future__ import annotations

import math
from unittest import mock

import numpy as np
import pylops
import torch
from pylops.optimization import cls_sparsity
from pylops.optimization.leastsquares import regularized_inversion
from pylops.optimization.sparsity import splitbregman
from scipy import sparse
from torch import Tensor

import evinv


def _as_operator(matrix: sparse.sparray) -> pylops.LinearOperator:
    rows = sparse.csr_array(matrix)
    rows.eliminate_zeros()
    rows.indices, rows.indptr = rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    return pylops.MatrixMult(rows)


def _difference(length: int) -> sparse.sparray:
    ones = np.ones(length - 1)
    return sparse.diags_array([np.append(-ones, 0), ones], offsets=[0, 1])


class PylopsProblem:
    """One window's weighted equations. Building them is not part of PyLops's time."""

    def __init__(self, events: evinv.Events, flow: Tensor) -> None:
        data = evinv.Reconstructor(layout="csr").data_term(events.to("cpu"), flow.cpu())
        entries = data.operator.matrix()
        matrix = sparse.csr_array(
            (entries.values().double(), tuple(entries.indices())), entries.shape
        )
        root = data.weight.sqrt().flatten().double().numpy()
        self.operator = _as_operator(sparse.diags_array(root) @ matrix)
        self.target = root * data.target.flatten().numpy()
        self.pull, self.size = data.pull, events.size
        # As one matrix, the gradient is a little faster than PyLops's own derivative operators.
        height, width = self.size
        down = sparse.kron(_difference(height), sparse.eye_array(width))
        across = sparse.kron(sparse.eye_array(height), _difference(width))
        self.gradient = _as_operator(sparse.vstack([down, across]))

    def _image(self, solution: np.ndarray) -> Tensor:
        return torch.from_numpy(solution).float().reshape(1, 1, *self.size)

    def tikhonov(self, weight: float) -> Tensor:
        """LSQR with 100 iterations, on exactly evinv's objective."""
        solution = regularized_inversion(
            self.operator,
            self.target,
            [self.gradient],
            epsRs=[math.sqrt(2 * weight)],
            damp=math.sqrt(self.pull),
            iter_lim=100,
        )
        return self._image(solution[0])

    def tv(self, weight: float) -> Tensor:
        """Split Bregman as the paper runs it: anisotropic, and without the pull to the mean."""
        return self._split_bregman(weight, None)

    def tv_on_our_objective(self, weight: float) -> Tensor:
        """The same iterations on exactly evinv's objective. It is slower, so it is not timed."""

        def shrink_vectors(slopes: np.ndarray, threshold: float) -> np.ndarray:
            length = np.tile(np.hypot(*slopes.reshape(2, -1)), 2)
            return slopes * (1 - threshold / np.maximum(length, threshold))

        with mock.patch.object(cls_sparsity, "_softthreshold", shrink_vectors):
            return self._split_bregman(weight, [pylops.Identity(len(self.target))])

    def _split_bregman(self, weight: float, ridge: list[pylops.LinearOperator] | None) -> Tensor:
        solution = splitbregman(
            self.operator,
            self.target,
            [self.gradient],
            niter_outer=20,
            niter_inner=5,
            RegsL2=ridge,
            epsRL1s=[math.sqrt(weight)],  # PyLops weighs by the square.
            epsRL2s=[self.pull] if ridge else None,
            tol=1e-4,
            iter_lim=10,
            damp=1e-4,
        )
        return self._image(solution[0])

"""Many of ADMM's steps in one call."""

from __future__ import annotations

import numpy as np

from evinv._ops.admm import Parts, momentum_at
from evinv._ops.admm.driver import Driver
from evinv._ops.jit import sample_by_sample
from evinv._ops.spectral import cpu as spectral
from evinv._ops.splitting import cpu as splitting
from evinv._ops.stencil import cpu as stencil

_driver = Driver(Parts.of(stencil, spectral, splitting), np.empty_like)
admm_solve, admm_trace = sample_by_sample(_driver.solve), _driver.trace


def admm_retrace(
    images: np.ndarray, dual: np.ndarray, radius: np.ndarray, penalty: float, lift: float,
    information: np.ndarray, pull: np.ndarray | None, shift: np.ndarray, coefficients: np.ndarray,
    centred: bool, first: int, to_last_image: np.ndarray, to_last_dual: np.ndarray,
    to_last_force: np.ndarray, weighted: bool, *gradients: np.ndarray,
) -> None:  # fmt: skip
    """Every gradient is updated where it lies, since moving memory is most of the work."""
    to_image, to_dual, to_force, to_rhs, to_radius, products = gradients
    for gradient, start in zip(
        gradients, (to_last_image, to_last_dual, to_last_force, 0, 0, 0), strict=True
    ):
        gradient[:] = start
    duals, numbers, work = [dual], (radius, penalty, lift), np.empty_like(to_image)
    for image in images[:-1]:
        duals.append(np.empty_like(dual))
        splitting.admm_dual(image, duals[-2], *numbers, duals[-1])
    totals = to_image, to_dual, to_radius if weighted else to_radius[:0]
    for taken in reversed(range(len(images))):
        np.multiply(to_force, momentum_at(first + taken + 1), work)
        spectral.precondition(to_image, coefficients, work, centred, to_force)
        stencil.stencil(to_force, information, pull, shift, None, work)
        to_image -= work
        to_rhs += to_force
        stencil.slope_products(images[taken], to_force, products, products)
        splitting.add_step_back(images[taken], duals.pop(), *numbers, to_dual, to_force, *totals)

"""ADMM's steps, each writing to the buffers that the one before last has finished with."""

import numpy as np

from evinv.kernels.spectral import precondition
from evinv.kernels.splitting import admm_step
from evinv.kernels.stencil import stencil
from evinv.ops.admm import momentum_at


def admm_solve(
    image: np.ndarray, dual: np.ndarray, radius: np.ndarray, penalty: float, lift: float,
    rhs: np.ndarray, information: np.ndarray, pull: np.ndarray | None, shift: np.ndarray,
    coefficients: np.ndarray, centred: bool, count: int, out: np.ndarray,
) -> None:  # fmt: skip
    force, (product, spare, *forces) = rhs, (np.empty_like(out) for _ in range(4))
    duals = [np.empty_like(dual) for _ in range(2)]
    for iteration in range(count):
        turn = (count - 1 - iteration) % 2  # So that the last step writes to `out`.
        stencil(image, information, pull, shift, None, product)
        admm_step(
            image, dual, radius, penalty, lift, rhs, product, force, momentum_at(iteration),
            duals[turn], forces[turn],
        )  # fmt: skip
        dual, force, start, image = duals[turn], forces[turn], image, (out, spare)[turn]
        precondition(force, coefficients, start, centred, image)

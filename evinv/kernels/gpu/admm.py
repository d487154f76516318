"""ADMM's steps, each writing to the buffers that the one before last has finished with."""

import torch
from torch import Tensor

from evinv.kernels.gpu.spectral import precondition
from evinv.kernels.gpu.splitting import admm_step
from evinv.kernels.gpu.stencil import stencil
from evinv.ops.admm import momentum_at


def admm_solve(
    image: Tensor, dual: Tensor, radius: Tensor, penalty: float, lift: float,
    rhs: Tensor, information: Tensor, pull: Tensor | None, shift: Tensor,
    coefficients: Tensor, centred: bool, count: int, out: Tensor,
) -> None:  # fmt: skip
    force, (product, spare, *forces) = rhs, (torch.empty_like(out) for _ in range(4))
    duals = [torch.empty_like(dual) for _ in range(2)]
    for iteration in range(count):
        turn = (count - 1 - iteration) % 2  # So that the last step writes to `out`.
        stencil(image, information, pull, shift, None, product)
        admm_step(
            image, dual, radius, penalty, lift, rhs, product, force, momentum_at(iteration),
            duals[turn], forces[turn],
        )  # fmt: skip
        dual, force, start, image = duals[turn], forces[turn], image, (out, spare)[turn]
        precondition(force, coefficients, start, centred, image)

"""The CPU's kernels that work on sixteen pixels at once, at the sizes where that has edges."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from evinv._ops import admm, cg, sampling, stencil, trust
from evinv._ops.spectral import precondition

CPU = torch.device("cpu")
IN_LANES = [
    *(stencil.stencil, stencil.slope_products, cg.cg_iterate),
    *(admm.admm_solve, admm.admm_retrace, sampling.sample, sampling.slopes),
]


@pytest.mark.parametrize("operator", IN_LANES, ids=lambda operator: operator.name)
@pytest.mark.parametrize("width", [16, 17, 18, 47])
def test_rows_end_anywhere(operator, width):
    assert trust.deviation(operator, "numba", CPU, (2, 5, width)) < 2e-5


# Every radix, two odd ones together, a prime by itself, and primes that are convolved.
@pytest.mark.parametrize("height", [1, 2, 9, 24, 50, 77, 97, 101, 206])
@pytest.mark.parametrize("width", [1, 31, 32, 49])
def test_the_transform_takes_any_size(height, width):
    assert trust.deviation(precondition, "numba", CPU, (2, height, width)) < 2e-5


def test_threads_do_not_share_the_transforms_memory():
    residuals, coefficients = torch.randn(8, 1, 1, 120, 160), torch.ones(1, 4)

    def solve(residual):
        return precondition.run("numba", residual, coefficients, None, True)

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(solve, list(residuals) * 20))
    assert torch.equal(torch.stack(together), torch.stack([solve(each) for each in residuals] * 20))

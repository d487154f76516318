import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from evinv import InputError
from evinv.operators import STENCILS, CentredGradient, DirectionalDerivative, Gradient, Laplacian

BUILDERS = {
    "gradient": lambda flow: Gradient(),
    "centred gradient": lambda flow: CentredGradient(),
    **{b: lambda flow, b=b: Laplacian(b) for b in ("neumann", "periodic", "dirichlet")},
    **{s: lambda flow, s=s: DirectionalDerivative(flow, s) for s in STENCILS},
    **{
        f"{s} {layout}": lambda flow, s=s, k=layout: DirectionalDerivative(flow, s).sparse(k)
        for s in STENCILS
        for layout in ("coo", "csr")
    },
}


@pytest.mark.parametrize("name", BUILDERS)
@given(batch=st.integers(1, 3), height=st.integers(3, 8), width=st.integers(3, 8))
def test_adjoint(name, device, batch, height, width):
    flow = torch.randn(batch, 2, height, width, dtype=torch.float64, device=device)
    operator, image = BUILDERS[name](flow), torch.randn_like(flow[:, :1])
    values = torch.randn_like(operator(image))
    torch.testing.assert_close(
        (operator(image) * values).sum(), (image * operator.adjoint(values)).sum()
    )


@pytest.mark.parametrize("stencil", STENCILS)
def test_a_plane_gives_its_slope_against_the_flow(stencil, device, dtype):
    rows, columns = torch.meshgrid(
        *[torch.arange(6, device=device, dtype=dtype)] * 2, indexing="ij"
    )
    flow = rows.new_tensor([30, -40]).view(1, 2, 1, 1).expand(1, 2, 6, 6)
    result = DirectionalDerivative(flow, stencil)((2 * columns + 5 * rows)[None, None])[0, 0]
    expected = torch.zeros_like(result)
    expected[1:-1, 1:-1] = -(2 * 0.6 - 5 * 0.8)
    torch.testing.assert_close(result, expected)


@pytest.mark.parametrize("layout", ["coo", "csr"])
@pytest.mark.parametrize("stencil", STENCILS)
def test_sparse_forms_equal_the_stencil_in_values_and_gradients(stencil, layout, device):
    flow = torch.randn(2, 2, 5, 6, dtype=torch.float64, device=device, requires_grad=True)
    image = torch.randn_like(flow[:, :1], requires_grad=True)
    results = []
    for sparse in (False, True):
        operator = DirectionalDerivative(flow, stencil)
        operator = operator.sparse(layout) if sparse else operator
        value = operator.adjoint(operator(image))
        results.append((value, *torch.autograd.grad(value.sin().sum(), (flow, image))))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("stencil", STENCILS)
def test_coo_is_block_diagonal_and_differentiable(stencil):
    flow = torch.randn(2, 2, 4, 5, dtype=torch.float64, requires_grad=True)
    matrix = DirectionalDerivative(flow, stencil).to_coo()
    assert matrix.layout == torch.sparse_coo
    blocks = [DirectionalDerivative(one[None], stencil).to_csr().to_dense() for one in flow]
    torch.testing.assert_close(matrix.to_dense(), torch.block_diag(*blocks))
    assert torch.autograd.gradcheck(
        lambda flow: DirectionalDerivative(flow, stencil).to_coo().to_dense(), flow, fast_mode=True
    )


def test_wrong_input_is_named():
    with pytest.raises(InputError, match=r"flow must have shape \(B, 2, H, W\)"):
        DirectionalDerivative(torch.zeros(1, 4, 4, 2))
    with pytest.raises(InputError, match="stencil must be one of"):
        DirectionalDerivative(torch.zeros(1, 2, 4, 4), "central")

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from image_checks import relative_error
from scipy.optimize import minimize

from evinv import Reconstructor
from evinv.operators import STENCILS, DirectionalDerivative, Gradient, Laplacian
from evinv.priors import Beltrami, NoPrior, PlugAndPlay, Tikhonov, TotalVariation
from evinv.simulate import example
from evinv.solvers import ADMM, ConjugateGradient, LaplacianData, LeastSquares, Status

SIZE = (6, 7)


def dense(operator, size=SIZE):
    basis = torch.eye(size[0] * size[1], dtype=torch.float64).view(-1, 1, 1, *size)
    return torch.stack([operator(image).flatten() for image in basis], 1)


def system(batch=2, size=12, **where):
    root = torch.randn(batch, size, size, **where)
    return root @ root.mT + size * torch.eye(size, **where), torch.randn(batch, size, 1, **where)


def problem(stencil="centred"):
    operator = DirectionalDerivative(torch.randn(1, 2, *SIZE, dtype=torch.float64) + 1, stencil)
    target = torch.randn(1, 1, *SIZE, dtype=torch.float64) / 4
    return operator, target, LeastSquares(operator, target).pulled(0.01)


def test_cg_agrees_with_a_dense_solve(device, dtype):
    matrix, rhs = system(device=device, dtype=dtype)
    solve = ConjugateGradient()(matrix.matmul, rhs, initial=torch.randn_like(rhs))
    assert solve.converged.all()
    torch.testing.assert_close(solve.value, torch.linalg.solve(matrix, rhs), atol=1e-5, rtol=1e-4)


@given(st.integers(-25, 25), st.integers(-6, 6))
def test_cg_is_scale_invariant(rhs_power, matrix_power):
    matrix, rhs = system()
    scaled = ConjugateGradient()((matrix * 10.0**matrix_power).matmul, rhs * 10.0**rhs_power)
    restored = scaled.value.double() * 10.0 ** (matrix_power - rhs_power)
    assert relative_error(restored, torch.linalg.solve(matrix, rhs)) < 1e-4


def test_each_sample_reports_its_own_end():
    diagonals = torch.stack([torch.ones(9), torch.logspace(0, 3, 9), -torch.ones(9), torch.ones(9)])
    rhs = torch.ones(4, 9) * torch.tensor([[1], [1], [1], [0]])
    solve = ConjugateGradient(max_iterations=3)(diagonals.mul, rhs)
    ends = [Status.CONVERGED, Status.MAX_ITERATIONS, Status.BREAKDOWN, Status.CONVERGED]
    assert solve.status.tolist() == ends
    assert solve.iterations.tolist() == [1, 3, 0, 0]
    assert solve.value.isfinite().all()


def test_fixed_iterations_give_the_converged_answer():
    matrix, rhs = system()
    fixed = ConjugateGradient(iterations=200)(matrix.matmul, rhs)
    assert torch.equal(fixed.value, ConjugateGradient()(matrix.matmul, rhs).value)


def test_implicit_gradient_reaches_what_the_matrix_is_made_from(device):
    matrix, rhs = system(size=5, dtype=torch.float64, device=device)

    def solve(root, rhs):
        return ConjugateGradient()((root @ root.mT).matmul, rhs).value

    assert torch.autograd.gradcheck(solve, (matrix.requires_grad_(), rhs.requires_grad_()))


def test_backward_memory_does_not_grow_with_iterations():
    def saved_elements(iterations):
        sizes = []
        diagonal = torch.logspace(0, 4, 200)[None].requires_grad_()
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()), lambda t: t
        ):
            solve = ConjugateGradient(iterations=iterations)(diagonal.mul, torch.ones(1, 200))
        assert solve.iterations == iterations
        return sum(sizes)

    assert 0 < saved_elements(2) == saved_elements(80)


@pytest.mark.parametrize("stencil", STENCILS)
def test_quadratic_priors_agree_with_dense_solves(stencil):
    operator, target, data = problem(stencil)
    d, g, identity = dense(operator), dense(Gradient()), torch.eye(42, dtype=torch.float64)
    for prior, term in ((Tikhonov(0.03), 0.06 * g.T @ g), (NoPrior(1e-3), 1e-3 * identity)):
        expected = torch.linalg.solve(d.T @ d + term + 0.01 * identity, d.T @ target.flatten())
        torch.testing.assert_close(prior(data).log_brightness.flatten(), expected)


@pytest.mark.parametrize("stencil", STENCILS)
@pytest.mark.parametrize("kind", [TotalVariation, Beltrami])
def test_admm_reaches_the_minimum_that_scipy_finds(kind, stencil):
    operator, target, data = problem(stencil)
    prior = kind(0.02, solver=ADMM(300))
    d, g, b = dense(operator).numpy(), dense(Gradient()).numpy(), target.flatten().numpy()

    def objective(x):
        slopes = (g @ x).reshape(2, -1)
        lengths = np.sqrt((slopes**2).sum(0) + max(prior.lift, 1e-6) ** 2)
        value = ((d @ x - b) ** 2).sum() / 2 + 0.005 * x @ x + 0.02 * (lengths - prior.lift).sum()
        return value, d.T @ (d @ x - b) + 0.01 * x + 0.02 * g.T @ (slopes / lengths).ravel()

    best = minimize(objective, np.zeros(42), jac=True, method="BFGS").fun
    solution = prior(data, history=True)
    assert objective(solution.log_brightness.flatten().numpy())[0] == pytest.approx(best, rel=1e-4)
    assert float(solution.costs[-1]) == pytest.approx(best, rel=1e-4)
    assert solution.iterates.shape == (301, 1, 1, *SIZE)


@pytest.mark.parametrize("iterations", [1, 12, 23])
@pytest.mark.parametrize("kind", [TotalVariation, Beltrami])
def test_admm_shortcuts_equal_its_recorded_steps(kind, iterations):
    simulation, prior = example("rotation", size=(12, 16)), kind(solver=ADMM(iterations))
    flow, results = simulation.flow().requires_grad_(), []
    for history in (True, False):
        data = Reconstructor().data_term(simulation.events, flow)
        image = prior(data, history=history).log_brightness
        results.append((image, *torch.autograd.grad(image.square().sum(), flow)))
    assert max(map(relative_error, *results)) < 1e-4
    with torch.no_grad():
        assert torch.equal(prior(data).log_brightness, image)


def test_the_preconditioner_saves_most_iterations():
    simulation = example()
    data = Reconstructor().data_term(simulation.events, simulation.flow())
    plain = ConjugateGradient()(data.matrix(0.04), data.rhs)
    assert 3 * data.solve(ConjugateGradient(), smoothing=0.04).iterations < plain.iterations


@pytest.mark.parametrize("boundary", ["neumann", "periodic", "dirichlet"])
@pytest.mark.parametrize("size", [(6, 7), (5, 4)])
def test_laplacian_closed_form(boundary, size):
    truth, centre = torch.randn(2, 1, 1, *size, dtype=torch.float64)
    data, k = LaplacianData(Laplacian(boundary)(truth), boundary), dense(Laplacian(boundary), size)
    offset = 0 if boundary == "dirichlet" else truth.mean()
    torch.testing.assert_close(NoPrior()(data).log_brightness, truth - offset)
    step = data.solve(ConjugateGradient(), shift=0.5, centre=centre).value
    expected = torch.linalg.solve(
        k @ k + 0.5 * torch.eye(len(k)), (data.rhs + centre / 2).flatten()
    )
    torch.testing.assert_close(step.flatten(), expected)


def test_plug_and_play_follows_the_papers_recursion():
    operator, target, data = problem()
    sigmas = []

    def denoiser(image, sigma):
        sigmas.append(sigma)
        return 0.5 + (image - 0.5) * 0.8

    solution = PlugAndPlay(denoiser, 0.4, steps=3, sigmas=(0.08, 0.02))(data, history=True)
    assert sigmas == pytest.approx([0.08, 0.04, 0.02])
    d, z = dense(operator), TotalVariation()(data).log_brightness.flatten()
    for mu in (0.4 / 16, 0.4 / 4, 0.4):
        x = torch.linalg.solve(
            d.T @ d + (mu + 0.01) * torch.eye(42), d.T @ target.flatten() + mu * z
        )
        z = x.mean() + 0.8 * (x - x.mean())
    torch.testing.assert_close(solution.iterates[-1].flatten(), z, atol=1e-6, rtol=0)


def test_checkpointing_keeps_the_gradients():
    *_, data = problem()
    network = torch.nn.Conv2d(1, 1, 3, padding=1).double()
    gradients = []
    for checkpointing in (False, True):
        prior = PlugAndPlay(lambda x, s: x + s * network(x).tanh(), checkpointing=checkpointing)
        gradients.append(torch.autograd.grad(prior(data).log_brightness.std(), network.weight))
    assert gradients[0][0].abs().sum() > 0
    torch.testing.assert_close(*gradients)

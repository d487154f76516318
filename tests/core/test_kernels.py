"""Each fused kernel against its plain torch twin."""

import contextlib

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from image_checks import relative_error

from evinv import Events, iwe, kernels
from evinv.fusion.belief import carry, outer
from evinv.solvers import ConjugateGradient, GradientData, SpectralPreconditioner
from evinv.solvers.admm import dual_step

shapes = given(st.integers(1, 3), st.integers(3, 12), st.integers(3, 20))


def assert_twins(function, *inputs, gradients=True):
    results = []
    for context in (contextlib.nullcontext(), kernels.disabled()):
        leaves = [value.clone().requires_grad_(gradients) for value in inputs]
        with context:
            value = function(*leaves)
        probe = torch.arange(value.numel()).view_as(value).sin()
        slopes = torch.autograd.grad((value * probe).sum(), leaves) if gradients else ()
        results.append((value, *slopes))
    for fused, plain in zip(*results, strict=True):
        assert plain.abs().max() < 1e-6 or relative_error(fused, plain) < 2e-3


def test_kernels_serve_real_float32_tensors_only():
    assert kernels.applies(torch.zeros(1))
    assert not kernels.applies(torch.zeros(1).double())
    assert not kernels.applies(torch.zeros(1, device="meta"))
    with kernels.disabled():
        assert not kernels.applies(torch.zeros(1))


@shapes
def test_normal_operator(batch, height, width):
    def product(image, information, pull, smoothing, shift):
        data = GradientData(information, information[:, :2]).pulled(pull)
        return data.matrix(smoothing, shift)(image)

    image, pull = torch.randn(2, batch, 1, height, width)
    assert_twins(product, image, torch.randn(batch, 3, height, width), pull, *torch.rand(2, batch))


@pytest.mark.parametrize("centred", [True, False])
@shapes
def test_preconditioner(centred, batch, height, width):
    along_x, along_y = torch.rand(2, batch)
    assert_twins(
        lambda image: SpectralPreconditioner(image, along_x, along_y, 0.05, 1e-3, centred)(image),
        torch.randn(batch, 1, height, width),
    )


@pytest.mark.parametrize("lift", [0.0, 0.5])
@shapes
def test_admm_step(lift, batch, height, width):
    assert_twins(
        lambda *tensors: torch.cat(dual_step(*tensors, 0.3, lift), 1),
        torch.randn(batch, 1, height, width),
        torch.randn(batch, 3, height, width),
        1 + torch.rand(batch),
    )


@shapes
def test_carry(batch, height, width):
    heading, evidence, displacement = torch.randn(3, batch, 2, height, width)
    belief = torch.cat([outer(heading, heading), evidence], 1)
    variance = torch.rand(batch, 1, height, width)
    assert_twins(carry, belief, 3 * displacement, variance, gradients=False)


@shapes
def test_time_in_view(batch, height, width):
    flow, limits = 9 * torch.randn(batch, 2, height, width), torch.rand(2, batch) - 0.1
    assert_twins(iwe.time_in_view, flow, *limits, gradients=False)


@shapes
def test_conjugate_gradient_steps(batch, height, width):
    def solve(diagonal, rhs):
        return ConjugateGradient(iterations=3)(diagonal.mul, rhs.mT).value

    assert_twins(solve, 1 + 9 * torch.rand(batch, height, width), torch.randn(batch, width, height))


@pytest.mark.parametrize("accelerating", [False, True])
@shapes
def test_image_of_warped_events(accelerating, batch, height, width):
    t = torch.rand(batch, 60, dtype=torch.float64)

    def image(x, y, weight, flow, t_ref):
        events = Events(t, x, y, t > 0.4, (height, width), weight=weight, valid=t < 0.9)
        return iwe.image_of_warped_events(
            events, flow, t_ref, -flow if accelerating else None, scale=2
        )

    x, y, weight = torch.rand(3, batch, 60)
    inputs = (x * width - 0.5, y * height - 0.5, weight, 3 * torch.randn(batch, 2, height, width))
    assert_twins(image, *inputs, torch.rand(batch))

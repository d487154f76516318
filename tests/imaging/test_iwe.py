import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from image_checks import correlation
from scipy.ndimage import gaussian_filter

from evinv import Events, imaging
from evinv.imaging.display import ToneMap
from evinv.imaging.thresholds import balanced_thresholds
from evinv.operators import DirectionalDerivative
from evinv.simulate import example


def test_warp_known_values(device, dtype):
    columns = torch.tensor([[10.0, 11.0], [2, 5], [3, 3], [1, 1]], dtype=dtype, device=device)
    flow = columns.new_tensor([4.0, -2.0]).view(1, 2, 1, 1).expand(1, 2, 8, 8)
    warped = imaging.Warp()(Events(*columns, (8, 8)), flow, 10.5, acceleration=2 * flow)
    assert (warped.dtype, warped.device.type) == (dtype, device.type)
    torch.testing.assert_close(warped.x, columns.new_tensor([[3.0, 2.0]]))
    torch.testing.assert_close(warped.y, columns.new_tensor([[2.5, 4.5]]))


@given(st.integers(2, 9), st.integers(2, 9), st.integers(0, 1000))
def test_splat_is_the_adjoint_of_sample(height, width, seed):
    torch.manual_seed(seed)
    x, y, values = torch.rand(3, 2, 20, dtype=torch.float64)
    x, y = x * (width - 1), y * (height - 1)
    field = torch.randn(2, 1, height, width, dtype=torch.float64)
    splatted = imaging.splat(x, y, values, (height, width))
    torch.testing.assert_close(
        (splatted * field).sum(), (imaging.sample(field, x, y)[:, 0] * values).sum()
    )


def test_splat_drops_what_leaves_the_grid():
    x, y = torch.tensor([[-0.5, -40.0, 1e9, 1.0]]), torch.tensor([[0.0, 0.0, 1.0, 7.0]])
    assert imaging.splat(x, y, torch.ones(1, 4), (3, 3)).flatten().tolist() == [0.5] + [0] * 8


def test_blur_agrees_with_scipy():
    image = torch.rand(1, 1, 9, 11, dtype=torch.float64)
    expected = gaussian_filter(image[0, 0].numpy(), 1.0, mode="nearest", radius=3)
    torch.testing.assert_close(imaging.blur(image, 1.0)[0, 0], torch.from_numpy(expected))


def test_niwe_is_the_derivative_along_the_flow():
    simulation = example(duration=0.2)
    niwe = imaging.NormalizedIWE(sigma=0)(simulation.events, simulation.flow(), threshold=0.2)
    expected = DirectionalDerivative(simulation.flow())(simulation.log_brightness())
    assert correlation(niwe, expected, border=8) > 0.95
    assert niwe[..., 8:-8, 8:-8].std() / expected[..., 8:-8, 8:-8].std() == pytest.approx(
        1, abs=0.1
    )


def test_time_in_view_known_values():
    rightwards = torch.tensor([10.0, 0]).view(1, 2, 1, 1).expand(1, 2, 3, 30)
    seconds = imaging.time_in_view(rightwards, torch.tensor([0.2]), torch.tensor([0.4]))[0, 0, 1]
    torch.testing.assert_close(seconds[[0, 15, 29]], torch.tensor([0.45, 0.6, 0.25]))


def test_balance_evens_out_a_biased_sensor_and_survives_one_polarity():
    on, off = torch.tensor([44e3, 96e3, 1e5]), torch.tensor([56e3, 4e3, 0])
    rising, falling = balanced_thresholds(on, off, 0.3).unbind(1)
    assert ((rising * on / (falling * off))[:2] - 1).abs().max() < 0.02
    assert 0.15 < rising[2] < falling[2] < 7


@pytest.mark.parametrize("module", [imaging.ImageOfWarpedEvents(), imaging.NormalizedIWE(scale=2)])
def test_gradcheck(module, device):
    t, x, y, weight = torch.rand(4, 12, dtype=torch.float64, device=device)
    flow = torch.randn(1, 2, 4, 5, dtype=torch.float64, device=device)

    def image(x, y, weight, flow, threshold):
        events = Events(t, x, y, t > 0.5, (4, 5), weight=weight)
        return module(events, flow, threshold=threshold)

    inputs = [
        v.requires_grad_() for v in (4 * x, 3 * y, weight + 0, flow, t.new_tensor([0.2, 0.3]))
    ]
    assert torch.autograd.gradcheck(image, inputs, fast_mode=True, nondet_tol=1e-10)


@given(st.floats(1e-6, 1e3), st.floats(-50, 50), st.booleans())
def test_tone_map_keeps_order_and_range(gain, offset, exponentiate):
    ramp = torch.linspace(-1, 1, 400).view(1, 1, 20, 20) * gain + offset
    image = ToneMap(exponentiate)(ramp).flatten()
    assert 0 <= image.min() <= image.max() <= 1
    assert (image.diff() >= -1e-6).all()

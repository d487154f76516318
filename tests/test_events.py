import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from evinv import Camera, Events, InputError
from evinv.imaging.noise import NoiseFilter
from evinv.imaging.rectify import Rectify
from evinv.simulate import Sensor, example


def packet(count, start=0.0):
    t = start + torch.rand(count, dtype=torch.float64).sort().values
    return Events(t, torch.rand(count) * 7, torch.rand(count) * 5, torch.rand(count) > 0.5, (6, 8))


@given(st.lists(st.integers(0, 9), min_size=1, max_size=4))
def test_unbind_undoes_stack(lengths):
    packets = [packet(length, start=1.7e9) for length in lengths]
    batch = Events.stack(packets)
    starts, ends = batch.window()
    for original, restored, start, end in zip(packets, batch.unbind(), starts, ends, strict=True):
        assert all(torch.equal(getattr(original, k), getattr(restored, k)) for k in "txyp")
        assert (start, end) == original.window()


@pytest.mark.parametrize(
    "polarity", [torch.tensor([True, False]), torch.tensor([1, 0]).byte(), torch.tensor([1.0, -1])]
)
def test_polarity_conventions(polarity):
    zeros = torch.zeros(2)
    assert Events(zeros, zeros, zeros, polarity, (1, 1)).p.tolist() == [1, -1]


def test_changing_dtype_keeps_time_exact():
    events = packet(5, start=1.7e9)
    assert torch.equal(events.to(torch.float64).to("cpu", torch.float32).t, events.t)


def test_bad_events_name_the_cause():
    one = torch.ones(3)
    with pytest.raises(InputError, match=r"x, like t, must have shape \(3\)"):
        Events(one, one[:2], one, one, (4, 4))
    with pytest.raises(InputError, match="y runs from 5 to 5, outside"):
        Events(one, one, one * 5, one, (4, 9))
    with pytest.raises(InputError, match="t must be finite"):
        Events(one * torch.nan, one, one, one, (4, 4))
    with pytest.raises(InputError, match="differ in sensor size"):
        Events.stack([packet(2), Events(one, one, one, one, (4, 4))])


def test_unproject_inverts_a_strong_lens():
    camera = Camera(199, 198, 132, 110, -0.37, 0.15, -3e-4, -8e-4)
    x, y = torch.rand(2, 500, dtype=torch.float64) * torch.tensor([[239], [179]])
    torch.testing.assert_close(camera.project(*camera.unproject(x, y)), (x, y))


def test_rectify_agrees_with_opencv():
    cv2 = pytest.importorskip("cv2")
    image = example().brightness()
    matrix = torch.tensor([[60.0, 0, 31], [0, 58, 24], [0, 0, 1]]).numpy()
    expected = cv2.undistort(image[0, 0].numpy(), matrix, (-0.3, 0.1, 0.002, 0.001))
    result = Rectify(Camera(60, 58, 31, 24, -0.3, 0.1, 0.002, 0.001))(image)
    torch.testing.assert_close(result[0, 0], torch.from_numpy(expected), atol=0.02, rtol=0)


def test_filter_removes_hot_pixels_and_keeps_the_scene(device):
    simulation = example(sensor=Sensor(hot_pixels=0.01, hot_pixel_rate=2000))
    kept = NoiseFilter()(simulation.events.to(device)).valid[0].cpu().float()
    assert kept[simulation.labels < 0].mean() < 0.1
    assert kept[simulation.labels >= 0].mean() > 0.95


def test_filter_removes_sparse_background_activity():
    events = example(speed=0, sensor=Sensor(noise_rate=0.2)).events
    assert len(events) > 30
    assert NoiseFilter()(events).valid.float().mean() < 0.4

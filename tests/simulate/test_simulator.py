import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import avg_pool2d, grid_sample

from evinv import Camera, InputError
from evinv._tensors import pixel_grid
from evinv.simulate import (
    CameraRotation,
    Layer,
    Scene,
    Sensor,
    Trajectory,
    dead_leaves,
    example,
    shapes,
    simulate,
    text,
)

SIZE = (24, 32)


def per_pixel(events, values):
    index = (events.y * events.size[1] + events.x).long()
    return values.new_zeros(math.prod(events.size)).index_add(0, index, values).view(events.size)


def ramp_scene(slope=0.05, speed=100.0):
    """Log brightness that rises at slope * speed per second in every pixel."""
    image = torch.exp(-slope * torch.arange(80.0)).expand(1, 8, 80)
    return Scene(Layer(image, Trajectory(velocity=(speed, 0))), (8, 16))


@given(on=st.floats(0.05, 0.5), off=st.floats(0.05, 0.5), seed=st.integers(0, 99))
def test_events_sum_to_the_change_in_log_brightness(on, off, seed):
    simulation = example(size=(12, 16), sensor=Sensor(on, off), seed=seed, duration=0.05)
    events = simulation.events
    summed = per_pixel(events, torch.where(events.p > 0, on, -off))
    change = (simulation.log_brightness(0.05) - simulation.log_brightness(0.0))[0, 0]
    assert (summed - change).abs().max() <= on + off + 1e-4
    assert (events.t.diff() >= 0).all()


def test_a_ramp_fires_at_the_known_rate(device, dtype):
    layer = ramp_scene().layers[0]
    scene = Scene(Layer(layer.image.to(device, dtype), layer.motion), (8, 16))
    events = simulate(scene, 0.2).events
    assert (events.device.type, events.dtype) == (device.type, dtype)
    assert (events.p == 1).all()
    gaps = events.t[(events.x == 3) & (events.y == 3)].diff()
    assert len(gaps) >= 3
    torch.testing.assert_close(gaps, torch.full_like(gaps, 0.2 / 5), atol=3e-4, rtol=0)


@pytest.mark.parametrize("period", [0.001, 0.02])
def test_change_during_the_refractory_period_is_lost(period):
    events = simulate(ramp_scene(), 0.25, Sensor(refractory_period=period)).events
    gaps = events.t[(events.x == 3) & (events.y == 3)].diff()
    assert len(gaps) >= 3
    torch.testing.assert_close(gaps, torch.full_like(gaps, 0.04 + period), atol=3e-4, rtol=0)


def test_mismatch_spreads_the_rates_between_pixels():
    events = simulate(ramp_scene(), 0.25, Sensor(threshold_on=0.02, mismatch=0.2)).events
    assert per_pixel(events, events.p).log().std() == pytest.approx(0.2, rel=0.2)


def test_the_photoreceptor_delays_events():
    prompt, late = (
        example(size=SIZE, sensor=Sensor(time_constant=lag)).events for lag in (0.0, 0.003)
    )
    assert late.t[:100].mean() > 1.5 * prompt.t[:100].mean()


def test_a_still_scene_gives_only_noise_and_hot_pixels():
    scene = Scene(Layer(shapes(SIZE)), SIZE)
    assert len(simulate(scene, 1.0).events) == 0
    noisy = simulate(scene, 1.0, Sensor(noise_rate=3, hot_pixels=0.01, hot_pixel_rate=400))
    counts = per_pixel(noisy.events, noisy.events.p.abs())
    assert (noisy.labels == -1).all()
    assert (counts > 100).sum() == 8
    assert counts[counts < 100].mean() == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("motion", ["translation", "rotation", "zoom", "camera", "shake", "depth"])
def test_the_true_flow_carries_one_frame_to_the_next(motion):
    simulation, step = example(motion, SIZE, duration=0.01), 0.012
    before, after = simulation.brightness(0.1), simulation.brightness(0.1 + step)
    places = pixel_grid(SIZE, before) + step * simulation.flow(0.1 + step / 2)
    grid = (places.permute(0, 2, 3, 1) + 0.5) / torch.tensor(SIZE[::-1]) * 2 - 1
    carried = grid_sample(after, grid, mode="bicubic", align_corners=False)
    errors = [(image - before)[..., 3:-3, 3:-3].abs().mean() for image in (carried, after)]
    assert errors[0] < 0.35 * errors[1]


def test_known_flows():
    def flow(motion, t=0.0):
        return Scene(Layer(shapes((9, 9)), motion), (9, 9)).flow(t)[0, :, 4, 8].tolist()

    assert flow(Trajectory(spin=2)) == pytest.approx([0, 8], abs=1e-4)
    assert flow(Trajectory(zoom=2)) == pytest.approx([8, 0], abs=1e-4)
    assert flow(Trajectory((1, 2), acceleration=(10, 0)), 0.5) == pytest.approx([6, 2], abs=1e-4)
    pan_right = CameraRotation((0, 1, 0), Camera(100, 100, 8, 4))
    assert flow(pan_right) == pytest.approx([-100, 0], abs=1e-3)


def test_shake_stalls_and_reverses():
    simulation = example("shake", SIZE, duration=0.5)
    before, stalled, after = simulation.flow(torch.tensor([0.15, 0.25, 0.35]))
    assert stalled.abs().max() < 1e-3
    torch.testing.assert_close(before, -after, atol=1e-2, rtol=0)
    assert len(simulation.window(0.24, 0.26).events) < len(simulation.window(0.1, 0.12).events) / 5


def test_events_are_labelled_with_the_layer_that_moved():
    disc = torch.zeros(1, *SIZE)
    disc[:, 8:16, 8:16] = 1
    mover = Layer(dead_leaves(SIZE, 1), Trajectory(velocity=(60, 20)), disc)
    simulation = simulate(Scene([Layer(dead_leaves(SIZE)), mover], SIZE), 0.1)
    assert len(simulation.events) > 100
    assert (simulation.labels == 1).float().mean() > 0.98
    assert example("depth", SIZE).labels.unique().tolist() == [0, 1, 2]


def test_the_finer_grid_averages_to_the_sensor_image():
    simulation = example(size=SIZE, density=4, duration=0.01)
    pooled = avg_pool2d(simulation.brightness(scale=4), 4)
    assert (pooled - simulation.brightness()).abs().mean() < 0.003


@pytest.mark.parametrize(
    ("pattern", "red"), [("RGGB", (0, 0)), ("GRBG", (0, 1)), ("GBRG", (1, 0)), ("BGGR", (1, 1))]
)
def test_only_red_pixels_see_a_red_pattern(pattern, red):
    image = torch.cat([dead_leaves(SIZE), torch.ones(2, *SIZE)])
    scene = Scene(Layer(image, Trajectory(velocity=(50, 0))), SIZE)
    events = simulate(scene, 0.05, Sensor(bayer=pattern)).events
    assert torch.stack([events.y % 2, events.x % 2], 1).unique(dim=0).tolist() == [list(red)]


def test_a_seed_fixes_everything_and_leaves_the_global_generator_alone():
    state = torch.get_rng_state()
    first, again, other = (example(size=SIZE, sensor=Sensor.realistic(), seed=s) for s in (1, 1, 2))
    assert torch.equal(first.events.t, again.events.t)
    assert len(first.events) != len(other.events)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("draw", [dead_leaves, shapes, text])
@pytest.mark.parametrize("channels", [1, 3])
def test_pictures_are_positive_and_varied(draw, channels):
    image = draw((40, 56), 3, channels)
    assert image.shape == (channels, 40, 56)
    assert 0 < image.min() < 0.5 < image.max() <= 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Sensor(threshold_on=0), "threshold_on"),
        (lambda: Sensor(noise_rate=math.nan), "noise_rate"),
        (lambda: Sensor(bayer="RGBG"), "bayer"),
        (lambda: Layer(torch.ones(4, 4)), "shape"),
        (lambda: Layer(torch.ones(1, 4, 4, dtype=torch.uint8)), "floating point"),
        (lambda: Scene([], SIZE), "at least one"),
        (lambda: example("wobble"), "motion"),
        (lambda: example(duration=0), "duration"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()

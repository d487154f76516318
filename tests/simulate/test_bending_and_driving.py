import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from evinv import InputError
from evinv._tensors import pixel_grid
from evinv.simulate import Billboard, Drive, Ground, Layer, Limb, Ripple, Scene, Trajectory
from evinv.simulate.images import fractal_noise

SIZE = (32, 40)
X, Y = pixel_grid(SIZE, torch.empty(0, dtype=torch.float64))[0]
DRIVE = Drive(speed=50.0, focal=40.0, vanishing_point=(18.0, 10.0))
CARRIER = Trajectory(velocity=(20.0, -10.0), spin=0.4)
angles = st.floats(0, math.tau)
ripples = st.builds(
    Ripple, st.just(CARRIER), st.floats(1, 4), st.floats(20, 60), st.floats(1, 3), angles, angles
)
limbs = st.builds(
    Limb,
    st.just(CARRIER) | ripples,
    st.just((12.0, 20.0)),
    st.floats(0.2, 0.8),
    st.floats(1, 3),
    st.floats(0, 0.05),
    angles,
)


def texture(slope=3.0):
    noise = fractal_noise((128, 128), torch.Generator().manual_seed(0), slope)
    return (0.3 * noise).exp()[None].double()


def over_sky(layer):
    return Scene([Layer(torch.ones(1, 4, 4, dtype=torch.float64)), layer], SIZE)


@given(motion=ripples | limbs, t=st.floats(-0.3, 0.3))
def test_flow_explains_the_change_of_a_bending_picture(motion, t):
    scene, step = Scene(Layer(texture(), motion), SIZE), 1e-3
    before, now, after = scene.render(torch.tensor([t - step, t, t + step]).double())[:, 0]
    change, (down, across) = (after - before) / (2 * step), torch.gradient(now)
    u, v = scene.flow(t)[0]
    assert (change + u * across + v * down).abs().mean() < 0.15 * change.abs().mean()


@given(motion=ripples | limbs, t=st.floats(-1, 1))
def test_bending_keeps_areas(motion, t):
    def slope(dx, dy):
        time = X.new_full((1, 1, 1), t)
        return (motion.locate(X + dx, Y + dy, time, SIZE) - motion.locate(X, Y, time, SIZE)) / 1e-6

    area = torch.stack((slope(1e-6, 0), slope(0, 1e-6)), -1).det()
    assert (area - 1).abs().max() < 1e-4


def test_ripples_and_limbs_move_as_their_arguments_say():
    wave = Scene(Layer(texture(), Ripple(Trajectory(), 2.0, 20.0, 3.0)), SIZE).flow(0.0)[0]
    expected = -2 * math.tau * 3 * torch.cos(math.tau * X / 20)
    torch.testing.assert_close(wave, torch.stack((0 * X, expected)), atol=1e-3, rtol=0)
    swing = Scene(Layer(texture(), Limb(Trajectory(), (12, 20), 0.5, 2.0)), SIZE).flow(0.0)[0]
    torch.testing.assert_close(swing, math.tau * torch.stack((20 - Y, X - 12)), atol=1e-3, rtol=0)


@given(t=st.floats(-0.5, 0.5), height=st.floats(5, 30), depth=st.floats(40, 200))
def test_driving_flow_is_the_offset_times_speed_over_depth(t, height, depth):
    offset = torch.stack((X - 18, Y - 10))
    board = over_sky(Layer(texture(), Billboard(DRIVE, depth))).flow(t, 1)[0]
    torch.testing.assert_close(board, offset * 50 / (depth - 50 * t), atol=1e-3, rtol=1e-4)
    ground = over_sky(Layer(texture(), Ground(DRIVE, height))).flow(t, 1)[0]
    assert ground.isfinite().all()
    expected = offset * 50 * offset[1] / (40 * height)
    torch.testing.assert_close(ground[:, 18:], expected[:, 18:], atol=1e-3, rtol=0.02)


def test_the_ground_ends_at_the_horizon_and_does_not_sparkle_there(device, dtype):
    sky, grain = torch.ones(1, 4, 4), texture(slope=0.0)
    layers = [Layer(sky.to(device, dtype)), Layer(grain.to(device, dtype), Ground(DRIVE, 10.0))]
    frames, labels = Scene(layers, SIZE).render_with_labels(torch.tensor([0.0, 0.1]))
    assert (frames[..., :10, :] == 1).all()
    assert (labels[..., :10, :] == 0).all()
    assert (labels[..., 11:, :] == 1).all()
    change = frames.diff(dim=0).abs()
    assert change[..., 11:13, :].mean() < 0.1 * change[..., -2:, :].mean()


def test_top_speed_is_that_of_the_part_that_shows():
    mask = torch.zeros(1, 128, 128)
    mask[:, 56:72, 56:72] = 1
    limb = Limb(Trajectory(), joint=(19.5, 15.5), swing=0.5, frequency=2.0)
    speed = over_sky(Layer(texture(), limb, mask)).top_speed(0, 0.5)
    assert speed == pytest.approx(math.tau * math.hypot(8, 8), rel=0.2)


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("wavelength", lambda: Ripple(CARRIER, 1, 0, 1)),
        ("focal", lambda: Drive(1, 0, (0, 0))),
        ("height", lambda: Ground(DRIVE, -1)),
        ("depth", lambda: Billboard(DRIVE, math.nan)),
    ],
)
def test_impossible_geometry_is_refused(name, build):
    with pytest.raises(InputError, match=name):
        build()

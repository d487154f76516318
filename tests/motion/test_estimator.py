import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from motion_checks import (
    WINDOW,
    endpoint_error,
    in_the_authors_convention,
    published_rotation,
    relative_error,
    scene,
)
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import evinv
from evinv import Events, kernels
from evinv.errors import InputError
from evinv.motion import MotionEstimator, estimate_motion
from evinv.motion.packet import make_packet
from evinv.motion.tiles import TileGrid, measure, tile_sums
from evinv.simulate import Layer, Scene, Trajectory, dead_leaves, example, simulate


def noise(count, size=(60, 80)):
    y, x, p = (torch.randint(limit, (count,)) for limit in (*size, 2))
    return Events(torch.rand(count).sort().values * WINDOW, x, y, p, size)


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize(
    ("motion", "pixels", "model", "tolerance"),
    [
        ("translation", 2, "auto", 0.1),
        ("translation", 20, "auto", 0.2),
        ("rotation", 5, "affine", 0.2),
        ("zoom", 4, "auto", 0.25),
        ("camera", 5, "rotation", 0.1),
        ("camera", 5, "homography", 0.2),
    ],
)
def test_recovers_known_motion(motion, pixels, model, tolerance, fast, device):
    simulation = scene(motion, pixels)
    found = MotionEstimator(model, fast=fast)(simulation.events.to(device))
    assert endpoint_error(found.flow, simulation) < tolerance
    assert found.confidence.item() > 0.6


@pytest.mark.parametrize("fast", [False, True])
def test_one_pixel_of_travel_is_recovered(fast, device):
    simulation = scene("translation", 1)
    found = MotionEstimator("translation", fast=fast)(simulation.events.to(device))
    assert endpoint_error(found.flow, simulation) < 0.1


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_confidence_begins_between_half_a_pixel_and_one_and_a_half(seed, fast):
    """At half a pixel, the flow's error is about half of the travel, or more."""
    short, enough = (
        MotionEstimator("translation", fast=fast)(scene("translation", pixels, seed=seed).events)
        for pixels in (0.5, 1.5)
    )
    assert short.confidence.item() < 0.1
    assert enough.confidence.item() > 0.6


def test_chooses_the_simplest_model_that_fits():
    packets = [scene("translation", 2), scene("camera", 5), scene("zoom", 4), scene("depth", 5)]
    found = estimate_motion(Events.stack([each.events for each in packets]))
    assert found.models == ["translation", "rotation", "affine", "dense"]


def test_angular_velocity_is_the_cameras():
    simulation = scene("camera", 5)
    truth = torch.tensor(simulation.scene.layers[0].motion.angular_velocity)
    assert relative_error(estimate_motion(simulation.events).angular_velocity[0], truth) < 0.03
    assert estimate_motion(scene("translation", 2).events).angular_velocity is None


# On the poster, the estimates differ in roll, by 0.08 px at the border over the window.
@pytest.mark.parametrize(
    ("name", "limit"), [("boxes", 0.05), ("dynamic", 0.05), ("poster", 0.08), ("shapes", 0.05)]
)
def test_rotation_matches_the_published_one(name, limit, shared):
    folder = shared / f"data/scenes/ecd_{name}"
    events = evinv.open_recording(folder / "recording").read()
    published, rectified = published_rotation(folder)
    found = estimate_motion(events, model="rotation").angular_velocity[0]
    assert relative_error(in_the_authors_convention(found, events, rectified), published) < limit


def test_the_pixel_grid_does_not_attract_slow_or_nearly_level_flow():
    path = Trajectory(velocity=(15.0, 3.0))
    picture = dead_leaves((180, 220), 1, 1, smallest=6.0)
    simulation = simulate(Scene([Layer(picture, path, density=2)], (60, 80)), 0.4).window(0.3, 0.4)
    flow = estimate_motion(simulation.events).flow
    assert endpoint_error(flow, simulation) < 0.15
    assert flow[:, 1].mean() > 1.5


@pytest.mark.parametrize("t_ref", [0.06, 0.1, 0.14])
def test_time_varying_motion_is_stated_at_the_reference_time(t_ref):
    path = Trajectory(velocity=(20.0, 40.0), acceleration=(400.0, -100.0))
    picture = dead_leaves((180, 220), 2, 1, smallest=6.0)
    simulation = simulate(Scene([Layer(picture, path, density=2)], (60, 80)), 0.15)
    found = estimate_motion(simulation.window(0.05, 0.15).events, t_ref, time_varying=True)
    assert (found.flow - simulation.flow(t_ref)).norm(dim=1).mean() < 3
    assert relative_error(found.acceleration.mean((0, 2, 3)), torch.tensor([400, -100.0])) < 0.15


def test_hot_pixels_do_not_hold_the_flow_at_zero():
    simulation = scene("translation", 2)
    events, count = simulation.events, 3000
    t = events.t[0] + torch.rand(count) * WINDOW
    x, y = (torch.tensor(where).repeat(count // 3) for where in ([20, 41, 60], [30, 15, 44]))
    hot = Events.concatenate([events, Events(t, x, y, torch.ones(count), events.size)])
    assert endpoint_error(estimate_motion(hot).flow, simulation) < 0.15


def test_a_frame_readout_sweeping_the_rows_is_not_trusted(shared):
    recording = evinv.open_recording(shared / "data/scenes/shake/recording.h5")
    first = recording.index_at(3.391)
    assert estimate_motion(recording.read_count(first, first + 8000)).confidence < 0.3


def test_confidence_falls_as_the_error_grows():
    """One translation is fitted to two layers, whose motions differ more and more."""
    half = (torch.arange(100) < 50).float().view(1, -1, 1).expand(1, 100, 120)
    rows = []
    for seed, turn in enumerate(range(0, 100, 10)):
        far, near = (dead_leaves((100, 120), seed + offset, smallest=3.0) for offset in (0, 100))
        layers = [
            Layer(far, Trajectory(velocity=(50.0, 0.0))),
            Layer(near, Trajectory(velocity=(50.0 - turn, turn)), half),
        ]
        simulation = simulate(Scene(layers, (60, 80)), 0.15).window(0.05, 0.15)
        found = estimate_motion(simulation.events, model="translation")
        rows.append([endpoint_error(found.flow, simulation), float(found.confidence)])
    assert torch.tensor(rows).T.corrcoef()[0, 1] < -0.6


def test_confidence_is_low_for_noise_stalls_reversals_and_the_wrong_model():
    moving = scene("translation", 2).events
    flicker = moving.replace(t=moving.t[torch.randperm(len(moving))])
    reversal = example("shake", (60, 80), duration=0.45, speed=40).window(0.05, 0.45).events
    found = estimate_motion(Events.stack([noise(30), noise(5000), flicker, reversal]))
    assert found.confidence[:3].max() < 0.3
    assert found.confidence[3] < 0.5
    assert estimate_motion(scene("rotation", 5).events, model="translation").confidence < 0.4


@pytest.mark.parametrize("model", ["auto", "rotation", "dense"])
def test_packets_without_motion_give_zero_flow_and_no_confidence(model):
    some = noise(50)
    empty, instant = some.select(slice(0)), some.replace(t=torch.full_like(some.t, 1.7e9))
    for events in (empty, Events.stack([empty, instant, some.select(slice(1))])):
        found = estimate_motion(events, model=model, time_varying=True)
        assert not found.flow.any()
        assert not found.acceleration.any()
        assert not found.confidence.any()


@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 60), st.booleans())
def test_any_small_input_gives_finite_results(height, width, count, time_varying):
    found = estimate_motion(
        noise(count, (height, width)), model="global", time_varying=time_varying
    )
    assert found.flow.shape == (1, 2, height, width)
    assert found.flow.isfinite().all()
    assert 0 <= found.confidence <= 1


def test_a_batch_gives_what_its_packets_give_alone(device, dtype):
    scenes = [scene("camera", 5), scene("translation", 20), scene("object", 4)]
    packets = [each.events.to(device, dtype) for each in scenes]
    together = estimate_motion(Events.stack(packets))
    assert (together.flow.dtype, together.flow.device.type) == (dtype, device.type)
    for index, packet in enumerate(packets):
        alone = estimate_motion(packet)
        torch.testing.assert_close(together.flow[index], alone.flow[0], atol=0.02, rtol=0)
        torch.testing.assert_close(
            together.confidence[index], alone.confidence[0], atol=1e-4, rtol=0
        )


def test_clock_repetition_and_modes_change_nothing(device):
    events = scene("camera", 5).events.to(device)
    expected = estimate_motion(events).flow
    assert torch.equal(estimate_motion(events).flow, expected)
    for mode in (torch.inference_mode(), torch.autocast(device.type, torch.bfloat16)):
        with mode:
            assert torch.equal(estimate_motion(events).flow, expected)
    epoch = events.replace(t=events.t + 1.7e9, span=events.span + 1.7e9)
    for found in (estimate_motion(epoch), estimate_motion(events, adaptive=False)):
        torch.testing.assert_close(found.flow, expected, atol=0.01, rtol=0)


def test_the_result_can_be_saved_for_backward():
    events = scene("camera", 5).events
    found = estimate_motion(events.replace(x=events.x.clone().requires_grad_()))
    gain = torch.ones((), requires_grad=True)
    fields = (found.flow, found.confidence, found.angular_velocity, found.t_ref)
    sum((gain * field).sum() for field in fields).backward()
    assert gain.grad.isfinite()


@pytest.mark.parametrize("time_varying", [False, True])
@pytest.mark.parametrize("cell", [1, 2, 8])
def test_fused_kernels_equal_plain_torch(cell, time_varying):
    events = Events.stack([noise(3000, (61, 83)), noise(2000, (61, 83))])
    events.x[:, :40], events.y[:, :40] = 7, 9
    events = events.replace(weight=torch.rand_like(events.x))
    grid = TileGrid(events.size, 8)
    nodes = torch.randn(2, 1 + time_varying, 2, *grid.shape)

    def stages():
        packet = make_packet(events, time_varying)
        sums = tile_sums(packet, grid, nodes, cell)
        return packet.weight, sums, measure(packet, grid, nodes, cell)

    with kernels.disabled():
        expected = stages()
    for fused, plain in zip(stages(), expected, strict=True):
        assert plain.abs().max() > 0
        torch.testing.assert_close(fused, plain, atol=1e-4 * plain.abs().max().item(), rtol=0)


@given(st.integers(100, 5000), st.integers(50, 500))
def test_thinning_keeps_an_even_share_whatever_the_padding(count, most):
    events = noise(count)
    alone = make_packet(events.batched()).thinned(most).weight[0] != 0
    padded = make_packet(Events.stack([events, noise(6000)])).thinned(most).weight[0] != 0
    assert torch.equal(alone, padded[:count])
    for half in alone.chunk(2):
        assert abs(int(half.sum()) - min(most, count) / 2) < 8


def test_runs_on_fake_cuda(few_steps):
    with FakeTensorMode():
        columns = (torch.empty(2, 50, device="cuda") for _ in "txyp")
        events = Events(*columns, (8, 8), camera=evinv.Camera(9, 9, 4, 4))
        found = estimate_motion(events, time_varying=True)
    assert (found.flow.device.type, found.flow.shape) == ("cuda", (2, 2, 8, 8))


def test_fixed_work_does_not_grow_with_the_batch(few_steps):
    class Launches(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            self.count += not func.is_view
            return func(*args, **(kwargs or {}))

    counts = []
    for batch in (2, 2, 5):  # The first call fills a cache.
        events = Events.stack([noise(50, (16, 16))] * batch)
        with kernels.disabled(), Launches() as launches:
            estimate_motion(events.to(torch.float64), adaptive=False)
        counts.append(launches.count)
    assert counts[1] == counts[2] > 0


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="homography"):
        MotionEstimator("spiral")
    with pytest.raises(InputError, match="Events"):
        estimate_motion(torch.zeros(5, 4))

import pytest
import torch
from image_checks import correlation
from torch._subclasses.fake_tensor import FakeTensorMode

import evinv
from evinv import Events, InputError, Reconstructor, Settings, VideoReconstructor
from evinv.imaging.equations import mean_gradient, outer
from evinv.motion import Motion
from evinv.simulate import Layer, Scene, Sensor, Trajectory, dead_leaves, example, simulate
from evinv.video import Tracker
from evinv.video.belief import forget

SIZE = (48, 64)
TIMES = [0.1 * k for k in range(1, 10)]


@pytest.fixture(scope="module")
def shaken():
    return example("shake", duration=1.0, speed=40, sensor=Sensor.realistic())


@pytest.fixture(scope="module")
def video(shaken):
    return VideoReconstructor()(shaken.events, TIMES, final=True)[0]


def likeness(frames, simulation):
    truths = [simulation.log_brightness(frame.time)[0] for frame in frames]
    return torch.tensor(
        [correlation(f.log_brightness, t) for f, t in zip(frames, truths, strict=True)]
    )


def save(events, path):
    columns = torch.stack([events.t, events.x, events.y, (events.p > 0).double()], 1).tolist()
    rows = (f"{t:.7f} {x:.0f} {y:.0f} {p:.0f}\n" for t, x, y, p in columns)
    path.write_text(f"{SIZE[1]} {SIZE[0]}\n" + "".join(rows))
    return evinv.open_recording(path)


@pytest.fixture(scope="module")
def recording(shaken, tmp_path_factory):
    return save(shaken.window(0, 0.5).events, tmp_path_factory.mktemp("video") / "events.txt")


def test_fusion_survives_reversals_and_beats_single_windows(shaken, video):
    assert likeness(video, shaken).min() > 0.8
    windows = [shaken.window(time - 0.05, time + 0.05) for time in TIMES]
    single = Reconstructor()(Events.stack([window.events for window in windows]))
    pairs = zip(single.log_brightness, windows, strict=True)
    mean = sum(correlation(image, w.log_brightness()[0]) for image, w in pairs) / len(TIMES)
    assert likeness(video, shaken).mean() > mean + 0.05


def test_brightness_does_not_flicker(video):
    means = torch.stack([frame.image.mean() for frame in video])
    assert means.diff().abs().max() < 0.05


@pytest.mark.parametrize("causal", [False, True])
def test_frames_do_not_depend_on_the_chunks(shaken, causal):
    events, times = shaken.window(0, 0.45).events, TIMES[:4]
    model = VideoReconstructor(causal=causal, fast=True, look_ahead=2)
    whole, _ = model(events, times, final=True)
    pieces, state = model(None, times)
    for first in range(0, len(events), 777):
        frames, state = model(events.select(slice(first, first + 777)), state=state)
        pieces += frames
        assert len(state.unsmoothed) < 4
        assert len(state.windows.pending) < 3 * SIZE[0] * SIZE[1]
    pieces += model(None, state=state, final=True)[0]
    assert [frame.time for frame in pieces] == times
    for one, other in zip(whole, pieces, strict=True):
        torch.testing.assert_close(one.image, other.image, atol=1e-4, rtol=0)


def test_causal_frames_ignore_the_future(shaken):
    model, events = VideoReconstructor(causal=True), shaken.window(0, 0.5).events
    altered = events.replace(p=torch.where(events.t > 0.4, -events.p, events.p))
    frames = [model(stream, [0.4], final=True)[0] for stream in (events, altered)]
    assert torch.equal(frames[0][0].image, frames[1][0].image)
    assert likeness(frames[0], shaken) > 0.8


def test_the_image_is_held_through_a_noisy_stall():
    moving = example(duration=0.15)
    noise = example(speed=0, duration=2.0, sensor=Sensor(noise_rate=1.0, hot_pixels=0.002)).events
    events = Events.concatenate([moving.events, noise.replace(t=noise.t + 0.15)])
    (before, after), _ = VideoReconstructor(causal=True)(events, [0.15, 2.1], final=True)
    assert after.confidence < 0.3 < before.confidence
    assert correlation(after.image, before.image) > 0.9


def test_no_spot_at_a_centre_of_rotation():
    simulation = example("rotation", duration=0.3, speed=40, sensor=Sensor.realistic())
    ((frame,), _) = VideoReconstructor()(simulation.events, [0.15], final=True)
    centre = frame.log_brightness[0, 21:27, 29:35]
    assert (centre - frame.log_brightness.mean()).abs().max() < 3 * frame.log_brightness.std()


def test_event_sums_show_a_change_that_no_motion_explains():
    class NoMotion(torch.nn.Module):
        def forward(self, events):
            return Motion(torch.zeros(1, 2, *SIZE), torch.zeros(1), events.reference_time())

    rows, columns = torch.meshgrid(torch.arange(10, 20), torch.arange(30, 40), indexing="ij")
    x, y = columns.flatten().repeat(4), rows.flatten().repeat(4)
    lamp = Events(torch.linspace(0, 1, 400), x, y, torch.ones(400), SIZE)
    model = VideoReconstructor(Reconstructor(motion=NoMotion()), causal=True, window_events=200)
    frames, _ = model(lamp, [0.5, 1.0], final=True)
    half, full = (
        f.log_brightness[0, 12:18, 32:38].mean() - f.log_brightness.median() for f in frames
    )
    assert 0.1 < half < full / 1.5


def test_forgetting_keeps_the_mean():
    first, second, evidence = torch.randn(3, 1, 2, 4, 4, dtype=torch.float64)
    belief = torch.cat([outer(first, first) + outer(second, second), evidence], 1)
    faded = forget(belief, 0.5)
    torch.testing.assert_close(mean_gradient(faded, 0), mean_gradient(belief, 0))
    assert (faded[:, 0] < belief[:, 0]).all()


def track(model, windows):
    tracker, belief = Tracker(model), None
    for events, flow in windows:
        belief = tracker(model.window(events, flow), belief).after
    return belief


def test_the_tracker_is_batched_and_differentiable():
    scenes = [example(kind, (16, 20)) for kind in ("translation", "rotation")]
    halves = [[s.window(start, start + 0.05) for s in scenes] for start in (0, 0.05)]
    flow = torch.cat([s.flow() for s in scenes]).double().requires_grad_()
    model = Reconstructor()

    def belief(flow):
        return track(model, [(Events.stack([s.events for s in half]), flow) for half in halves])

    alone = track(model, [(half[1].events, flow[1:]) for half in halves])
    torch.testing.assert_close(belief(flow)[1:], alone)
    direction, probe = torch.randn_like(flow), torch.randn_like(alone)
    assert torch.autograd.gradcheck(
        lambda step: (belief(flow.detach() + step * direction) * probe).sum(),
        torch.tensor(0.1, dtype=torch.float64, requires_grad=True),
    )


def test_a_windows_own_evidence_serves_as_a_belief():
    simulation, model = example(), Reconstructor()
    tracker, window = Tracker(model), model.window(simulation.events, simulation.flow())
    observed = tracker(window).observed
    assert tracker(window, observed).after[:, 0].mean() > observed[:, 0].mean()
    image = model.prior(tracker.data_term(observed)).log_brightness
    assert correlation(image, simulation.log_brightness(0.1)) > 0.7


def test_the_tracker_runs_on_fake_cuda():
    with FakeTensorMode():
        x = torch.zeros(2, 50, device="cuda")
        window = (Events(x, x, x, x, (16, 16)), torch.zeros(2, 2, 16, 16, device="cuda"))
        assert track(Reconstructor(), [window] * 2).device.type == "cuda"


def test_colour_video_at_twice_the_size():
    picture = dead_leaves((160, 192), 0, 3, smallest=6)
    scene = Scene(
        [Layer(picture, Trajectory(sway=(4, 4), sway_frequency=(1, 0.7)), density=2)], SIZE
    )
    simulation = simulate(scene, 0.5, Sensor(bayer="GRBG"))
    model = VideoReconstructor(Reconstructor(scale=2, bayer="GRBG"))
    ((frame,), _) = model(simulation.events, [0.25], final=True)
    assert correlation(frame.log_brightness, simulation.log_brightness(0.25, scale=2)[0], 8) > 0.75


def test_a_stream_refuses_disorder(shaken):
    model, events = VideoReconstructor(causal=True, fast=True), shaken.window(0, 0.2).events
    _, state = model(events)
    with pytest.raises(InputError, match="in time order"):
        model(events, state=state)
    with pytest.raises(InputError, match="the stream is past"):
        model(None, [0.001], state)
    with pytest.raises(InputError, match="ascending"):
        model(None, [0.4, 0.3], state)


@pytest.mark.parametrize(
    "options",
    [
        {"prior": "cnn"},
        {"mode": "causal", "fast": True},
        {"window_seconds": 0.05},
        {"mode": "independent"},
        {"past_only": True, "window_events": 4000},
        {"preset": "paper", "window_seconds": 0.1},
        {"laplacian": True},
        {"layers": 2},
    ],
    ids=str,
)
def test_every_path_through_a_recording(recording, shaken, options):
    settings = Settings(**{"prior": "tv", **options})
    frames = list(evinv.reconstruct_recording(recording, settings, [0.1, 0.45]))
    assert [frame.time for frame in frames] == [0.1, 0.45]
    assert likeness(frames, shaken).min() > 0.4
    assert not frames[0].image.requires_grad


def test_default_times_cover_the_recording(recording):
    model = evinv.RecordingReconstructor(Settings(prior="tv"))
    times = model.times(recording)
    assert times[0] < 0.05
    assert times[-1] > 0.45
    assert len(model.times(recording, fps=20)) == 10
    with pytest.raises(InputError, match="outside the recording"):
        model.frames(recording, [0.1, 7.0])

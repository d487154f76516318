"""Footage that is hard in one way each, with its truth from the simulator."""

import pytest
import torch
from image_checks import correlation

from evinv import Reconstructor, VideoReconstructor
from evinv._tensors import pixel_grid
from evinv.evaluation import detail
from evinv.simulate import Layer, Scene, Sensor, Trajectory, dead_leaves, example, simulate

SIZE = (48, 64)


def film(simulation, times, events=None, **options):
    events = simulation.events if events is None else events
    return VideoReconstructor(**options)(events, times, final=True)[0]


def likeness(frame, simulation, region=...):
    truth = simulation.log_brightness(frame.time)[0]
    return correlation(frame.log_brightness[region], truth[region])


def single_window(simulation, time, seconds=0.08):
    part = simulation.window(time - seconds / 2, time + seconds / 2)
    return Reconstructor()(part.events).log_brightness


@pytest.mark.parametrize(
    ("motion", "sensor", "lead"),
    [
        ("translation", Sensor(noise_rate=20.0), 0.003),
        ("translation", Sensor(0.04, 0.6), 0.0),
        ("zoom", Sensor.realistic(), 0.02),
        ("depth", Sensor.realistic(), 0.02),
        ("object", Sensor.realistic(), 0.02),
    ],
    ids=["noise", "unequal thresholds", "expansion", "depth", "occlusion"],
)
def test_video_beats_one_window(motion, sensor, lead):
    """By fine structure, where ghosts and blur show. So small a scene varies from seed to seed."""
    scores = []
    for seed in range(9):
        simulation = example(motion, duration=0.3, speed=50, sensor=sensor, seed=seed)
        (frame,) = film(simulation, [0.15])
        images = torch.cat([frame.log_brightness[None], single_window(simulation, 0.15)])
        scores.append(detail(images, simulation.log_brightness(0.15).expand_as(images)))
    video, single = torch.stack(scores).T
    assert (video - single).median() > lead
    assert video.mean() > max(single.mean() - 0.01, 0.8)


def test_motion_goes_on_through_gaps():
    simulation = example(duration=0.5, sensor=Sensor.realistic())
    gappy = simulation.events.select(simulation.events.t % 0.12 < 0.07)
    whole, cut = (film(simulation, [0.27], events)[0] for events in (simulation.events, gappy))
    assert likeness(cut, simulation) > likeness(whole, simulation) - 0.08


@pytest.fixture(scope="module")
def ball():
    """A small ball before a camera at rest."""
    size = (96, 128)
    x, y = pixel_grid(size, torch.empty(0))[0].split(1)
    disc = torch.hypot(x - 30, y - 48) < 9
    layers = [
        Layer(torch.full((1, *size), 0.3)),
        Layer(dead_leaves(size, 1, smallest=3), Trajectory(velocity=(150, 20)), disc),
    ]
    simulation = simulate(Scene(layers, size), 0.4, Sensor(noise_rate=0.2))
    return simulation, film(simulation, [0.1, 0.2, 0.3])


def test_a_small_object_is_sharp_on_a_steady_mid_tone(ball):
    simulation, frames = ball
    for frame in frames:
        centre = round(30 + 150 * frame.time)
        assert (
            likeness(frame, simulation, (..., slice(38, 68), slice(centre - 25, centre + 25))) > 0.7
        )
        assert (frame.image[:, :25] - 0.5).abs().max() < 0.1


def test_certainty_lies_where_something_moved(ball):
    certainty = ball[1][1].certainty[0]
    assert certainty[48:56, 56:64].mean() > 0.25
    assert 0 <= certainty.min() <= certainty[:20].max() < 0.05


def test_certainty_grows_once_both_axes_are_seen():
    straight, shaken = (example(kind, duration=0.5) for kind in ("translation", "shake"))
    one, both = (film(each, [0.4])[0].certainty.mean() for each in (straight, shaken))
    assert 0.3 < one < 0.55 < both


def test_evidence_adds_up_over_steps_of_under_a_pixel():
    simulation = example("shake", duration=0.6, speed=50, sensor=Sensor.realistic())
    usual, short = (film(simulation, [0.5], window_seconds=s)[0] for s in (None, 0.01))
    assert likeness(short, simulation) > max(likeness(usual, simulation) - 0.05, 0.85)
    assert short.certainty.mean() > 0.4


def test_slow_and_fast_things_are_sharp_in_one_view():
    size = (96, 128)
    x, y = pixel_grid(size, torch.empty(0))[0].split(1)
    disc = torch.hypot(x - 10, y - 30) < 16
    layers = [
        Layer(dead_leaves(size, 2, smallest=4), Trajectory((12, 16))),
        Layer(dead_leaves(size, 1, smallest=3), Trajectory((200, 0)), disc),
    ]
    simulation = simulate(Scene(layers, size), 0.5, Sensor.realistic())
    (frame,) = film(simulation, [0.35])
    truth = simulation.log_brightness(0.35)
    fast = simulation.scene.labels(0.35).float()
    slow = (y > 55).float()[None]
    assert min(detail(frame.log_brightness[None], truth, mask) for mask in (fast, slow)) > 0.8


def test_a_plain_area_keeps_the_tone_that_its_edge_told():
    size = (96, 128)
    picture = dead_leaves((136, 168), 3, smallest=4) * 0.3
    picture[:, :, 70:] = 1.0
    scene = Scene(Layer(picture, Trajectory(sway=(6, 5), sway_frequency=(2, 1.4))), size)
    (frame,) = film(simulate(scene, 1.0, Sensor.realistic()), [0.8])
    assert frame.image[:, :, 100:].mean() > frame.image[:, :, :40].mean() + 0.4


def test_flickering_light_shortens_steps_and_leaves_the_image():
    steady = example(duration=0.4, size=(96, 128))
    events = steady.events
    # It holds each event back until the next rise or fall of its own sign.
    t = events.t + ((events.p > 0) / 2 - events.t / 0.01) % 1 * 0.01
    flickering = events.replace(t=t).select(t.argsort(stable=True))
    plain, lit = (film(steady, [0.3], each)[0] for each in (events, flickering))
    assert likeness(lit, steady) > likeness(plain, steady) - 0.08


def test_causal_video_does_not_clip_as_it_starts():
    simulation = example("shake", duration=0.3, sensor=Sensor.realistic())
    for frame in film(simulation, [0.01 * k for k in range(1, 30, 2)], causal=True):
        assert ((frame.image == 0) | (frame.image == 1)).float().mean() < 0.03


def test_a_camera_that_moves_behind_a_large_object_is_not_taken_to_rest():
    """The global fit follows the object. Where the wall is blank, it has been seen all the same."""
    size = (96, 128)
    x, y = pixel_grid(size, torch.empty(0))[0].split(1)
    wall = dead_leaves(size, 2, smallest=10).masked_fill((x > 96) & (y > 20) & (y < 70), 0.3)
    disc = torch.hypot(x - 56, y - 48) < 26
    layers = [
        Layer(wall, Trajectory((-60, 30))),
        Layer(dead_leaves(size, 1, smallest=3), Trajectory((80, 10)), disc),
    ]
    (frame,) = film(simulate(Scene(layers, size), 0.12, Sensor(noise_rate=0.2)), [0.06])
    assert frame.certainty[0, 40:55, 112:122].mean() > 0.3

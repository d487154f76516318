"""Footage that is hard in one way each, with its truth from the simulator."""

import pytest
import torch
from image_checks import correlation

from evinv import Reconstructor, VideoReconstructor
from evinv._tensors import pixel_grid
from evinv.evaluation import detail
from evinv.imaging.display import tone_map
from evinv.priors import TotalVariation
from evinv.simulate import Layer, Scene, Sensor, Trajectory, dead_leaves, example, simulate
from evinv.video.tone import anchored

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


def test_at_rest_the_curve_is_a_cameras():
    """Equal steps of log brightness are larger in the light than in the shade."""
    log_brightness = torch.zeros(1, 1, 8, 8)
    log_brightness[0, 0, 0, :2] = torch.tensor([-0.7, 0.7])
    image = tone_map(*anchored(log_brightness, torch.ones_like(log_brightness), TotalVariation()))
    dark, bright, background = image[0, 0, 0, :3].tolist()
    assert 0.4 < background < 0.5
    assert 0.15 < background - dark < (bright - background) / 1.3 < 0.4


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

"""Each of the simulator's options changes what it gives, or is named."""

from dataclasses import fields, replace

import pytest
import torch

from evinv import EvinvWarning, InputError
from evinv.simulate import Layer, Scene, Sensor, Trajectory, dead_leaves, example, simulate

PICTURE = dead_leaves((40, 40), channels=3)
PATH = Trajectory((200, 50), (90, 0), 0.5, 0.5, (4, 4), (1, 1), (3, 2), (0.3, 0.3))
FAULTY = replace(
    Sensor.realistic(),
    noise_rate=20,
    hot_pixels=0.01,
    shot_noise=0.01,
    flicker=0.05,
    readout_period=1e-3,
    burst_rate=50,
    gap_period=0.02,
    gap_share=0.1,
)


def film(sensor=FAULTY, path=PATH, **options):
    return simulate(Scene(Layer(PICTURE, path), (16, 20)), 0.05, sensor, **options).events


def differ(first, second):
    return not (torch.equal(first.t, second.t) and torch.equal(first.p, second.p))


def test_the_same_options_give_the_same_events():
    assert not differ(film(), film())


@pytest.mark.parametrize("name", [field.name for field in fields(Sensor)])
def test_every_field_of_a_sensor_acts(name):
    value = "RGGB" if name == "bayer" else 1.7 * getattr(FAULTY, name)
    assert differ(film(), film(replace(FAULTY, **{name: value})))


@pytest.mark.parametrize("name", [field.name for field in fields(Trajectory)])
def test_every_field_of_a_trajectory_acts(name):
    value = torch.tensor(getattr(PATH, name)).mul(2).tolist()
    assert differ(film(), film(path=replace(PATH, **{name: value})))


@pytest.mark.parametrize("option", [{"start": 0.01}, {"seed": 1}, {"pixels_per_step": 1}], ids=str)
def test_every_option_of_simulate_acts(option):
    assert differ(film(), film(**option))


@pytest.mark.parametrize(
    "option",
    [{"duration": 0.05}, {"speed": 90}, {"sensor": FAULTY}, {"seed": 1}, {"density": 1}],
    ids=lambda option: next(iter(option)),
)
def test_every_option_of_example_acts(option):
    assert differ(example(size=(16, 20)).events, example(size=(16, 20), **option).events)


def test_lamp_flickers_in_a_scene_at_rest():
    events = film(Sensor(flicker=0.5), Trajectory())
    # Five periods, in each of which a pixel rises and falls by five thresholds, less one at a turn.
    assert 35 < len(events) / (16 * 20) <= 50


def test_options_that_cannot_act_are_named():
    with pytest.warns(EvinvWarning, match="first layer's mask"):
        Scene(Layer(PICTURE, mask=torch.zeros(1, 40, 40)), (16, 20))
    with pytest.raises(InputError, match="smallest"):
        dead_leaves((8, 8), smallest=0)
    with pytest.raises(InputError, match="seed"):
        film(seed=2**64)

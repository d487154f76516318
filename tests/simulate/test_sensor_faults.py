"""The simulated sensor's faults of light and of readout."""

import pytest
import torch

from evinv import InputError
from evinv.simulate import Layer, Scene, Sensor, Trajectory, dead_leaves, simulate


def filmed(sensor, speed=0.0):
    picture = torch.cat([torch.full((1, 24, 16), 0.02), torch.ones(1, 24, 16)], 2)
    picture = dead_leaves((24, 32)) if speed else picture
    return simulate(Scene(Layer(picture, Trajectory((speed, 0))), (24, 32)), 1.0, sensor).events


def test_leaking_pixels_fire_on():
    assert (filmed(Sensor(noise_rate=3, noise_on_share=0.9)).p > 0).float().mean() > 0.85


def test_shot_noise_fires_in_the_dark():
    events = filmed(Sensor(shot_noise=0.02))
    assert (events.x < 15).sum() > 3 * (events.x > 16).sum() > 0


def test_flicker_fires_with_the_lamp():
    events = filmed(Sensor(0.1, 0.1, flicker=0.5, flicker_frequency=2), speed=10)
    assert (events.p * torch.cos(4 * torch.pi * events.t)).mean() > 0.4


def test_a_row_is_read_at_once():
    events = filmed(Sensor(readout_period=0.1), speed=20)
    inside = (events.t > 0) & (events.t < 1)
    assert all(len(events.t[inside & (events.y == row)].unique()) <= 10 for row in range(24))
    assert len(events.t.unique()) > 100


def test_bursts_and_gaps_take_their_shares():
    bursts = filmed(Sensor(burst_rate=4, burst_share=0.5))
    assert len(bursts) == pytest.approx(4 * 0.5 * 24 * 32, rel=0.1)
    assert (bursts.t.diff() > 0.2).sum() == 3
    whole, gapped = (filmed(Sensor(gap_share=share), speed=20) for share in (0, 0.4))
    assert len(gapped) == pytest.approx(0.6 * len(whole), rel=0.1)
    assert gapped.t.diff().max() > 0.039
    with pytest.raises(InputError, match="gap_share is a fraction"):
        Sensor(gap_share=2)

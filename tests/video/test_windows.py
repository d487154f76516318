from itertools import pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from evinv import Events
from evinv.simulate import Sensor, example
from evinv.video.cutting import WindowState
from evinv.video.windows import WindowRule, usual_count

STEPS = WindowRule(is_step=True)


@pytest.fixture(scope="module")
def moving():
    return example(duration=0.4, sensor=Sensor.realistic()).events


def seconds(events):
    count = WindowRule().length(events)
    return float(events.t[count - 1] - events.t[0])


def test_a_window_spans_a_few_pixels_whatever_the_contrast(moving):
    sensitive = example(duration=0.4, sensor=Sensor(0.12, 0.12)).events
    assert len(sensitive) > 1.3 * len(moving)
    assert all(1.5 < 60 * seconds(events) < 9 for events in (moving, sensitive))


def test_an_empty_background_does_not_lengthen_a_window(moving):
    assert seconds(moving.replace(size=(480, 640))) == seconds(moving.replace(size=(96, 128)))


def steps_of(events):
    windows, cuts = WindowState().extended(events), []
    while taken := windows.cut(STEPS, (0, 0)) or windows.cut(STEPS, (0, 0), unfinished=True):
        windows = taken
        cuts.append(taken.last)
    return cuts


def test_a_step_is_shorter_than_a_window(moving):
    assert STEPS.length(moving) < WindowRule().length(moving)


@given(st.floats(0.1, 0.9), st.floats(0.02, 0.2))
def test_lost_events_are_a_step_of_their_own(moving, share, gap):
    count = int(share * len(moving))
    cuts = steps_of(moving.replace(t=moving.t + gap * (torch.arange(len(moving)) >= count)))
    (place,) = (index for index, cut in enumerate(cuts) if not len(cut.events))
    assert sum(len(cut.events) for cut in cuts[:place]) == count
    assert sum(len(cut.events) for cut in cuts) == len(moving)
    assert cuts[place].seconds == pytest.approx(gap, abs=1e-3)
    assert all(first.end == second.start for first, second in pairwise(cuts))


def test_a_long_pause_is_a_rest(moving):
    cuts = steps_of(moving.replace(t=moving.t + 60 * (moving.t > 0.2)))
    assert all(len(cut.events) and cut.seconds < 1 for cut in cuts)


@given(st.floats(0, 1))
def test_further_events_never_change_a_window(moving, share):
    found = WindowRule().length(moving.select(slice(int(share * len(moving)))))
    assert found in (None, WindowRule().length(moving))


@given(st.integers(0, 2**31))
def test_noise_gives_the_longest_window(seed):
    draws = torch.rand(3, 9999, generator=torch.Generator().manual_seed(seed))
    x, y = (draws[0] * 64).long(), (draws[1] * 48).long()
    noise = Events(torch.linspace(0, 1, 9999), x, y, draws[2] > 0.3, (48, 64))
    assert WindowRule().length(noise) == 2 * 48 * 64


def test_a_stretched_window_is_not_shortened_by_a_small_object(moving):
    wide = moving.replace(size=(192, 256))
    assert WindowRule().length(wide) < usual_count(wide.size) / 2
    assert WindowRule(stretch=2).length(wide) >= usual_count(wide.size)

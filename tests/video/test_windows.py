import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from evinv import Events
from evinv.simulate import Sensor, example
from evinv.video.windows import WindowRule, usual_count


@pytest.fixture(scope="module")
def moving():
    return example(duration=0.4, sensor=Sensor.realistic()).events


def seconds(events):
    count, _ = WindowRule().length(events)
    return float(events.t[count - 1] - events.t[0])


def test_a_window_spans_a_few_pixels_whatever_the_contrast(moving):
    sensitive = example(duration=0.4, sensor=Sensor(0.12, 0.12)).events
    assert len(sensitive) > 1.3 * len(moving)
    assert all(1.5 < 60 * seconds(events) < 9 for events in (moving, sensitive))


def test_an_empty_background_does_not_lengthen_a_window(moving):
    assert seconds(moving.replace(size=(480, 640))) == seconds(moving.replace(size=(96, 128)))


def test_a_window_ends_at_a_gap(moving):
    count = WindowRule().length(moving)[0] // 2
    late = torch.arange(len(moving)) >= count
    found, share = WindowRule().length(moving.replace(t=moving.t + 0.05 * late))
    assert found == count
    assert share < 1


@given(st.floats(0, 1))
def test_further_events_never_change_a_window(moving, share):
    found = WindowRule().length(moving.select(slice(int(share * len(moving)))))
    assert found in (None, WindowRule().length(moving))


@given(st.integers(0, 2**31))
def test_noise_gives_the_longest_window(seed):
    draws = torch.rand(3, 9999, generator=torch.Generator().manual_seed(seed))
    x, y = (draws[0] * 64).long(), (draws[1] * 48).long()
    noise = Events(torch.linspace(0, 1, 9999), x, y, draws[2] > 0.3, (48, 64))
    assert WindowRule().length(noise) == (2 * 48 * 64, 1.0)


def test_a_stretched_window_is_not_shortened_by_a_small_object(moving):
    wide = moving.replace(size=(192, 256))
    assert WindowRule().length(wide)[0] < usual_count(wide.size) / 2
    count, share = WindowRule(stretch=2).length(wide)
    assert count / share >= usual_count(wide.size)

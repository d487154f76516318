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


def flickering(events, period, share):
    """Light that flickers holds each event back until the next rise or fall of its own sign."""
    wait = ((events.p > 0) / 2 - events.t / period) % 1 * period
    held = torch.rand(len(events), generator=torch.Generator().manual_seed(0)) < share
    t = events.t + wait * held
    return events.replace(t=t).select(t.argsort(stable=True))


def test_flicker_does_not_shorten_a_window():
    steady = example(duration=0.2, size=(128, 160)).events
    usual = WindowRule().length(steady)[0], seconds(steady)
    events = flickering(steady, 0.01, 0.9).select(slice(5000, None))
    alone, following = (WindowRule().length(events, 0.0, known) for known in ((0, 0), usual))
    assert alone[0] / alone[1] < usual[0] / 3 < usual[0] * 0.7 < following[0] / following[1]


def test_a_much_longer_window_before_does_not_hide_motion(moving):
    count, share = WindowRule().length(moving, usual=(1e6, 100.0))
    assert count / share <= 2.1 * WindowRule().length(moving)[0]

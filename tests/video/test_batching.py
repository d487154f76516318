import pytest
import torch
from recordings import Sample, write_npz

import evinv
from evinv import InputError, RecordingReconstructor, Settings
from evinv.simulate import Sensor, example
from evinv.video import run_segments, segments
from evinv.video.engine import Engine
from evinv.video.explain import Explainer

pytestmark = pytest.mark.filterwarnings("ignore::evinv.EvinvWarning")
TIMES = [0.05, 0.12, 0.2]


def record(path, motion, size, duration=0.25, seed=0):
    events = example(motion, size, duration=duration, sensor=Sensor.realistic(), seed=seed).events
    columns = ((events.t * 1e6).round(), events.x, events.y, events.p > 0)
    write_npz(path, Sample(*(column.long().numpy() for column in columns)))
    return evinv.open_recording(path, size=size, time_unit="us")


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    """One segment each of three recordings, whose sizes differ."""
    folder, model = tmp_path_factory.mktemp("batch"), RecordingReconstructor(Settings(prior="tv"))
    kinds = {"translation": (41, 57), "object": (47, 50), "shake": (36, 61)}
    recordings = [record(folder / kind, kind, size) for kind, size in kinds.items()]
    return [segment for recording in recordings for segment in model.segments(recording, TIMES)]


def outcomes(planned, batch_size):
    made = list(run_segments(planned, batch_size=batch_size))
    by_place = {(planned.index(segment), position): result for segment, position, result in made}
    assert len(by_place) == len(made)
    return by_place


@pytest.fixture(scope="module")
def alone(planned):
    return outcomes(planned, 1)


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for place, frame in expected.items():
        torch.testing.assert_close(found[place].image, frame.image, atol=1 / 255, rtol=0)


def spy(monkeypatch, check):
    forward = Engine.forward

    def checked(self, states, where):
        check(states, where)
        return forward(self, states, where)

    monkeypatch.setattr(Engine, "forward", checked)


def test_sizes_share_a_batch_and_do_not_feel_it(planned, alone, monkeypatch):
    streams = []
    spy(monkeypatch, lambda states, _: streams.append(len(states)))
    assert_same(outcomes(planned, 8), alone)
    assert max(streams) == 3
    assert alone[1, 0].image.shape == alone[1, 0].certainty.shape == (1, 47, 50)


def test_a_cpu_batches_the_windows_of_one_stream(planned, alone, monkeypatch):
    streams, windows, explain = [], [], Explainer.forward

    def counted(self, model, cuts, where):
        windows.append(len(cuts))
        return explain(self, model, cuts, where)

    spy(monkeypatch, lambda states, _: streams.append(len(states)))
    monkeypatch.setattr(Explainer, "forward", counted)
    assert_same(outcomes(planned, None), alone)
    assert max(streams) == 1 < max(windows)


def test_a_batch_that_does_not_fit_shrinks(planned, alone, monkeypatch):
    def check(states, where):
        if where.rows > 2 and any(state.settled for state in states):
            raise torch.OutOfMemoryError

    spy(monkeypatch, check)
    assert_same(outcomes(planned, 8), alone)


def test_one_bad_recording_does_not_fail_the_others(planned, alone, monkeypatch):
    def check(states, _):
        if any(state.last and state.windows.pending.size == (47, 50) for state in states):
            raise InputError("damaged")

    spy(monkeypatch, check)
    found = outcomes(planned, 8)
    assert str(found.pop((1, -1))) == "damaged"
    assert_same(found, {place: frame for place, frame in alone.items() if place[0] != 1})


def test_segments_join_without_a_seam(tmp_path, monkeypatch):
    """On average: segments cut their windows differently, so one seam varies tenfold by chance."""
    model = RecordingReconstructor(Settings(prior="tikhonov", motion="translation"))
    times = [3.0 + 0.02 * k for k in range(95)]
    at_seams, between_frames = [], []
    for seed in range(3):
        recording = record(tmp_path / f"long{seed}", "shake", (32, 48), duration=5.0, seed=seed)
        whole = torch.stack([frame.image for frame in model.frames(recording, times)])
        with monkeypatch.context() as patch:
            patch.setattr(segments, "_SEGMENT_WORK", 16)
            _, *later = model.segments(recording, times)
            cut = torch.stack([frame.image for frame in model.frames(recording, times)])
        assert len(later) > 4
        assert later[0].first > 0
        at_seams.append((cut - whole)[[segment.frames.start for segment in later]])
        between_frames.append(whole.diff(dim=0))
    assert torch.cat(at_seams).abs().mean() < min(torch.cat(between_frames).abs().mean() / 2, 0.03)


def test_plain_torch_makes_the_same_video(planned, alone):
    with evinv.kernels.disabled():
        assert_same(outcomes(planned, 8), alone)

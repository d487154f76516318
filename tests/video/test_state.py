"""What a stream keeps between calls, and what it refuses to begin."""

import io

import numpy as np
import pytest
import torch
from filming import moving, photographs

import evinv
from evinv import CameraFrame, Events, InputError, Reconstructor, VideoReconstructor
from evinv.video import VideoState, stored

TIMES = [0.06, 0.15, 0.22]


def reloaded(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()))


def streamed(frames, causal, between=lambda state: state, refill=False):
    model = VideoReconstructor(Reconstructor("tikhonov"), causal=causal, fast=True, frames=frames)
    simulation, made, state = moving(), [], None
    pictures = photographs(simulation, exposure=0.01)
    for index, time in enumerate(TIMES):
        part = simulation.window(0.08 * index, 0.08 * (index + 1)).events
        part = part.replace(weight=torch.ones_like(part.x))
        times = torch.tensor([time], dtype=torch.float64)
        picture = CameraFrame(pictures[index].image.clone(), pictures[index].time, 0.01)
        stream = model.stream(part, times, state, final=index == 2, frames=[picture] * frames)
        if refill:
            for buffer in (part.t, part.x, part.y, part.p, part.weight, times, picture.image):
                buffer.zero_()
        try:
            while True:
                made.append(next(stream).image)
        except StopIteration as end:
            state = between(end.value)
    return torch.stack(made)


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("frames", [False, True])
def test_neither_refilled_buffers_nor_saving_change_the_frames(frames, causal):
    expected = streamed(frames, causal)
    assert len(expected) == len(TIMES)
    torch.testing.assert_close(streamed(frames, causal, refill=True), expected)
    torch.testing.assert_close(streamed(frames, causal, reloaded), expected)


def test_a_state_of_another_engine_is_refused_by_name(monkeypatch):
    file = io.BytesIO()
    with monkeypatch.context() as patch:
        patch.setattr(stored, "VERSION", "another-engine")
        torch.save(VideoState(), file)
    with pytest.raises(InputError, match="saved as 'another-engine'"):
        torch.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("name", ["argparse.Namespace", "evinv.video.engine.Engine"])
def test_a_file_builds_nothing_but_the_parts_of_a_state(name, monkeypatch):
    module, _, kind = name.rpartition(".")
    fields = {"last": {"module": module, "class": kind, "fields": {}}}
    contents = {"version": stored.VERSION, "fields": fields}
    monkeypatch.setattr(VideoState, "__getstate__", lambda _: contents)
    with pytest.raises(InputError, match="no part of one"):
        reloaded(VideoState())


def test_a_stream_keeps_no_graph_of_the_prior():
    model = VideoReconstructor(Reconstructor("cnn"), causal=True, fast=True)
    (frame,), state = model(moving().window(0, 0.08).events, [0.06])
    assert frame.image.requires_grad
    assert not state.tone[0].requires_grad


@pytest.mark.parametrize("size", [(1, 52), (2, 52), (40, 1), (40, 2)])
def test_a_line_sensor_is_refused_clearly(size, tmp_path):
    whole, path = moving().events, tmp_path / "line.txt"
    events = Events(whole.t, whole.x % size[1], whole.y % size[0], whole.p, size)
    table, header = np.c_[events.t, events.x, events.y, events.p], f"size {size[1]}x{size[0]}"
    np.savetxt(path, table, "%.6f %d %d %d", header=header)
    for work in (
        lambda: VideoReconstructor()(events.select(slice(0)), [0.1], final=True),
        lambda: evinv.SequenceReconstructor()(events, [[0.1]]),
        lambda: list(evinv.reconstruct_recording(evinv.open_recording(path), times=[0.1])),
    ):
        with pytest.raises(InputError, match="3x3 pixels"):
            work()

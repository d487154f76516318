from dataclasses import replace

import pytest
import torch
from filming import TIMES, moving, photographs, psnr, save

import evinv
from evinv.frames import Response
from evinv.frames.streamed import StreamedFilm

WANTED = (0.02, 0.08, 0.1, 0.16, 0.22)


def streamed(events, frames, chunk, **options):
    """Each frame comes with the chunk that passes the end of its exposure."""
    video = evinv.VideoReconstructor(fast=True, frames=True, **options)
    made, state = video(None, WANTED)
    for first in range(0, len(events), chunk):
        part = events.select(slice(first, first + chunk))
        due = [frame for frame in frames if frame.time + frame.exposure / 2 <= part.t[-1]]
        ready, state = video(part, state=state, frames=due)
        made, frames = made + ready, frames[len(due) :]
    return made + video(None, state=state, final=True, frames=frames)[0]


@pytest.mark.parametrize(
    "options", [{}, {"causal": True}, {"response": Response(0.225, 0.175, offset=0.001)}], ids=str
)
def test_a_stream_does_not_depend_on_its_chunks(options):
    simulation = moving(channels=3)
    frames = photographs(simulation, (0.04, 0.06, 0.12, 0.2), exposure=0.01)
    whole, cut = (streamed(simulation.events, frames, n, **options) for n in (10**6, 700))
    assert [frame.time for frame in cut] == list(WANTED)
    for one, other in zip(whole, cut, strict=True):
        assert one.image.shape[0] == 3
        assert (one.image - other.image).abs().max() < 2e-3
    assert psnr(cut[3].image, simulation.brightness(WANTED[3])) > 25


@pytest.mark.parametrize("mode", [{"mode": "causal"}, {"past_only": True}], ids=str)
def test_causal_images_know_nothing_of_the_future(mode, tmp_path):
    simulation, times = moving(), [0.02, 0.1, 0.165]
    frames = photographs(simulation, (0.04, 0.07, 0.12, 0.16, 0.2), exposure=0.02)
    past = simulation.events.select(simulation.events.t < 0.166)
    images = []
    for name, content in (("all", (simulation.events, frames)), ("past", (past, frames[:3]))):
        recording = evinv.open_recording(save(tmp_path / f"{name}.h5", *content))
        settings = evinv.Settings(frames=True, fast=True, **mode)
        made = list(evinv.reconstruct_recording(recording, settings, times))
        assert all(frame.span[1] <= frame.time for frame in made)
        images.append(torch.stack([frame.image for frame in made]))
    torch.testing.assert_close(*images, atol=1e-4, rtol=0)
    assert psnr(images[0][2], simulation.brightness(times[2])) > 26


@pytest.mark.parametrize("mode", ["video", "independent"])
def test_images_are_on_the_frames_clock(mode, tmp_path):
    simulation = moving()
    path = save(tmp_path / "a.h5", simulation.events, photographs(simulation, early=0.015))
    settings = evinv.Settings(frames=True, fast=True, mode=mode)
    (frame,) = evinv.reconstruct_recording(evinv.open_recording(path), settings, [0.065])
    assert psnr(frame.image, simulation.brightness(0.08)) > 30


@pytest.mark.parametrize("frames_stop", [False, True])
def test_a_stream_holds_a_bounded_past(frames_stop, monkeypatch):
    monkeypatch.setattr(StreamedFilm, "reach", len(moving().events) * 4)
    simulation, film, held = moving(), StreamedFilm(False, True, Response()), []
    frames = photographs(simulation)
    for lap in range(24):
        start = lap * 0.25
        later = [replace(f, time=f.time + start) for f in frames if not (frames_stop and lap)]
        events = simulation.events.replace(t=simulation.events.t + start)
        film = film.fed(events, later, False).since(start)
        held.append(len(film.read_count(0, 10**9)) + len(film.times))
    assert max(held[16:]) <= max(held[:16])
    assert (film.carried(start + 0.1, torch.device("cpu")) is None) == frames_stop


def test_a_stream_says_what_is_wrong():
    simulation = moving()
    events, frames = simulation.events, photographs(simulation)
    with pytest.raises(evinv.InputError, match="frames=True"):
        evinv.VideoReconstructor()(None, frames=frames)
    with pytest.raises(evinv.InputError, match="time order"):
        evinv.VideoReconstructor(frames=True)(None, frames=frames[::-1])
    others = photographs(moving(seed=1), TIMES)
    with pytest.warns(evinv.EvinvWarning, match="do not correlate"):
        StreamedFilm(False, True, None).fed(events, others, True)

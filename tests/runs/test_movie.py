import io
from pathlib import Path

import av
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evinv import EvinvWarning
from evinv.runs.files import encode_png
from evinv.runs.movie import schedule, write_mp4


def played(video):
    """When each frame appears, how bright it is, and how long the video lasts."""
    with av.open(video) as container:
        track = container.streams.video[0]
        frames = [(f.time, f.to_ndarray(format="rgb24").mean()) for f in container.decode(track)]
        return *np.transpose(frames), float(track.duration * track.time_base)


@pytest.mark.filterwarnings("ignore::evinv.EvinvWarning")
@pytest.mark.parametrize("codec", ["libx264", "mpeg4"])
@settings(max_examples=10)
@given(gaps=st.lists(st.sampled_from([0, 1e-4, 0.013, 0.5, 4000]), max_size=6))
def test_uneven_frames_appear_at_their_times(tmp_path, monkeypatch, codec, gaps):
    monkeypatch.setattr(av, "codecs_available", av.codecs_available & {codec})
    times = 1.7e9 + np.cumsum([0, *gaps])
    frames = [tmp_path / f"{k}.png" for k in range(len(times))]
    for k, frame in enumerate(frames):
        frame.write_bytes(encode_png(np.full((1, 16, 16), k * 30 / 255)))
    write_mp4(video := io.BytesIO(), frames, seconds := schedule(times.tolist(), None, None))
    video.seek(0)
    starts, levels, length = played(video)
    np.testing.assert_allclose([*starts, length], [*times - times[0], seconds[-1]], atol=2e-4)
    np.testing.assert_allclose(levels, 30 * np.arange(len(times)), atol=4)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--mp4", [0, 0.01, 0.05]),
        ("--slow-motion 20", [0, 0.2, 1]),
        ("--mp4-fps 4", [0, 0.25, 0.5]),
    ],
)
def test_options_set_the_videos_clock(reconstruct, options, expected):
    Path("uneven").write_text("0.08\n0.03\n0.04\n")
    reconstruct(f"scene -o out --times uneven {options}")
    np.testing.assert_allclose(played("out/video.mp4")[0], expected, atol=1e-5)


def test_a_rate_that_no_screen_shows_and_two_speeds_are_named(reconstruct):
    with pytest.warns(EvinvWarning, match="1,000 frames a second; --slow-motion"):
        schedule([0, 0.001], None, None)
    assert "either" in reconstruct("scene -o out --slow-motion 2 --mp4-fps 30", 2)

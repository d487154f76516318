"""Each reading option on each format: it acts, is refused by name, or is named in a warning."""

import json
import warnings
import zipfile

import numpy as np
import pytest
import torch
from PIL import Image
from recordings import SIZE, WRITERS, random_sample, text, write

from evinv import Camera, EvinvWarning, InputError, open_recording
from evinv.cli import main

SAMPLE = random_sample()
LENS = Camera(50, 51, 32, 24)
# The order with x and y exchanged, for the tables that do not start with time.
SWAPPED = {"csv": "y,x,p,t", "table_by_column": "y,x,t,p", "tonic": "y,x,t,p", "mvsec": "y,x,t,p"}
SWAPPED["tables_per_frame"] = "y,x,t,p"


def outcome(path, **options):
    """The events, or None if they are refused, and all that was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with open_recording(path, **options) as recording:
                events = recording.read()
        except InputError as error:
            return None, str(error)
    said = " ".join(str(each.message) for each in caught if each.category is EvinvWarning)
    return torch.stack([events.t, events.x, events.y, events.p]), said


@pytest.mark.parametrize("kind", WRITERS)
def test_options_that_only_some_layouts_take(tmp_path, kind):
    path = write(tmp_path, kind, SAMPLE)
    plain, said = outcome(path)
    assert "is not used" not in said
    swapped = SWAPPED.get(kind, "t,y,x,p")
    for name, value in {"time_unit": "ms", "columns": swapped, "stream": "elsewhere"}.items():
        flag = f"--{name.replace('_', '-')}"
        events, said = outcome(path, **{name: value})
        if events is None:
            assert flag in said
        else:
            assert torch.equal(events, plain) == (f"{flag} is not used" in said), (flag, said)


@pytest.mark.filterwarnings("ignore::evinv.EvinvWarning")
@pytest.mark.parametrize("kind", WRITERS)
def test_options_that_every_layout_takes(tmp_path, kind):
    (frames := tmp_path / "frames").mkdir()
    Image.fromarray(np.full(SIZE, 7, np.uint8)).save(frames / "0.png")
    (frames / "timestamps.txt").write_text("2.001\n")
    options = {"calibration": LENS, "invert_polarity": True, "frame_folder": frames}
    with open_recording(write(tmp_path, kind, SAMPLE), (200, 300), **options) as recording:
        events = recording.read()
        assert (events.size, events.camera) == ((200, 300), LENS)
        np.testing.assert_array_equal(events.p < 0, SAMPLE.p)
        assert (recording.frame_times.tolist(), recording.frame(0).max()) == ([2.001], 7)


def test_stream_that_names_the_only_one_is_no_cause_for_a_warning(tmp_path):
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        for name in ("left.txt", "right.txt"):
            archive.writestr(name, text(SAMPLE))
    for path, stream in (
        (write(tmp_path, "m3ed", SAMPLE), "left"),
        (tmp_path / "two.zip", "right.txt"),
    ):
        events, said = outcome(path, stream=stream)
        assert events.shape == (4, len(SAMPLE.t))
        assert "--stream" not in said


@pytest.mark.parametrize(
    ("words", "key", "expected"),
    [
        ("--size 300x200", "width", 300),
        ("--time-unit ms", "t_first", SAMPLE.t[0] / 1e9),
        ("--columns t,y,x,p", "width", SIZE[0]),
        ("--invert-polarity", "positive", len(SAMPLE.p) - SAMPLE.p.sum()),
        ("--rotate 90", "width", SIZE[0]),
        ("--flip-rows --calibration lens.txt", "calibration", vars(LENS) | {"cy": 23}),
        ("--flip-columns --calibration lens.txt", "calibration", vars(LENS) | {"cx": 31}),
        ("--calibration lens.txt", "calibration", vars(LENS)),
    ],
)
def test_info_passes_its_options_on(tmp_path, monkeypatch, capsys, words, key, expected):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rows.txt").write_text(text(SAMPLE) + "cut sho")
    (tmp_path / "lens.txt").write_text("50 51 32 24")
    assert main(["info", "rows.txt", "--json", "--salvage", "--stream", "a", *words.split()]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)[key] == pytest.approx(expected)
    assert "--stream is not used" in printed.err

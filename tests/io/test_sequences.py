"""Datasets that keep events and frames in many files, and the DDD driving recordings."""

import h5py
import numpy as np
import pytest
from PIL import Image
from recordings import (
    SIZE,
    aedat3_packet,
    assert_holds,
    caer_events,
    ddd_rows,
    in_parts,
    random_sample,
    structured,
    write,
)

from evinv import EvinvWarning, InputError, open_recording
from evinv.io import find_recordings

pytestmark = pytest.mark.filterwarnings("ignore::evinv.EvinvWarning")
SAMPLE = random_sample()


def pictures(folder, names, size=SIZE):
    folder.mkdir(exist_ok=True)
    for level, name in enumerate(names):
        Image.new("L", size[::-1], level).save(folder / name)


@pytest.mark.parametrize(
    ("place", "listing", "rows"),
    [
        (".", "frames.csv", "frame_id,timestamp\n0,2001000\n1,2009000\n"),
        ("frames", "frames.txt", "2.001\n2.009\n"),
        ("images", "images.csv", "file;Time [ms]\nframe_0.png;2001,0\nframe_1.png;2009,0\n"),
        ("aps", "frames.csv", "time\n2001.0\n2009.0\n"),
        ("img", "img/timestamps.txt", "2001000\n2009000\n"),
    ],
)
def test_table_of_frames_beside_a_table_of_events(tmp_path, place, listing, rows):
    write(tmp_path, "csv", SAMPLE).rename(tmp_path / "events.csv")
    pictures(tmp_path / place, ["frame_0.png", "frame_1.png"], (50, 66))
    (tmp_path / listing).write_text(rows)
    recording = open_recording(tmp_path)
    assert (recording.frame_times.tolist(), recording.frame(1).max()) == ([2.001, 2.009], 1)
    assert recording.size == (50, 66)


@pytest.mark.parametrize(
    ("rows", "said"),
    [("frame,time\n0,\n1,\n", "has no times for them"), ("77.5\n78.5\n", "outside the events")],
)
def test_table_of_frames_without_fitting_times_is_named(tmp_path, rows, said):
    folder = write(tmp_path, "folder", SAMPLE)
    pictures(folder, ["0.png", "1.png"])
    (folder / "frames.csv").write_text(rows)
    with pytest.warns(EvinvWarning, match=said):
        open_recording(folder).summary()


def test_results_written_beside_the_events_are_not_their_frames(tmp_path):
    folder = write(tmp_path, "folder", SAMPLE)
    pictures(folder, ["frame_000000.png"])
    for name in ("timestamps.txt", "evinv.json"):
        (folder / name).write_text("2.001\n")
    assert len(open_recording(folder).frame_times) == 0


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("{}.npy", lambda path, s: np.save(path, np.stack([s.t / 1e6, s.x, s.y, s.p], 1))),
        ("frame{}.npy", lambda path, s: np.save(path, np.stack([s.x, s.y, 2 * s.p - 1, s.t]))),
        ("{}.npz", lambda path, s: np.savez(path, event_data=structured(s), label=3)),
        ("ev_{}.npz", lambda path, s: np.savez(path, t_ms=s.t / 1e3, xy=np.c_[s.x, s.y], p=s.p)),
    ],
)
def test_one_file_for_each_frame(tmp_path, name, save):
    (tmp_path / "events").mkdir()
    for number, part in enumerate([SAMPLE.take(slice(0)), *in_parts(SAMPLE)], 8):
        save(tmp_path / "events" / name.format(number), part)
    pictures(tmp_path / "rgb", ["0.png", "1.png"])
    (tmp_path / "timestamps.txt").write_text("2.001\n2.009\n")
    recording = open_recording(tmp_path)
    events = recording.read()
    np.testing.assert_allclose(events.t, SAMPLE.t / 1e6, rtol=0, atol=1e-9)
    np.testing.assert_array_equal(np.stack([events.x, events.y, events.p > 0]), SAMPLE[1:])
    assert recording.frame_times.tolist() == [2.001, 2.009]


@pytest.mark.parametrize("frames", [(64, 96), (1080, 1440)])
def test_another_cameras_frames_do_not_set_the_size(tmp_path, frames):
    folder = write(tmp_path, "records_per_frame", random_sample(size=(180, 240)))
    pictures(folder / "blur", ["00000.png"], frames)
    assert find_recordings([tmp_path]) == {folder.name: folder}
    summary = open_recording(folder).summary()
    assert (summary["height"], summary["width"], summary["dropped"]) == (180, 240, 0)
    assert "the images in blur have no table of times, and are no frames" in summary["notes"]


@pytest.mark.parametrize(
    "make",
    [
        lambda k: np.stack(random_sample(seed=k), 1),
        lambda k: np.arange(400.0).reshape(100, 4) + 400 * k,
        lambda k: np.zeros((2, 8, 8)),
    ],
    ids=["samples", "boxes", "flow"],
)
def test_numbered_arrays_that_are_no_sequence(tmp_path, make):
    for number in range(3):
        np.save(tmp_path / f"{number}.npy", make(number))
    with pytest.raises(InputError, match="not one recording"):
        open_recording(tmp_path)


def test_ess_has_its_frames_by_their_numbers(tmp_path):
    folder = write(tmp_path, "ess", SAMPLE)
    (folder / "index").mkdir()
    np.save(folder / "index/index_50ms.npy", [[2_001_000_000 + k * 10**6, 0, 0] for k in range(3)])
    pictures(folder / "imgs", ["img_00000001.png", "img_00000003.png"])
    for path in (folder, folder / "events.dat.t", folder / "events.dat.xyp"):
        recording = open_recording(path)
        assert (recording.frame_times.tolist(), recording.frame(1).max()) == ([2.001, 2.003], 1)
    (folder / "events.dat.t").write_bytes((folder / "events.dat.t").read_bytes()[:-8])
    with pytest.raises(InputError, match="one row an event"):
        open_recording(folder)


def test_ddd_has_frames_and_overflows_and_names_a_broken_row(tmp_path):
    frame = np.array([[3, 0, 90, 10, 30, 2, 1, 0, 0, 9 << 16 | 8]], "<u4")
    packets = [aedat3_packet(k, r, overflows=1) for k, r in ((2, frame), (1, caer_events(SAMPLE)))]
    ddd_rows(tmp_path / "whole", packets)
    later = SAMPLE._replace(t=SAMPLE.t + 2**31)
    with open_recording(tmp_path / "whole") as recording:
        assert_holds(recording.read(), later)
        assert recording.frame_times.tolist() == [(2**31 + 20) / 1e6]
        assert recording.frame(0).tolist() == [[8, 9]]
    ddd_rows(tmp_path / "cut", [packets[0], packets[1][:-16]])
    with open_recording(tmp_path / "cut") as cut, pytest.raises(InputError, match="row 1 lacks"):
        cut.read()
    with open_recording(tmp_path / "cut", salvage=True) as cut, pytest.warns(EvinvWarning):
        assert_holds(cut.read(), later.take(slice(-2)))


def test_ddd20s_export_has_frames_in_seconds(tmp_path):
    with h5py.File(tmp_path / "a", "w") as file:
        file["event"] = np.stack(SAMPLE, 1).astype("u4")
        file.update(frame=np.zeros((1, *SIZE), "u1"), frame_ts=np.float32([[2.0078125]]))
    with open_recording(tmp_path / "a") as recording:
        assert_holds(recording.read(), SAMPLE)
        assert recording.frame_times.tolist() == [2.0078125]


def test_an_ordinary_table_under_ddds_name_is_read(tmp_path):
    with h5py.File(tmp_path / "a", "w") as file:
        file["dvs/data"] = np.stack(SAMPLE, 1)
    with open_recording(tmp_path / "a") as recording:
        assert_holds(recording.read(), SAMPLE)

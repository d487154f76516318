import json
import pickle
import sys
import zipfile

import h5py
import numpy as np
import pytest
from PIL import Image
from recordings import (
    SIZE,
    WRITERS,
    aedat2_bytes,
    assert_holds,
    davis240_addresses,
    random_sample,
    text,
    write,
)
from torch.utils.data import DataLoader

from evinv import Camera, EvinvError, EvinvWarning, InputError, open_recording
from evinv.io import find_recordings, timeline
from evinv.io.formats import text as text_reader

pytestmark = pytest.mark.filterwarnings("ignore::evinv.EvinvWarning")
SAMPLE = random_sample()
PICTURE = np.random.default_rng(0).integers(0, 256, SIZE, np.uint8)


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_same_events(tmp_path, kind):
    with open_recording(write(tmp_path, kind, SAMPLE)) as recording:
        assert_holds(recording.read(), SAMPLE)
        sizes = {"aedat1": (128, 128), "aedat2": (180, 240), "ddd": (260, 346), "ess": (260, 346)}
        assert recording.size == sizes.get(kind, SIZE)
        assert (recording.t_first, recording.t_last) == (SAMPLE.t[0] / 1e6, SAMPLE.t[-1] / 1e6)
        assert recording.summary()["positive"] == SAMPLE.p.sum()
        with pickle.loads(pickle.dumps(recording)) as copy:
            assert_holds(copy.read_count(5, 9), SAMPLE.take(slice(5, 9)))


@pytest.mark.parametrize(
    "name", ["davis346.aedat4", "evt2.raw", "dvs.es", "ncars.dat", "dvs128.aedat"]
)
def test_real_files_match_their_description(shared, name):
    expected = json.loads((shared / "data/formats/expected.json").read_text())[name]
    summary = open_recording(shared / "data/formats" / name).summary()
    assert {key: summary[key] for key in expected} == pytest.approx(expected, rel=0, abs=1e-6)


def test_real_text_in_microseconds_reports_its_inferences(shared):
    with pytest.warns(EvinvWarning) as caught:
        summary = open_recording(shared / "data/no_reference/jstr_ball.txt").summary()
    assert (summary["width"], summary["height"], summary["t_first"]) == (346, 260, 4.599001)
    # The garbage collector may add warnings about other tests' files at any moment.
    unit, size = (str(each.message) for each in caught if each.category is EvinvWarning)
    assert "--time-unit" in unit
    assert "--size" in size


def test_real_aedat4_has_frames_in_any_order_and_imu_in_si(shared):
    recording = open_recording(shared / "data/formats/davis346.aedat4")
    late, early = recording.frame(2), recording.frame(0)
    assert early.shape == (260, 346)
    assert not np.array_equal(early, late)
    np.testing.assert_array_equal(recording.frame(-2), late)
    assert np.linalg.norm(recording.imu.acceleration, axis=1).mean() == pytest.approx(9.8, rel=0.1)
    assert np.abs(recording.imu.gyroscope).max() < 0.1


@pytest.mark.parametrize("form", ["folder", "events file", "zip"])
def test_dataset_has_calibration_frames_and_imu(tmp_path, form):
    folder = tmp_path / "boxes"
    (folder / "images").mkdir(parents=True)
    (folder / "events.txt").write_text(text(SAMPLE._replace(x=SAMPLE.x // 2)))
    (folder / "calib.txt").write_text("50 51 32 24 -0.3 0.1 0 0 0\r\n")
    (folder / "images.txt").write_text("2.001 images/a.png\n2.002 images/a.png\n")
    (folder / "imu.txt").write_text("2.0 0 9.8 0 0.1 0.2 0.3\n")
    Image.fromarray(PICTURE).save(folder / "images/a.png")
    with zipfile.ZipFile(tmp_path / "boxes.zip", "w") as archive:
        for file in folder.rglob("*"):
            archive.write(file, file.relative_to(tmp_path))
    path = {"folder": folder, "events file": folder / "events.txt", "zip": tmp_path / "boxes.zip"}
    with open_recording(path[form]) as recording:
        assert recording.size == SIZE
        assert recording.read().camera == Camera(50, 51, 32, 24, -0.3, 0.1)
        assert recording.frame_times.tolist() == [2.001, 2.002]
        np.testing.assert_array_equal(recording.frame(1), PICTURE)
        assert recording.imu.gyroscope.tolist() == [[0.1, 0.2, 0.3]]


@pytest.mark.parametrize("kind", ["event_utils", "mvsec", "evreal"])
def test_array_layouts_have_frames(tmp_path, kind):
    path = write(tmp_path, kind, SAMPLE)
    if kind == "evreal":
        np.save(path / "images.npy", PICTURE[None, ..., None])
        np.save(path / "images_ts.npy", [[2.004]])
    else:
        with h5py.File(path, "a") as file:
            file["images/image000000000"] = PICTURE
            file["images/image000000000"].attrs["timestamp"] = 2.004
            if kind == "mvsec":
                del file["images"]
                file["davis/left"].update(image_raw=PICTURE[None], image_raw_ts=[2.004])
                file["davis/left"].update(imu=[[0, 0, 9.8, 1, 2, 3]], imu_ts=[2.0])
    with open_recording(path) as recording:
        assert recording.frame_times.tolist() == [2.004]
        np.testing.assert_array_equal(recording.frame(0), PICTURE)
        assert kind != "mvsec" or recording.imu.gyroscope.tolist() == [[1, 2, 3]]
        with pytest.raises(InputError, match="no frame 1"):
            recording.frame(1)


def test_stream_chooses_between_cameras(tmp_path):
    path = write(tmp_path, "mvsec", SAMPLE)
    with h5py.File(path, "a") as file:
        file["davis/right/events"] = file["davis/left/events"][:700]
    with pytest.warns(EvinvWarning, match="--stream selects from davis/right"):
        assert len(open_recording(path)) == len(SAMPLE.t)
    assert len(open_recording(path, stream="right")) == 700
    with pytest.raises(InputError, match="davis/left, davis/right"):
        open_recording(path, stream="middle")


def test_davis_aedat2_separates_events_frames_and_imu(tmp_path):
    rows, columns = np.indices((180, 240)).reshape(2, -1)
    picture = (rows + 3 * columns) % 1000
    pixel = 1 << 31 | (179 - rows) << 22 | columns << 12
    readings = np.array([4096, 0, -4096, 77, 0, 3277, 0]) & 0xFFFF
    imu = 1 << 31 | np.arange(7) << 28 | readings << 12 | 3 << 10
    parts = [
        davis240_addresses(SAMPLE),
        pixel | 1010,
        imu,
        pixel | 1 << 10 | 1010 - picture,
        [1 << 10],
    ]
    times = [SAMPLE.t, *(np.full(len(p), 3_000_000 + 1000 * k) for k, p in enumerate(parts[1:]))]
    (tmp_path / "davis").write_bytes(aedat2_bytes(np.concatenate(parts), np.concatenate(times)))
    recording = open_recording(tmp_path / "davis")
    assert_holds(recording.read(), SAMPLE)
    assert recording.frame_times.tolist() == pytest.approx([3.001])
    np.testing.assert_array_equal(recording.frame(0).ravel(), picture << 6)
    assert recording.imu.acceleration[0] == pytest.approx([9.80665, 0, -9.80665])
    assert recording.imu.gyroscope[0] == pytest.approx([0, np.radians(100), 0], rel=1e-3)


def test_ncaltech_overflow_record_shifts_later_times(tmp_path):
    (tmp_path / "digit").write_bytes(bytes([1, 2, 128, 0, 9, 0, 240, 0, 0, 0, 3, 4, 0, 0, 10]))
    events = open_recording(tmp_path / "digit").read()
    assert (events.t.tolist(), events.p.tolist(), events.size) == ([9e-6, 8202e-6], [1, -1], (5, 4))


@pytest.mark.parametrize(
    ("kind", "module", "extra"),
    [
        ("aedat4", "aedat", "aedat"),
        ("es", "faery", "prophesee"),
        ("bag", "rosbags.rosbag1", "ros"),
    ],
)
def test_missing_reader_names_its_install_command(tmp_path, monkeypatch, kind, module, extra):
    path = write(tmp_path, kind, SAMPLE)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(EvinvError, match=rf"pip install 'evinv\[{extra}\]'"):
        open_recording(path)


def test_ncaltech_event_that_spells_a_header(tmp_path):
    (tmp_path / "digit").write_bytes(b"% \x00\x00\x09" + bytes([3, 4, 0, 0, 10]))
    assert open_recording(tmp_path / "digit").format == "N-Caltech101"


def test_slow_events_keep_the_usual_unit_of_their_layout(tmp_path):
    slow = SAMPLE._replace(t=SAMPLE.t * 1000)
    for kind in ("tonic", "event_utils"):
        with pytest.warns(EvinvWarning, match=r"as is usual.*--time-unit"):
            recording = open_recording(write(tmp_path, kind, slow))
        assert_holds(recording.read(), slow)


def test_rectification_map_moves_events(tmp_path):
    path = write(tmp_path, "dsec", SAMPLE)
    with h5py.File(tmp_path / "rectify_map.h5", "w") as file:
        file["rectify_map"] = np.indices(SIZE)[::-1].transpose(1, 2, 0) + np.array([2.5, 0.25])
    assert any("--calibration" in note for note in open_recording(path).notes)
    events = open_recording(path, calibration=tmp_path / "rectify_map.h5").read()
    moved = SAMPLE._replace(x=SAMPLE.x + 2.5, y=SAMPLE.y + 0.25)
    assert_holds(events, moved.take(moved.x < SIZE[1]))


@pytest.mark.skipif(sys.platform != "linux", reason="other systems pickle the recording")
@pytest.mark.filterwarnings("ignore:.*(fork|worker processes)")
def test_forked_workers_read_the_same_events(tmp_path, monkeypatch):
    monkeypatch.setattr(timeline, "CACHED_EVENTS", 0)
    monkeypatch.setattr(text_reader, "PIECE_BYTES", 2000)
    sample = random_sample(6000)
    with open_recording(write(tmp_path, "gzip", sample)) as recording:
        recording.read_count(0, 10)
        firsts = range(0, 6000, 500)
        loader = DataLoader(
            firsts,
            batch_size=None,
            num_workers=2,
            multiprocessing_context="fork",
            collate_fn=lambda first: recording.read_count(first, first + 500).x.tolist(),
        )
        assert np.concatenate(list(loader)).tolist() == sample.x.tolist()
        assert_holds(recording.read(), sample)


def test_pickled_arrays_are_not_loaded(tmp_path):
    np.save(tmp_path / "events.npy", np.array([{"t": 1}]), allow_pickle=True)
    with pytest.raises(InputError, match="pickled"):
        open_recording(tmp_path / "events.npy")


def test_tree_search_takes_recordings_only_and_names_them_uniquely(tmp_path):
    for name in ("cars/1.bin", "cars/1.dat", "cars/2.bin", "cars/reference/3.bin", ".cache/4.bin"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(b"damaged")
    (tmp_path / "emptied.txt").touch()
    (tmp_path / "README.txt").write_text("A dataset.\n")
    (tmp_path / "cars/notes.txt").write_text("Recorded on a sunny day.\n")
    (tmp_path / "street.txt").write_text(text(SAMPLE), encoding="utf-16")
    write(tmp_path, "folder", SAMPLE)
    (tmp_path / "cars/loop").symlink_to(tmp_path)
    with pytest.warns(EvinvWarning, match=r"cars/notes\.txt: passed over"):
        found = find_recordings([tmp_path])
    assert list(found) == ["cars/1.bin", "cars/1.dat", "cars/2", "emptied", "folder", "street"]
    assert found["cars/2"] == tmp_path / "cars/2.bin"

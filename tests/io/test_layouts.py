import gzip
import shutil
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image
from recordings import (
    SIZE,
    aedat3_packet,
    assert_holds,
    caer_events,
    in_parts,
    random_sample,
    save_matlab73,
    structured,
    text,
    write,
    write_aedat3,
)
from scipy.io import loadmat, matlab, savemat

from evinv import Camera, EvinvWarning, InputError, open_recording
from evinv.io import find_recordings
from evinv.io.formats.mat5 import read_variables

pytestmark = pytest.mark.filterwarnings("ignore::evinv.EvinvWarning")
SAMPLE = random_sample()
PICTURE = np.random.default_rng(0).integers(0, 256, (*SIZE, 3), np.uint8)
LARGER = (70, 90)


@pytest.mark.parametrize(
    "header", ["%geometry:90,70", "x@90,y@70,on,t", "# sensor_width: 90\n# sensor_height: 70"]
)
def test_text_states_its_size(tmp_path, header):
    (tmp_path / "csv").write_text(f"{header}\n" + text(SAMPLE, "{x},{y},{p},{us}"))
    events = open_recording(tmp_path / "csv").read()
    assert events.size == LARGER
    assert_holds(events, SAMPLE)


@pytest.mark.parametrize(
    "state",
    [
        lambda file: file.attrs.update(geometry="90x70"),
        lambda file: file.attrs.update(sensor_size=(90, 70, 2)),
        lambda file: file["rig/events"].attrs.update(width=90, height=70),
        lambda file: file["rig/events"].update(width=90, height=70),
        lambda file: file.update(frame=np.zeros((1, *LARGER)), frame_ts=[0]),
    ],
)
def test_hdf5_states_its_size(tmp_path, state):
    with h5py.File(tmp_path / "h5", "w") as file:
        file.create_group("rig/events").update(SAMPLE._asdict())
        state(file)
    with open_recording(tmp_path / "h5") as recording:
        assert recording.size == LARGER
        assert_holds(recording.read(), SAMPLE)


def test_archive_has_events_among_other_arrays(tmp_path):
    others = {"meta": np.array({"a": 1}), "K": np.eye(3), "timestamps": np.arange(30), "width": 90}
    np.savez(tmp_path / "a.npz", **others, height=70, events=np.stack(SAMPLE, 1))
    with open_recording(tmp_path / "a.npz") as recording:
        assert recording.size == LARGER
        assert_holds(recording.read(), SAMPLE)


def test_an_atis_gives_its_events_and_not_its_exposure_measurements(tmp_path):
    events = dict(zip(("ts", "x", "y", "p"), SAMPLE, strict=True))
    savemat(tmp_path / "a.mat", {"EM": {k: v[:50] for k, v in events.items()}, "TD": events})
    with open_recording(tmp_path / "a.mat") as recording:
        assert_holds(recording.read(), SAMPLE)


@pytest.mark.parametrize("save", [savemat, save_matlab73])
def test_matlab_columns_with_a_prefix_that_count_from_one(tmp_path, save):
    t, x, y, p = SAMPLE
    columns = {"TD_ts": t, "TD_x": x + 1, "TD_y": y + 1, "TD_p": p + 1, "t": np.arange(40)}
    save(tmp_path / "a.mat", columns)
    with pytest.warns(EvinvWarning, match="count from 1"):
        recording = open_recording(tmp_path / "a.mat")
    with recording:
        assert_holds(recording.read(), SAMPLE)


@pytest.mark.parametrize("kind", ["double", "matrix", "3dmatrix", "minus", "multi", "structnest"])
def test_files_that_matlab_wrote_are_read_as_scipy_reads_them(kind):
    files = sorted(Path(matlab.__file__).parent.glob(f"tests/data/test{kind}_[67]*.mat"))
    if not files:
        pytest.skip("this SciPy comes without its test files")
    for path in files:
        ours, theirs = read_variables(path.read_bytes()), loadmat(path, simplify_cells=True)
        assert ours.keys() == {name for name in theirs if not name.startswith("__")}
        for name, value in ours.items():
            pair = (
                (value["one"], theirs[name]["one"])
                if kind == "structnest"
                else (value, theirs[name])
            )
            np.testing.assert_array_equal(pair[0].squeeze(), pair[1])


def test_bgr_frames_become_rgb(tmp_path):
    path, folder = (write(tmp_path, kind, SAMPLE) for kind in ("event_utils", "memory_maps"))
    with h5py.File(path, "a") as file:
        file["images/image000000000"] = PICTURE[..., ::-1]
        file["images/image000000000"].attrs.update(timestamp=2.0, type="color_bgr")
    np.save(folder / "images.npy", PICTURE[None, ..., ::-1])
    np.save(folder / "timestamps.npy", [[2.0]])
    for each in (path, folder):
        with open_recording(each) as recording:
            np.testing.assert_array_equal(recording.frame(0), PICTURE)


def test_metavisions_compression_says_how_to_convert(tmp_path):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        options = {"compression": 0x8ECF, "allow_unknown_filter": True}
        file.create_dataset("CD/events", (9,), structured(SAMPLE).dtype, **options)
    with pytest.raises(InputError, match=r"metavision_file_to_dat -i a\.hdf5"):
        open_recording(tmp_path / "a.hdf5")


def test_m3ed_has_the_chosen_cameras_lens(tmp_path):
    path = write(tmp_path, "m3ed", SAMPLE)
    with h5py.File(path, "a") as file:
        file.create_group("prophesee/right").update(SAMPLE.take(slice(700))._asdict())
        lens = {"intrinsics": [9, 9, 4, 4], "distortion_coeffs": [0.1, 0, 0, 0]}
        file.create_group("prophesee/right/calib").update(lens, resolution=LARGER[::-1])
    with open_recording(path, stream="right") as right:
        assert (len(right), right.size, right.camera) == (700, LARGER, Camera(9, 9, 4, 4, 0.1))


@pytest.mark.parametrize(
    ("imu", "images"),
    [
        ("0 2.0 1 2 3 4 5 6\n1 2.5 1 2 3 4 5 6\n", "0 2.25 a.png\n"),
        ("#timestamp [ns],w_x,w_y,w_z,a_x,a_y,a_z\n2000000000,1,2,3,4,5,6\n", "2.25 a.png\n"),
    ],
)
def test_imu_and_images_with_ids_or_named_columns(tmp_path, imu, images):
    folder = write(tmp_path, "folder", SAMPLE)
    (folder / "imu.txt").write_text(imu)
    (folder / "images.txt").write_text(images)
    Image.fromarray(PICTURE).save(folder / "a.png")
    recording = open_recording(folder)
    assert [column[0].tolist() for column in recording.imu] == [2, [4, 5, 6], [1, 2, 3]]
    assert recording.frame_times.tolist() == [2.25]
    np.testing.assert_array_equal(recording.frame(0), PICTURE)


@pytest.mark.parametrize(
    ("size", "shifts"),
    [((480, 640), (1, 11, 0)), ((260, 346), (12, 22, 11)), ((180, 240), (12, 22, 11))],
)
def test_v2e_aedat_needs_no_size(tmp_path, size, shifts):
    sample = random_sample(size=size)
    fields = (size[1] - 1 - sample.x, size[0] - 1 - sample.y, sample.p)
    addresses = sum(field << shift for field, shift in zip(fields, shifts, strict=True))
    records = np.stack([addresses, sample.t], 1).astype(">u4")
    (tmp_path / "a").write_bytes(b"#!AER-DAT2.0\r\n# Created by v2e\r\n" + records.tobytes())
    events = open_recording(tmp_path / "a").read()
    assert events.size == size
    assert_holds(events, sample)


def test_aedat3_has_two_cameras_frames_imu_and_overflows(tmp_path):
    path = tmp_path / "a"
    write_aedat3(path, SAMPLE, "#Source 1: DVS128\r\n#Source 2: DAVIS240C\r\n")
    events = caer_events(SAMPLE)
    events[5, 0] -= 1  # No longer valid.
    imu = np.array([[0, 0, 1, 0, 0, 0, 180, 0, 20]], "<f4").view("<u4") + np.uint32(
        [1, 7, *[0] * 7]
    )
    frame = np.array([[3, 0, 90, 10, 30, 2, 1, 0, 0, 9 << 16 | 8]], "<u4")
    with path.open("ab") as stream:
        for kind, records in ((1, events), (3, imu), (2, frame)):
            stream.write(aedat3_packet(kind, records, camera=2, overflows=1))
    first, second = open_recording(path), open_recording(path, stream="davis")
    assert (first.size, len(first), first.imu, second.size) == ((128, 128), 1500, None, (180, 240))
    assert_holds(second.read(), SAMPLE._replace(t=SAMPLE.t + 2**31).take(np.arange(1500) != 5))
    assert [*second.imu.t, *second.frame_times] == [(2**31 + 7) / 1e6, (2**31 + 20) / 1e6]
    assert second.imu.gyroscope[0] == pytest.approx([0, np.pi, 0])
    assert second.frame(0).tolist() == [[8, 9]]


def test_aedat4_stream_by_its_cameras_name(shared):
    recording = open_recording(shared / "data/field/aedat4/two_cameras.aedat4", stream="DAVIS346")
    assert (recording.size, len(recording.frame_times)) == ((260, 346), 1)


def test_bs_ergb_sequence_is_one_recording_with_frames(tmp_path):
    sample, folder = random_sample(size=(625, 970)), tmp_path / "ball"
    for name in ("events", "images"):
        (folder / name).mkdir(parents=True)
    for k, (t, x, y, p) in enumerate(in_parts(sample)):
        x, y = ((32 * axis + 8).astype("u2") for axis in (x, y))
        np.savez(folder / f"events/{k:06}.npz", x=x, y=y, timestamp=t.astype("u4"), polarity=p)
    Image.new("L", (970, 625)).save(folder / "images/000000.png")
    (folder / "images/timestamp.txt").write_text("2000100\n")
    assert find_recordings([tmp_path]) == {"ball": folder}
    moved = sample._replace(x=sample.x + 0.25, y=sample.y + 0.25)
    for path in (folder, folder / "events"):
        assert_holds(open_recording(path).read(), moved)
        assert open_recording(path).frame_times.tolist() == [2.0001]
    with open_recording(folder / "events/000000.npz") as one:
        assert_holds(one.read(), in_parts(moved)[0])
    (folder / "events/000003.npz").write_bytes(b"PK")
    with pytest.raises(InputError, match=r"000003\.npz.*--salvage"):
        open_recording(folder).read()
    assert len(open_recording(folder, salvage=True)) == 3 * 499


def test_numbered_samples_whose_clocks_start_anew_stay_apart(tmp_path):
    for number in range(3):
        np.savez(tmp_path / f"{number}.npz", **random_sample(seed=number)._asdict())
    assert list(find_recordings([tmp_path])) == ["0", "1", "2"]


def test_labels_in_a_tree_are_no_recordings(tmp_path):
    write(tmp_path, "dat", SAMPLE).rename(tmp_path / "a_td.dat")
    np.save(tmp_path / "a_bbox.npy", np.zeros(3, [(name, "f4") for name in "txywh"]))
    (tmp_path / "a_labels.csv").write_text("class,start,end\n1,20,30\n")
    (tmp_path / "labels").mkdir()
    np.save(tmp_path / "labels/a.npy", np.ones((30, 5)))
    with h5py.File(tmp_path / "b_gt.hdf5", "w") as file:
        file["davis/left/pose"] = np.eye(4)
    shutil.copy(tmp_path / "a_td.dat", tmp_path / "depth_scene.dat")
    (tmp_path / "flow_cut.dat").write_bytes((tmp_path / "a_td.dat").read_bytes()[:-3])
    assert list(find_recordings([tmp_path])) == ["a_td", "depth_scene", "flow_cut"]


def test_gzip_of_endless_comments_is_refused_within_bounds(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"# " + b"x, " * 300_000 + b"\n") * 2000)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"no rows of events.*first [\d,]+ bytes"):
            open_recording(tmp_path / "a.gz")
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_evimo2_has_its_lens_and_warns_of_the_samsungs_polarity(tmp_path):
    folder = write(tmp_path, "evimo2", SAMPLE).rename(tmp_path / "samsung_mono")
    matrix = [[50, 0, 32], [0, 51, 24], [0, 0, 1]]
    np.savez(folder / "dataset_info.npz", K=matrix, D=[0.1, 0, 0, 0], meta=np.array({}))
    with pytest.warns(EvinvWarning, match="--invert-polarity"):
        assert open_recording(folder).camera == Camera(50, 51, 32, 24, 0.1)


def test_timelens_sequence_is_in_microseconds(tmp_path):
    for k, (t, x, y, p) in enumerate(in_parts(SAMPLE)):
        np.savez(
            tmp_path / f"{k:06}.npz", x=x.astype("u2"), y=y.astype("u2"), t=t.astype("f4"), p=p > 0
        )
    assert_holds(open_recording(tmp_path).read(), SAMPLE)

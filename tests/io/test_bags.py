import contextlib
import io
import sqlite3

import numpy as np
import pytest
import zstandard
from bags import ros_header, save_bag
from PIL import Image
from recordings import (
    SIZE,
    assert_holds,
    caer_events,
    event_arrays,
    event_packets,
    evt3_words,
    in_parts,
    random_sample,
    write,
)

from evinv import Camera, EvinvWarning, InputError, open_recording
from evinv.camera import FisheyeCamera

pytestmark = pytest.mark.filterwarnings("ignore::evinv.EvinvWarning")
SAMPLE = random_sample(600)
PICTURE = np.random.default_rng(0).integers(0, 256, SIZE, np.uint8)
STAMP = 2_000_005


def images(pixels):
    fields = (*pixels.shape, "mono8", 0, pixels.shape[1], pixels.ravel())
    return lambda types: [types["sensor_msgs/msg/Image"](ros_header(types, STAMP), *fields)]


def imu(types):
    vector, nine = types["geometry_msgs/msg/Vector3"], np.zeros(9)
    turn = types["geometry_msgs/msg/Quaternion"](0, 0, 0, 1)
    fields = (turn, nine, vector(1, 2, 3), nine, vector(4, 5, 6), nine)
    return [types["sensor_msgs/msg/Imu"](ros_header(types, STAMP), *fields)]


def info(model):
    def make(types):
        lens = np.array([-0.3, 0.1, 0, 0.01]), np.array([50.0, 0, 32, 0, 51, 24, 0, 0, 1])
        region = types["sensor_msgs/msg/RegionOfInterest"](0, 0, 0, 0, False)
        fields = (*SIZE, model, *lens, np.zeros(9), np.zeros(12), 0, 0, region)
        return [types["sensor_msgs/msg/CameraInfo"](ros_header(types, STAMP), *fields)]

    return make


@pytest.fixture
def opened(tmp_path):
    def opened(topics, storage="bag", **options):
        if not (tmp_path / "bag").exists():
            save_bag(tmp_path / "bag", topics, storage)
        return open_recording(tmp_path / "bag", **options)

    return opened


@pytest.mark.parametrize("storage", ["bag", "sqlite3", "mcap"])
def test_bag_has_the_chosen_cameras_frames_imu_and_calibration(opened, storage):
    topics = {
        "/left/events": event_arrays(SAMPLE.take(slice(1))),
        "/left/image_raw": images(255 - PICTURE),
        "/right/events": event_arrays(SAMPLE),
        "/right/image_raw": images(PICTURE),
        "/right/imu": imu,
        "/right/camera_info": info("radtan"),
    }
    with opened(topics, storage, stream="right") as recording:
        assert_holds(recording.read(), SAMPLE)
        assert recording.camera == Camera(50, 51, 32, 24, -0.3, 0.1, 0, 0.01)
        assert recording.frame_times.tolist() == recording.imu.t.tolist() == [2.000005]
        np.testing.assert_array_equal(recording.frame(0), PICTURE)
        assert recording.imu.gyroscope.tolist() == [[1, 2, 3]]
    with opened(topics, stream="/left") as recording:
        assert (len(recording), recording.camera, recording.imu) == (1, None, None)


def compressed(pixels, form):
    stream = io.BytesIO()
    Image.fromarray(pixels).save(stream, form, quality=100)
    fields = (f"bgr8; {form} compressed bgr8", np.frombuffer(stream.getvalue(), "u1"))
    return lambda types: [
        types["sensor_msgs/msg/CompressedImage"](ros_header(types, STAMP), *fields)
    ]


@pytest.mark.parametrize(
    ("storage", "form", "pixels"),
    [("bag", "png", PICTURE), ("mcap", "jpeg", np.full((*SIZE, 3), (200, 90, 20), np.uint8))],
)
def test_compressed_images_are_frames(opened, storage, form, pixels):
    topics = {
        "/dvs/events": event_arrays(SAMPLE),
        "/dvs/image_raw/compressed": compressed(pixels, form),
        "/dvs/a/compressedDepth": compressed(255 - pixels, form),
    }
    with opened(topics, storage) as recording:
        assert recording.frame_times.tolist() == [2.000005]
        np.testing.assert_allclose(
            recording.frame(0).astype(int), pixels, atol=2 * (form == "jpeg")
        )


def test_drawings_and_other_cameras_images_are_no_frames(opened):
    others = {"/dvs_rendering": PICTURE, "/dvs/depthmap": PICTURE, "/rgb/image_raw": PICTURE[:9]}
    topics = {"/dvs/events": event_arrays(SAMPLE)} | {k: images(v) for k, v in others.items()}
    topics["/rgb/image_raw/compressed"] = compressed(PICTURE[:9], "png")
    with opened(topics) as recording:
        assert recording.summary()["frames"] == 0


def test_fisheye_camera_info(opened):
    with opened(
        {"/events": event_arrays(SAMPLE), "/camera_info": info("equidistant")}
    ) as recording:
        assert recording.camera == FisheyeCamera(50, 51, 32, 24, -0.3, 0.1, k4=0.01)


def test_unknown_lens_does_not_stop_the_events(opened):
    with pytest.warns(EvinvWarning, match="without the calibration.*fov"):
        recording = opened({"/a/events": event_arrays(SAMPLE), "/a/camera_info": info("fov")})
    with recording:
        assert (recording.camera, len(recording)) == (None, 600)


def mono(part):
    return np.stack([part.t * 1000, part.p << 31 | part.y << 16 | part.x], 1).astype("<u4")


def libcaer_cmp(part):
    t, x, y, p = part
    words = [1 << 12 | t & 4095, t >> 12, 2 << 12 | x, 4 << 12 | p << 11 | y, 5 << 12 | 0 * t + 1]
    return np.stack(words, 1).astype("<u2")


@pytest.mark.parametrize(
    ("encoding", "encode"), [("mono", mono), ("libcaer", caer_events), ("libcaer_cmp", libcaer_cmp)]
)
def test_packets_count_from_their_time_base(opened, encoding, encode):
    payloads = [(0, s.t[0], encode(s._replace(t=s.t - s.t[0]))) for s in in_parts(SAMPLE)]
    topics = {
        "/a/triggers": event_packets("trigger", payloads),
        "/b/events": event_packets(encoding, payloads),
    }
    with opened(topics, "sqlite3") as recording:
        assert_holds(recording.read(), SAMPLE)


def test_imu_follows_evt3_onto_the_sensors_clock(opened):
    packets = event_packets(
        "evt3", [(STAMP - 300, 0, evt3_words(SAMPLE._replace(t=SAMPLE.t + 10**6)))]
    )
    topics = {"/cam/events": packets, "/cam/imu": imu, "/cam/image_raw": images(PICTURE)}
    with opened(topics) as recording:
        with pytest.warns(EvinvWarning, match="sensor's clock"):
            assert recording.imu.t.tolist() == pytest.approx([recording.t_first + 300e-6])
        assert len(recording.frame_times) == 0


@pytest.mark.parametrize(
    ("make", "cause"),
    [(imu, "only: sensor_msgs/Imu on /a"), (event_packets("x", [(0, 0, PICTURE)]), "encoding 'x'")],
)
def test_bag_without_readable_events_says_what_it_holds(opened, make, cause):
    with pytest.raises(InputError, match=cause):
        opened({"/a": make})


def test_definitions_that_the_recorder_did_not_know_do_no_harm(tmp_path):
    database = write(tmp_path, "sqlite3", SAMPLE).rename(tmp_path / "run #1?")
    with contextlib.closing(sqlite3.connect(database)) as connection, connection:
        connection.execute("UPDATE message_definitions SET encoding = 'unknown'")
    mcap = write(tmp_path, "mcap", SAMPLE)
    mcap.write_bytes(mcap.read_bytes().replace(b"ros2msg", b"unknown"))
    for path in (database, mcap):
        with open_recording(path) as recording:
            assert_holds(recording.read(), SAMPLE)


def test_bag_in_several_compressed_files(tmp_path):
    folder = tmp_path / "run"
    folder.mkdir()
    (folder / "metadata.yaml").write_text("- run_9.mcap.zstd\n- run_10.mcap.zstd\n")
    for number, part in enumerate(in_parts(SAMPLE), 9):
        path = write(tmp_path, "mcap", part)
        (folder / f"run_{number}.mcap.zstd").write_bytes(zstandard.compress(path.read_bytes()))
    with open_recording(folder) as recording:
        assert_holds(recording.read(), SAMPLE)
    (folder / "run_9.mcap.zstd").unlink()
    with pytest.raises(InputError, match="lists 2 files, and it has 1"):
        open_recording(folder)


def test_mcap_of_a_killed_recorder_is_salvaged(tmp_path):
    path = write(tmp_path, "mcap", SAMPLE)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.warns(EvinvWarning, match="truncated"):
        recording = open_recording(path, salvage=True)
    assert_holds(recording.read(), SAMPLE)

import struct

import cv2
import h5py
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from evinv.errors import InputError
from evinv.io.flow import FlowFiles, read_flow

FLOW = np.random.default_rng(0).integers(-5000, 5000, (9, 13, 2)).astype(np.float32) / 128
EXPECTED = torch.from_numpy(FLOW).permute(2, 0, 1)[None]


def write_png(path, flow, valid=1):
    rgb = np.dstack([flow * 128 + 32768, np.broadcast_to(valid, flow.shape[:2])])
    cv2.imwrite(str(path), rgb.astype(np.uint16)[..., ::-1])


WRITERS = {
    "dsec.png": write_png,
    "eraft.png": lambda path, flow: write_png(path, flow, valid=0),
    "middlebury.flo": lambda path, flow: cv2.writeOpticalFlow(str(path), flow),
    "channels_last.npy": np.save,
    "batched.npy": lambda path, flow: np.save(path, flow.transpose(2, 0, 1)[None].astype(">f8")),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_reads_exactly(name, tmp_path):
    WRITERS[name](tmp_path / name, FLOW)
    assert torch.equal(read_flow(tmp_path / name), EXPECTED)


@pytest.mark.parametrize("name", WRITERS)
@given(share=st.floats(0, 0.999))
def test_a_file_that_is_cut_short_is_refused(name, share, tmp_path):
    path = tmp_path / name
    WRITERS[name](path, FLOW)
    path.write_bytes(path.read_bytes()[: int(share * (path.stat().st_size - 4))])
    with pytest.raises(InputError, match=name):
        read_flow(path)


def test_invalid_pixels_are_filled_from_valid_ones(tmp_path):
    valid = np.random.default_rng(1).random((9, 13)) < 0.2
    write_png(tmp_path / "sparse.png", np.where(valid[..., None], [3.0, -2.0], -256), valid)
    cv2.writeOpticalFlow(
        str(tmp_path / "sparse.flo"), np.where(valid[..., None], [3, -2], 1e10).astype("f4")
    )
    for name in ("sparse.png", "sparse.flo"):
        expected = torch.tensor([3.0, -2.0]).view(1, 2, 1, 1).expand(1, 2, 9, 13)
        torch.testing.assert_close(read_flow(tmp_path / name), expected)


def test_what_is_not_flow_is_refused(tmp_path):
    cv2.imwrite(str(tmp_path / "picture.png"), np.zeros((9, 13, 3), np.uint8))
    cv2.imwrite(str(tmp_path / "swapped.png"), np.full((9, 13, 3), (32768, 32768, 1), "u2"))
    np.save(tmp_path / "nan.npy", FLOW * np.nan)
    np.save(tmp_path / "grey.npy", FLOW[..., 0])
    np.save(tmp_path / "pickled.npy", np.array([{}]))
    (tmp_path / "huge.flo").write_bytes(b"PIEH" + struct.pack("<ii", 2**30, 2**30))
    for name, message in (
        ("picture.png", "16-bit"),
        ("swapped.png", "swapped"),
        ("nan.npy", "finite"),
        ("grey.npy", r"\(2, H, W\)"),
        ("pickled.npy", "cannot be read"),
        ("huge.flo", "no sensor"),
        ("missing.flo", "No such file"),
    ):
        with pytest.raises(InputError, match=message):
            read_flow(tmp_path / name)


def test_velocity_or_displacement_must_be_stated(tmp_path):
    path = tmp_path / "flow.npy"
    np.save(path, FLOW)
    with pytest.raises(InputError, match="--flow-kind"):
        FlowFiles(path)
    assert torch.equal(FlowFiles(path, "velocity")(1.0, 1.5), EXPECTED)
    assert torch.equal(FlowFiles(path, "displacement")(1.0, 1.5), 2 * EXPECTED)


def test_a_dsec_folder_gives_the_mean_velocity_of_each_window(tmp_path):
    folder = tmp_path / "forward"
    folder.mkdir()
    write_png(folder / "2.png", FLOW)
    write_png(folder / "10.png", 3 * FLOW)
    with pytest.raises(InputError, match="--flow-timestamps"):
        FlowFiles(folder)
    spans = tmp_path / "forward_timestamps.txt"
    spans.write_text("# from_us, to_us\n50000000000, 50000100000\n50000100000, 50000200000\n")
    flow = FlowFiles(folder)
    torch.testing.assert_close(flow(50000.02, 50000.04), 10 * EXPECTED)
    torch.testing.assert_close(flow(50000.07, 50000.11), 15 * EXPECTED)
    torch.testing.assert_close(FlowFiles(folder / "10.png")(50000.15, 50000.15), 30 * EXPECTED)
    with pytest.raises(InputError, match="no flow for"):
        flow(1.0, 1.1)
    spans.write_text("0.0 0.1\n")
    with pytest.raises(InputError, match="1 spans for 2"):
        FlowFiles(folder)


@pytest.mark.parametrize("name", ["day_gt_flow_dist.npz", "day_gt.hdf5"])
def test_mvsec_ground_truth_is_a_displacement_until_the_next_time(tmp_path, name):
    times = 1.5e9 + np.array([0, 0.25, 0.75])
    fields = np.ones((3, 2, 9, 13)) * np.array([[1, -2], [6, 8], [99, 99]])[..., None, None]
    fields[0, :, :3], fields[1, :, 5] = 0, np.nan  # Where the lidar gave no depth.
    if name.endswith(".npz"):
        stacks = {"x_flow_dist": fields[:, 0], "y_flow_dist": fields[:, 1]}
        np.savez(tmp_path / name, timestamps=times, **stacks)
    else:
        with h5py.File(tmp_path / name, "w") as file:
            file.create_group("davis/left").update(flow_dist=fields, flow_dist_ts=times)
    flow = FlowFiles(tmp_path / name)
    for start, velocity in ((0.5, [12.0, 16.0]), (0.0, [4.0, -8.0])):
        expected = torch.tensor(velocity).view(1, 2, 1, 1).expand(1, 2, 9, 13)
        torch.testing.assert_close(flow(1.5e9 + start, 1.5e9 + start + 0.125), expected)
    with pytest.raises(InputError, match="own times"):
        FlowFiles(tmp_path / name, "velocity")

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from recordings import digest, write

from evinv import Camera, EvinvWarning
from evinv.camera import FisheyeCamera, RationalCamera
from evinv.io.calibration import read_calibration
from evinv.runs.export import Rig, export, nanoseconds


@given(st.integers(0, 2 * 10**15))
def test_names_have_the_exact_microsecond(microseconds):
    assert nanoseconds(microseconds / 1e6) == f"{microseconds:016}000"


@pytest.mark.parametrize(
    ("lens", "line", "fits_kalibr"),
    [
        (Camera(50, 51, 31, 23), "PINHOLE 64 48 50 51 31.5 23.5", True),
        (Camera(50, 51, 31, 23, 1, 2, 3, 1e-5), "OPENCV 64 48 50 51 31.5 23.5 1 2 3 0.00001", True),
        (
            FisheyeCamera(9, 9, 1, 1, 1, 2, k3=3, k4=4),
            "OPENCV_FISHEYE 64 48 9 9 1.5 1.5 1 2 3 4",
            True,
        ),
        (Camera(9, 9, 1, 1, k3=5), "FULL_OPENCV 64 48 9 9 1.5 1.5 0 0 0 0 5 0 0 0", False),
        (RationalCamera(9, 9, 1, 1, k5=7), "FULL_OPENCV 64 48 9 9 1.5 1.5 0 0 0 0 0 0 7 0", False),
    ],
)
def test_each_lens_in_each_tools_terms(tmp_path, lens, line, fits_kalibr):
    rig = Rig((48, 64), lens, None)
    ((_, cameras),) = export("colmap", [], [], rig, 8)
    fields = [field.removesuffix(".0") for field in cameras.decode().splitlines()[1].split()]
    assert fields == ["1", *line.split()]
    if fits_kalibr:
        (tmp_path / "camchain.yaml").write_bytes(next(export("kalibr", [], [], rig, 8))[1])
        assert read_calibration(tmp_path / "camchain.yaml") == lens
    else:
        with pytest.warns(EvinvWarning, match="camchain.yaml is left out"):
            assert not list(export("kalibr", [], [], rig, 8))


def test_export_is_written_mended_and_replaced(reconstruct, moving_scene, tmp_path):
    folder = write(tmp_path, "folder", moving_scene)
    (folder / "calib.txt").write_text("50 51 32 24 -0.1 0 0 0 0.01")
    (folder / "imu.txt").write_text("0.01 1 2 3 4 5 6\n")
    Path("times").write_text("0.07\n0.030001\n")
    line = "folder -o out --size 64x48 --times times --scale 2 --rectify --bit-depth 16"
    line += " --export kalibr --export colmap"
    reconstruct(line)
    for images in ("kalibr/cam0", "colmap/images"):
        files = sorted(Path("out", images).iterdir())
        assert [file.stem for file in files] == ["0000000000030001000", "0000000000070000000"]
        with Image.open(files[0]) as copy, Image.open("out/frame_000001.png") as frame:
            np.testing.assert_array_equal(copy, np.rint(np.asarray(frame) / 257))
    assert read_calibration(Path("out/kalibr/camchain.yaml")) == Camera(100, 102, 64.5, 48.5)
    assert "1 PINHOLE 128 96 100.0 102.0 65.0 49.0" in Path("out/colmap/cameras.txt").read_text()
    table = np.loadtxt("out/kalibr/imu0.csv", delimiter=",", skiprows=1)
    assert table.tolist() == [1e7, 4, 5, 6, 1, 2, 3]

    Path("out/colmap/database.db").write_text("the user's")
    before = digest(tmp_path / "out")
    assert "kept the complete" in reconstruct(line)
    files[0].unlink()
    reconstruct(line)
    assert digest(tmp_path / "out") == before
    reconstruct("scene -o out --times middle --overwrite")
    assert [name for name in digest(tmp_path / "out") if "/" in name] == ["colmap/database.db"]


def test_files_that_no_run_exported_are_left_alone(reconstruct):
    Path("out/kalibr").mkdir(parents=True)
    Path("out/kalibr/camchain.yaml").write_text("mine")
    assert "already holds" in reconstruct("scene -o out --times middle --export kalibr", 2)
    reconstruct("scene -o out --times middle --overwrite")
    assert Path("out/kalibr/camchain.yaml").read_text() == "mine"


def test_negative_times_are_refused_before_any_work(reconstruct, moving_scene, tmp_path):
    write(tmp_path, "text", moving_scene._replace(t=moving_scene.t - 10**6))
    assert "must be from 0" in reconstruct("text -o out --fps 20 --export colmap", 2)
    assert not Path("out").exists()

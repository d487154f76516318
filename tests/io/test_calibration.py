import json

import cv2
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from recordings import SIZE, random_sample, text

from evinv import Camera, EvinvWarning, InputError, open_recording
from evinv.camera import FisheyeCamera, RationalCamera
from evinv.imaging.rectify import rectify
from evinv.io.calibration import read_calibration

pytestmark = pytest.mark.filterwarnings("ignore::evinv.EvinvWarning")
PINHOLE, D = (50.5, 51.5, 31.25, 24.75), [-0.3, 0.1, 0.001, -0.002]
K = np.array([[50.5, 0, 31.25], [0, 51.5, 24.75], [0, 0, 1]])
LENS = Camera(*PINHOLE, *D)
FISHEYE = FisheyeCamera(*PINHOLE, *D[:2], k3=D[2], k4=D[3])
RATIONAL = RationalCamera(*PINHOLE, *D, 0.01, 0.2, 0.03, 0.004)
NUMBERS = " ".join(map(str, [*PINHOLE, *D]))


def kalibr(name="cam0", model="radtan", topic="/dvs/image_raw", fx=50.5, size="[64, 48]"):
    return (
        f"{name}:\n  camera_model: pinhole\n  intrinsics: {[fx, *PINHOLE[1:]]}\n"
        f"  distortion_model: {model}\n  distortion_coeffs: {D}\n  resolution: {size}\n"
        f"  rostopic: {topic}\n"
    )


def ros(model, distortion):
    return (
        f"image_width: 64\nimage_height: 48\ncamera_matrix:\n  rows: 3\n  cols: 3\n"
        f"  data: {K.ravel().tolist()}\ndistortion_model: {model}\n"
        f"distortion_coefficients:\n  data: {distortion}\n"
    )


def opencv(suffix, **entries):
    storage = cv2.FileStorage(suffix, cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_MEMORY)
    for name, value in entries.items():
        storage.write(name, value)
    return storage.releaseAndGetString()


def matrix(values):
    return "".join(" ".join(map(str, row)) + "\n" for row in values)


FORMS = {
    "numbers": (NUMBERS, LENS),
    "numbers and a size": (f"{NUMBERS} 0\n64 48\n", LENS),
    "whole numbers with commas": ("200,200,120,100\n", Camera(200, 200, 120, 100)),
    "decimal commas": (NUMBERS.replace(" ", ";").replace(".", ","), LENS),
    "named columns": ("cy,cx,fy,fx\n24.75,31.25,51.5,50.5\n", Camera(*PINHOLE)),
    "named rows": ("k1: -0.3\nfx: 50.5\nfy = 51.5\ncx 31.25\ncy,24.75\n", Camera(*PINHOLE, -0.3)),
    "matrix": (matrix(K), Camera(*PINHOLE)),
    "matrix by columns": (matrix(K.T), Camera(*PINHOLE)),
    "matrix and distortion": (matrix([*K, D]), LENS),
    "Kalibr": (kalibr(), LENS),
    "Kalibr's fisheye": (kalibr(model="equidistant"), FISHEYE),
    "ROS": (ros("plumb_bob", [*D, 0]), LENS),
    "ROS's fisheye": (ros("equidistant", D), FISHEYE),
    "ROS's rational": (ros("rational_polynomial", [*D, 0.01, 0.2, 0.03, 0.004]), RATIONAL),
    "echoed message": (f"height: 48\nwidth: 64\nD: {D}\nK: {K.ravel().tolist()}\n---\n", LENS),
    "JSON": (json.dumps({"mtx": K.tolist(), "dist": [D]}), LENS),
    **{
        f"OpenCV {suffix}": (opencv(suffix, camera_matrix=K, distCoeffs=np.array([D])), LENS)
        for suffix in (".yaml", ".xml", ".json")
    },
    "OpenCV's fisheye": (opencv(".xml", fisheye_model=1, K=K, D=np.array([D])), FISHEYE),
    "OpenCV's stereo": (opencv(".yaml", M1=K, D1=np.array([D]), M2=K, D2=np.zeros((1, 5))), LENS),
}


@pytest.fixture
def folder(tmp_path):
    sample = random_sample(300)
    (tmp_path / "events.txt").write_text(text(sample._replace(x=sample.x // 2)))
    return tmp_path


@pytest.mark.parametrize("form", FORMS)
def test_lenses_as_tools_write_them(tmp_path, form):
    content, expected = FORMS[form]
    for encoded in (content.encode(), content.replace("\n", "\r\n").encode("utf-16")):
        (tmp_path / "lens").write_bytes(encoded)
        assert read_calibration(tmp_path / "lens") == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (kalibr(model="fov"), "model fov"),
        (kalibr().replace("pinhole", "omni"), "model omni"),
        (kalibr().replace("-0.3", "n/a"), "distortioncoeffs must hold numbers"),
        (kalibr().replace("  distortion_coeffs", "  coefficients"), "no coefficients"),
        (matrix(K + 1), "neither"),
        ("1 2 3\n", "3 numbers"),
        ("a: [", "cannot be read"),
    ],
)
def test_lens_that_cannot_be_read_is_an_error_only_if_it_was_asked_for(folder, content, cause):
    (folder / "calib.txt").write_text(content)
    with pytest.raises(InputError, match=rf"(?s)calib\.txt.*{cause}"):
        open_recording(folder, calibration=folder / "calib.txt")
    with pytest.warns(EvinvWarning, match="without the calibration"):
        recording = open_recording(folder)
    assert (recording.camera, len(recording)) == (None, 300)


@pytest.mark.parametrize(("name", "what"), [("imu.txt", "IMU"), ("images.txt", "frames")])
def test_broken_side_file_does_not_stop_the_events(folder, name, what):
    (folder / name).write_text("2.0 1\n2.1 2\nNaN\n")
    with pytest.warns(EvinvWarning, match=f"without the {what}"):
        assert open_recording(folder).summary()["events"] == 300


def test_rig_gives_the_camera_that_was_named_and_its_size(folder):
    rig = folder / "camchain.yaml"
    cameras = [
        ("/rgb", 1, "[640, 480]"),
        ("/davis/left", 2, "[64, 48]"),
        ("/davis/right", 3, "[64, 48]"),
    ]
    rig.write_text("".join(kalibr(f"cam{k}", "radtan", *each) for k, each in enumerate(cameras)))
    for stream in ("right", "cam2"):
        recording = open_recording(folder, calibration=rig, stream=stream)
        assert (recording.camera.fx, recording.size) == (3, SIZE)
    with pytest.warns(EvinvWarning, match="calibration of cam1.*--stream"):
        assert open_recording(folder, calibration=rig).camera.fx == 2


@pytest.mark.parametrize("camera", [FISHEYE, RATIONAL])
@given(a=st.floats(-0.7, 0.7), b=st.floats(-0.7, 0.7))
def test_lenses_project_as_opencv_does_and_back(camera, a, b):
    ray, rest = np.array([[[a, b, 1.0]]]), (np.zeros(3), np.zeros(3), K)
    if camera is FISHEYE:
        expected = cv2.fisheye.projectPoints(ray, *rest, np.array(D))[0]
    else:
        expected = cv2.projectPoints(ray, *rest, np.array(list(vars(camera).values())[4:]))[0]
    rays = torch.tensor([a, b], dtype=torch.float64)
    pixel = camera.project(*rays)
    np.testing.assert_allclose(pixel, expected.ravel(), atol=1e-8)
    np.testing.assert_allclose(camera.unproject(*pixel), rays, atol=1e-7)
    derivative = torch.autograd.functional.jacobian(lambda r: torch.stack(camera.project(*r)), rays)
    np.testing.assert_allclose(camera.jacobian(*rays), derivative.ravel(), atol=1e-6)


def test_fisheye_is_rectified_as_opencv_does():
    columns = torch.arange(64.0).expand(1, 1, *SIZE)
    expected, _ = cv2.fisheye.initUndistortRectifyMap(K, np.array(D), np.eye(3), K, (64, 48), 5)
    np.testing.assert_allclose(rectify(columns, FISHEYE)[0, 0], expected, atol=1e-3)
    assert FISHEYE.scaled(2).k4 == FISHEYE.k4

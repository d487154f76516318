"""A run's frames, times and lens in the layouts that Kalibr and COLMAP read."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from evinv.camera import Camera, FisheyeCamera, RationalCamera
from evinv.errors import EvinvWarning, InputError
from evinv.io import Imu, Recording
from evinv.runs.files import encode_png, read_frame
from evinv.settings import Settings

# For each tool: its folder of images, and its other files.
EXPORTS = {
    "kalibr": ("kalibr/cam0", "kalibr/camchain.yaml", "kalibr/imu0.csv"),
    "colmap": ("colmap/images", "colmap/cameras.txt"),
}
# Both tools order images by their names as text, and Kalibr takes the last nine digits for the ns.
_DIGITS = 19
_IMU_HEADER = "timestamp,omega_x,omega_y,omega_z,alpha_x,alpha_y,alpha_z\n"


class Rig(NamedTuple):
    """What is known of the camera that the written frames seem to come from."""

    size: tuple[int, int]
    lens: Camera | None
    imu: Imu | None

    @staticmethod
    def of(recording: Recording, settings: Settings) -> Rig:
        (height, width), lens = recording.size, recording.camera
        lens = lens and lens.scaled(settings.scale)
        if lens and settings.rectify:
            lens = Camera(lens.fx, lens.fy, lens.cx, lens.cy)
        return Rig((height * settings.scale, width * settings.scale), lens, recording.imu)


def check_times(times: Sequence[float]) -> None:
    if not 0 <= min(times) <= max(times) < 10.0 ** (_DIGITS - 9):
        raise InputError(
            f"an export names each image by its time, which must be from 0 to 1e{_DIGITS - 9} s; "
            f"these run from {min(times):g} to {max(times):g} s: see --start and --time-unit"
        )


def nanoseconds(seconds: float) -> str:
    """From the shortest decimal of a time, which has none of a float's error on an epoch clock.

    >>> nanoseconds(1589163147.368868), nanoseconds(0.25)
    ('1589163147368868000', '0000000000250000000')
    """
    return f"{round(Decimal(repr(float(seconds))).scaleb(9)):0{_DIGITS}}"


def exported(folder: Path, tools: Iterable[str]) -> list[Path]:
    """The files of these exports that a folder holds. A tool's own results may lie among them."""
    found: list[Path] = []
    for images, *others in (EXPORTS[tool] for tool in tools if tool in EXPORTS):
        found += (folder / images).glob("[0-9]" * _DIGITS + ".png")
        found += filter(Path.is_file, (folder / name for name in others))
    return found


def export(
    tool: str, frames: Sequence[Path], times: Sequence[float], rig: Rig, bit_depth: int
) -> Iterator[tuple[str, bytes]]:
    """Each file's name in the folder of results, and its content. Images have 8 bits."""
    images, calibration, *_ = EXPORTS[tool]
    for name, frame in dict(zip(map(nanoseconds, times), frames, strict=True)).items():
        if bit_depth == 8:
            yield f"{images}/{name}.png", frame.read_bytes()
        else:
            yield f"{images}/{name}.png", encode_png(read_frame(frame).transpose(2, 0, 1) / 255)
    if rig.lens and (text := (_camchain if tool == "kalibr" else _cameras)(rig.lens, rig.size)):
        yield calibration, text.encode()
    if tool == "kalibr" and rig.imu is not None:
        yield EXPORTS[tool][2], _imu_table(rig.imu).encode()


def _spelled(values: Iterable[float], separator: str) -> str:
    """Without exponents: YAML 1.1 takes 1e-05 for a string."""
    return separator.join(np.format_float_positional(float(value), trim="0") for value in values)


def _coefficients(lens: Camera) -> list[float]:
    """In OpenCV's order: four, or eight where the later ones are needed."""
    if isinstance(lens, FisheyeCamera):
        return [lens.k1, lens.k2, lens.k3, lens.k4]
    divisor = (lens.k4, lens.k5, lens.k6) if isinstance(lens, RationalCamera) else (0, 0, 0)
    values = [lens.k1, lens.k2, lens.p1, lens.p2, lens.k3, *divisor]
    return values if any(values[4:]) else values[:4]


def _camchain(lens: Camera, size: tuple[int, int]) -> str | None:
    if len(distortion := _coefficients(lens)) > 4:
        message = "Kalibr has no model with this lens's k3 to k6, so camchain.yaml is left out"
        warnings.warn(f"{message}; --rectify gives one without distortion", EvinvWarning, 2)
        return None
    fields = {
        "camera_model": "pinhole",
        "intrinsics": f"[{_spelled((lens.fx, lens.fy, lens.cx, lens.cy), ', ')}]",
        "distortion_model": "equidistant" if isinstance(lens, FisheyeCamera) else "radtan",
        "distortion_coeffs": f"[{_spelled(distortion, ', ')}]",
        "resolution": [size[1], size[0]],
        "rostopic": "/cam0/image_raw",
    }
    return "cam0:\n" + "".join(f"  {key}: {value}\n" for key, value in fields.items())


def _cameras(lens: Camera, size: tuple[int, int]) -> str:
    distortion = _coefficients(lens)
    if isinstance(lens, FisheyeCamera):
        model = "OPENCV_FISHEYE"
    elif any(distortion):
        model = "OPENCV" if len(distortion) == 4 else "FULL_OPENCV"
    else:
        model, distortion = "PINHOLE", []
    # COLMAP has the centre of the first pixel at (0.5, 0.5).
    numbers = _spelled((lens.fx, lens.fy, lens.cx + 0.5, lens.cy + 0.5, *distortion), " ")
    return f"# CAMERA_ID, MODEL, WIDTH, HEIGHT, PARAMS[]\n1 {model} {size[1]} {size[0]} {numbers}\n"


def _imu_table(imu: Imu) -> str:
    rows = zip(imu.t, np.concatenate([imu.gyroscope, imu.acceleration], 1), strict=True)
    lines = (f"{nanoseconds(t)},{_spelled(values, ',')}\n" for t, values in rows if t >= 0)
    return _IMU_HEADER + "".join(lines)

"""A lens from the files of the Event Camera Dataset, Kalibr, ROS and OpenCV."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from evinv.camera import Camera, FisheyeCamera, RationalCamera
from evinv.errors import InputError
from evinv.io.documents import is_array, numbers_in, parse_document, sections
from evinv.io.formats.npy import small_arrays
from evinv.io.limits import check_sensor_size
from evinv.io.plain_text import Location, read_text
from evinv.io.side_tables import parse_side_table, side_numbers
from evinv.io.source import Source, blame

_LARGEST_FILE = 1 << 22
_NAMES = ("fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
# Keys, as ``sections`` spells them. Stereo calibrations number theirs.
_MATRIX = r"(?:intrinsics?(?:matrix)?|cameramatrix|mtx|[km])"
_DISTORTION = r"(dist(ortion)?(coeffs?|coefs|coefficients|parameters)?|d)"
_LABELS = ("rostopic", "cameraname", "cameralocation", "cameratype", "name")
_RADIAL_TANGENTIAL = ("", "none", "radtan", "plumbbob", "rationalpolynomial", "radialtangential")
_FISHEYE = ("equidistant", "equi", "fisheye", "kb4", "kannalabrandt")
_SMALLEST_SIDE = 16
_NAME_AND_NUMBER = r"\b([a-z]\w*)[ \t]*[ \t,;=:][ \t]*([-+]?[.\d]+(?:,\d+)?(?:e[-+]?\d+)?)"


class Calibration(NamedTuple):
    camera: Camera
    size: tuple[int, int] | None = None  # (H, W) of the images that it was made for.


def make_camera(intrinsics: Sequence[float], distortion: Sequence[float], model: str) -> Camera:
    """From ``fx fy cx cy`` or a 3x3 matrix, and the coefficients of a model as tools name it."""
    if len(intrinsics) == 9 and _is_matrix(intrinsics):
        fx, _, cx, _, fy, cy, column_cx, column_cy, _ = intrinsics
        intrinsics = (fx, fy, cx or column_cx, cy or column_cy)
    if len(intrinsics) != 4:
        raise InputError(f"expected fx fy cx cy or a camera matrix, not {list(intrinsics)[:12]}")
    name, distortion = re.sub(r"[\W_]|pinhole", "", model.lower()), list(distortion)
    if name in _FISHEYE and not any(distortion[4:]):
        coefficients = dict(zip(("k1", "k2", "k3", "k4"), distortion, strict=False))
        return FisheyeCamera(*intrinsics, **coefficients)
    if name not in _RADIAL_TANGENTIAL or any(distortion[8:]):
        raise InputError(
            f"a distortion of {len(distortion)} coefficients in the model {model or 'radtan'} is "
            "not read; radtan (plumb_bob), rational_polynomial and equidistant (fisheye) are"
        )
    if any(distortion[5:]):
        return RationalCamera(*intrinsics, *distortion[:8])
    return Camera(*intrinsics, *distortion[:5])


def _is_matrix(values: Sequence[float]) -> bool:
    """By rows or, as MATLAB has it, by columns, and with a skew too small to matter."""
    fx, skew, cx, skew_below, fy, cy, column_cx, column_cy, one = values
    is_upright = max(abs(skew), abs(skew_below)) < 2e-3 * min(fx, fy)
    return one == 1 and is_upright and not ((cx or cy) and (column_cx or column_cy))


def from_section(section: Mapping[str, Any], suffix: str = "") -> Calibration:
    """The lens in one of ``documents.sections``, whose keys may end in a camera's number."""

    def numbers(form: str) -> list[float]:
        keys = (key for key in section if re.fullmatch(form, key))
        return next((numbers_in(section[key], key) for key in keys), [])

    if (projection := str(section.get("cameramodel", "pinhole"))).lower() != "pinhole":
        raise InputError(f"the camera model {projection} is not read; pinhole is")
    model = str(section.get("distortionmodel") or section.get("distortiontype") or "")
    if any("fisheye" in key and str(on).lower() in ("1", "true") for key, on in section.items()):
        model = "fisheye"
    if "fx" in section:
        names = ("k1", "k2", "k3", "k4") if model.lower() in _FISHEYE else _NAMES[4:]
        intrinsics = [value for name in _NAMES[:4] for value in numbers(name)]
        distortion = numbers(_DISTORTION) or [(numbers(name) or [0.0])[0] for name in names]
    else:
        intrinsics = numbers(_MATRIX + suffix)
        distortion = numbers(_DISTORTION + suffix)
    if not distortion and model.lower() not in ("", "none"):
        raise InputError(f"it names the distortion model {model}, and has no coefficients")
    sides = numbers("resolution|imagesize") or numbers("(image)?width") + numbers("(image)?height")
    return Calibration(make_camera(intrinsics, distortion, model), _size(sides))


def _size(sides: Sequence[float]) -> tuple[int, int] | None:
    if len(sides) != 2 or not all(sides):
        return None
    return check_sensor_size((int(sides[1]), int(sides[0])), "its image size")


def _from_numbers(values: list[float]) -> Calibration:
    """``fx fy cx cy`` or a matrix, then perhaps the distortion, then perhaps width and height."""
    count, sides = len(values), values[-2:]
    has_size = count >= 6 and all(side % 1 == 0 and side >= _SMALLEST_SIDE for side in sides)
    values = values[:-2] if has_size else values
    first = 9 if len(values) >= 9 and _is_matrix(values[:9]) else 4
    # A large p1 or p2 is some other number, in a file of another order.
    is_plausible = all(abs(value) < 1 for value in values[first + 2 : first + 4])
    if len(values) - first not in (0, 4, 5, 8, 12, 14) or not is_plausible:
        raise InputError(
            f"expected fx fy cx cy k1 k2 p1 p2 k3 or a 3x3 matrix, but found {count} numbers that "
            "are neither"
        )
    camera = make_camera(values[:first], values[first:], "")
    return Calibration(camera, _size(sides) if has_size else None)


def _from_table(file: Location, text: str) -> Calibration:
    """Numbers by the names beside or above them, or else in their order."""
    named = dict(re.findall(_NAME_AND_NUMBER, text.lower().replace('"', "")))
    if named.keys() >= {*_NAMES[:4]}:
        return from_section({name: value.replace(",", ".") for name, value in named.items()})
    names, rows = parse_side_table(file, text, lambda name: name.lower() == "fx", grouped=False)
    names = [name.lower() for name in names]
    if {*names} >= {*_NAMES[:4]} and len(rows) == 1:
        section = dict(zip(names, rows[0][1], strict=False))
        if section.keys() >= {*names} & {*_NAMES} and len(names) >= len(rows[0][1]):
            return from_section(section)
    values = [value for line, row in rows for value in side_numbers(file, line, row, len(row))]
    return _from_numbers(values)


def _cameras(document: object) -> dict[str, Callable[[], Calibration]]:
    """A document's cameras, each under a name made of all that identifies it."""
    found: dict[str, Callable[[], Calibration]] = {}
    for path, section in sections(document):
        matrices = [
            match[1] or ""
            for key, value in section.items()
            if (match := re.fullmatch(_MATRIX + r"([12]|left|right)?", key)) and is_array(value)
        ]
        for suffix in [""] if "fx" in section else dict.fromkeys(matrices):
            labels = (str(section.get(key, "")).strip("/") for key in _LABELS)
            name = "/".join(filter(None, (path, suffix, *labels)))
            found[name] = partial(from_section, section, suffix)
    return found


def _read(file: Location) -> dict[str, Callable[[], Calibration]]:
    if file.name.lower().endswith(".npz"):
        return _cameras(small_arrays(file))
    text = read_text(file, _LARGEST_FILE)
    is_document = re.search(r"(?m)^\s*[<{]|^[^#\n]*:\s*([\[!]|$)", text.replace("\r", "\n"))
    cameras = _cameras(parse_document(text)) if is_document else {}
    return cameras or {"": partial(_from_table, file, text)}


@contextlib.contextmanager
def _naming(file: Location) -> Iterator[None]:
    try:
        with blame(file):
            yield
    except InputError as error:
        message = str(error)
        raise InputError(message if str(file) in message else f"{file}: {message}") from None


def read_calibration(file: Location) -> Camera:
    """The lens in a file, or the first of several."""
    with _naming(file):
        return _first(_read(file)).camera


def _first(cameras: Mapping[str, Callable[[], Calibration]]) -> Calibration:
    if not cameras:
        raise InputError("it holds no camera matrix")
    return next(iter(cameras.values()))()


def calibrate(source: Source, file: Location) -> None:
    """Give a recording its lens. Of a rig's, it gets the one that its name and size point to."""
    with _naming(file):
        cameras = _read(file)
        if len(cameras) > 1:
            name = _choose(source, cameras)
            cameras = {name: cameras[name]}
        adopt(source, _first(cameras))


def _choose(source: Source, cameras: Mapping[str, Callable[[], Calibration]]) -> str:
    def words(text: str) -> set[str]:
        return {word.removesuffix("s") for word in re.findall(r"[^\W_]+", text.lower())}

    stated, topic = words(source.options.stream or ""), words(source.stream)
    side = words("/".join(Path(source.name).parts[-2:])) & {"left", "right"}

    def fitness(name: str) -> tuple[int, ...]:
        size = None
        with contextlib.suppress(InputError):
            size = cameras[name]().size
        own = words(name)
        is_of_events = bool(own & {"event", "dv", "davi", "prophesee"})
        fits = size is not None and size == source.size
        return len(own & stated), fits, len(own & topic), is_of_events, len(own & side)

    best, *others = sorted(cameras, key=fitness, reverse=True)
    if words(best) & stated:
        source.heeded.add("stream")
    source.note(
        f"took the calibration of {best}; --stream selects from {', '.join(others)}",
        warn=fitness(best) == fitness(others[0]),
    )
    return best


def adopt(source: Source, calibration: Calibration) -> None:
    source.camera, source.size_hint = calibration
    size, own = calibration.size, source.size
    if size and own and own != size and not (source.size_may_be_swapped and own[::-1] == size):
        source.note(
            f"the calibration is for {size[1]}x{size[0]}, and the sensor has {own[1]}x{own[0]}",
            warn=True,
        )

"""Stored optical flow: DSEC and E-RAFT PNG, Middlebury ``.flo``, NumPy ``.npy``, and MVSEC's."""

from __future__ import annotations

import os
import struct
import zlib
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from evinv.errors import InputError
from evinv.io.formats.mvsec_flow import SUFFIXES, MvsecFlow
from evinv.io.limits import MAX_SENSOR_PIXELS
from evinv.io.pictures import list_pictures
from evinv.io.side_tables import read_table
from evinv.io.source import blame

__all__ = ["FlowFiles", "read_flow"]

_PNG_SIGNATURE, _PNG_RGB = b"\x89PNG\r\n\x1a\n", 2
_FLO_SIGNATURE, _FLO_UNKNOWN = b"PIEH", 1e9
# No flow field spans this many seconds, and none spans fewer microseconds.
_SHORTEST_SPAN_IN_MICROSECONDS = 100


def _check_size(path: Path, width: int, height: int) -> None:
    if min(width, height) < 1 or width * height > MAX_SENSOR_PIXELS:
        raise InputError(f"{path}: claims a size of {width}x{height}, which no sensor has")


def _read_png(path: Path) -> tuple[np.ndarray, np.ndarray]:
    data = path.read_bytes()
    if not data.startswith(_PNG_SIGNATURE):
        raise InputError(f"{path}: not a PNG file")
    width, height, depth, colour, _, _, interlaced = struct.unpack_from(">IIBBBBB", data, 16)
    if (depth, colour) != (16, _PNG_RGB):
        raise InputError(f"{path}: flow must be a 16-bit RGB PNG; this one is only a picture")
    _check_size(path, width, height)
    pixels, position = [], len(_PNG_SIGNATURE)
    while data[position + 4 : position + 8] != b"IEND":
        end = position + 8 + int.from_bytes(data[position : position + 4])
        if zlib.crc32(data[position + 4 : end]).to_bytes(4) != data[end : end + 4]:
            raise InputError(f"{path}: damaged or cut short at byte {position}")
        if data[position + 4 : position + 8] == b"IDAT":
            pixels.append(data[position + 8 : end])
        position = end + 4
    # Pillow keeps one byte of each 16-bit colour sample. Naming either byte order gets both.
    high, low = (
        np.asarray(Image.frombytes("RGB", (width, height), b"".join(pixels), "zip", *arguments))
        for arguments in (("RGB;16B", interlaced), ("RGB;16L", interlaced))
    )
    samples = high.astype(np.float32) * 256 + low
    if samples[..., 2].max() > 1:
        raise InputError(f"{path}: blue must be 1 where flow is valid; are red and blue swapped?")
    # Predictions leave the third channel empty.
    valid = samples[..., 2] == samples[..., 2].max()
    return (samples[..., :2] - 32768) / 128, valid


def _read_flo(path: Path) -> tuple[np.ndarray, np.ndarray]:
    data = path.read_bytes()
    if not data.startswith(_FLO_SIGNATURE):
        raise InputError(f"{path}: not a Middlebury .flo file")
    width, height = struct.unpack_from("<ii", data, 4)
    _check_size(path, width, height)
    if len(data) != 12 + 8 * width * height:
        raise InputError(f"{path}: {len(data)} bytes do not hold flow of {width}x{height}")
    flow = np.frombuffer(data, "<f4", offset=12).reshape(height, width, 2)
    return flow, ~(np.abs(flow) > _FLO_UNKNOWN).any(2)


def _read_npy(path: Path) -> tuple[np.ndarray, np.ndarray]:
    stored = np.load(path, mmap_mode="r", allow_pickle=False)
    flow = stored[0] if stored.ndim == 4 and len(stored) == 1 else stored
    if flow.ndim != 3 or (flow.shape[0] == 2) == (flow.shape[2] == 2):
        raise InputError(f"{path}: flow must be (2, H, W) or (H, W, 2), not {stored.shape}")
    if flow.dtype.kind not in "fi":
        raise InputError(f"{path}: flow must be signed real numbers, not {flow.dtype}")
    flow = np.moveaxis(flow, 0, 2) if flow.shape[0] == 2 else flow
    _check_size(path, flow.shape[1], flow.shape[0])
    return flow, np.ones(flow.shape[:2], bool)


_READERS = {".png": _read_png, ".flo": _read_flo, ".npy": _read_npy}


def _fill_gaps(flow: Tensor, known: Tensor) -> Tensor:
    """Where ``known`` is 0, take flow from ever coarser averages of the rest."""
    if known.all():
        return flow
    sums = avg_pool2d(torch.cat([flow * known, known], 1), 2, ceil_mode=True, divisor_override=1)
    coarse = _fill_gaps(sums[:, :2] / sums[:, 2:].clamp(min=1), sums[:, 2:].sign())
    return torch.where(known > 0, flow, interpolate(coarse, flow.shape[2:], mode="bilinear"))


def read_flow(path: str | os.PathLike[str]) -> Tensor:
    """A file's flow as ``(1, 2, H, W)``, x then y, in the units in which it was stored.

    Pixels that the file marks as invalid are filled in from the valid ones around them.
    """
    path = Path(path)
    if path.suffix.lower() not in _READERS:
        raise InputError(f"{path}: one field of flow must be a {', '.join(_READERS)} file")
    with blame(path):
        return _filled(path, *_READERS[path.suffix.lower()](path))


def _filled(path: Path, values: np.ndarray, valid: np.ndarray) -> Tensor:
    with np.errstate(over="ignore"):
        flow = np.where(valid[..., None], values, 0).astype(np.float32)
    if not np.isfinite(flow).all():
        raise InputError(f"{path}: flow must be finite, but it holds NaN or inf")
    if not valid.any():
        raise InputError(f"{path}: no pixel has valid flow")
    known = torch.from_numpy(valid).float()[None, None]
    return _fill_gaps(torch.from_numpy(flow).permute(2, 0, 1).unsqueeze(0), known).contiguous()


def _find_timestamps(folder: Path) -> Path | None:
    names = (f"{folder.resolve().name}_timestamps.txt", "forward_timestamps.txt", "timestamps.txt")
    places = (folder.resolve().parent / names[0], *(folder / name for name in names))
    return next((place for place in places if place.is_file()), None)


def _read_spans(path: Path) -> np.ndarray:
    """``(N, 2)`` seconds, from rows of two times in seconds or in whole microseconds."""
    spans = read_table(path, 2)
    lengths = np.abs(spans[:, 1] - spans[:, 0])
    if not len(spans) or not lengths.all():
        raise InputError(f"{path}: each row must give two different times, from and to")
    return spans / 1e6 if lengths.min() >= _SHORTEST_SPAN_IN_MICROSECONDS else spans


class FlowFiles:
    """Flow from one file or a folder of them, as a velocity for any window of time.

    Args:
        path: A flow file, a folder of them in the order of their names, or MVSEC's ground truth
            (``_gt_flow_dist.npz`` or ``_gt.hdf5``), which needs neither of the other arguments.
        kind: ``"velocity"`` (pixels per second) or ``"displacement"`` (pixels over the file's
            span, or without spans, over each window). Only PNG, which is always a displacement,
            may leave it out.
        timestamps: A text file with each flow file's span, from and to, in seconds or
            microseconds. A folder needs one; DSEC's ``forward_timestamps.txt`` is found unasked.

    Attributes:
        spans: ``(N, 2)`` seconds, or None.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        kind: str | None = None,
        timestamps: str | os.PathLike[str] | None = None,
    ) -> None:
        self.path = path = Path(path)
        if not path.exists():
            raise InputError(f"{path}: no such flow file or folder")
        self.files = list_pictures(path, _READERS) if path.is_dir() else [path]
        if not self.files:
            raise InputError(f"{path}: holds no {', '.join(_READERS)} files")
        self._series = MvsecFlow(path) if self.files[0].suffix.lower() in SUFFIXES else None
        if self._series is not None and (timestamps or kind not in (None, "displacement")):
            raise InputError(
                f"{path}: MVSEC's flow is a displacement and has its own times; leave out "
                "--flow-kind and --flow-timestamps"
            )
        if self._series is not None:
            kind = "displacement"
        if kind is None and all(file.suffix.lower() == ".png" for file in self.files):
            kind = "displacement"
        if kind not in ("velocity", "displacement"):
            raise InputError(
                f"{path}: say whether it holds velocity (pixels per second) or displacement "
                "(pixels), with --flow-kind"
            )
        self.kind = kind
        self.spans = self._match_spans(None if timestamps is None else Path(timestamps))

    def _match_spans(self, timestamps: Path | None) -> np.ndarray | None:
        if self._series is not None:
            return self._series.spans
        single = not self.path.is_dir()
        folder = self.path.parent if single else self.path
        if timestamps is None and (not single or self.path.suffix.lower() == ".png"):
            timestamps = _find_timestamps(folder)
            if single and timestamps is not None and timestamps.name == "timestamps.txt":
                timestamps = None  # Beside one file, so common a name may mean anything.
        if timestamps is None:
            if len(self.files) > 1:
                raise InputError(f"{self.path}: give each file's span with --flow-timestamps")
            return None
        spans, files = _read_spans(timestamps), self.files
        if single and len(spans) > 1:
            files = [
                file for file in list_pictures(folder, _READERS) if file.suffix == self.path.suffix
            ]
        if len(spans) != len(files):
            raise InputError(f"{timestamps} has {len(spans)} spans for {len(files)} flow files")
        return spans[[files.index(self.path)]] if single else spans

    def _read(self, index: int) -> Tensor:
        if self._series is None:
            return read_flow(self.files[index])
        return _filled(self.path, *self._series.read(index))

    def __call__(self, start: float, end: float) -> Tensor:
        """The mean velocity from ``start`` to ``end``, ``(1, 2, H, W)`` in pixels per second."""
        if self.spans is None:
            flow = read_flow(self.files[0])
            if self.kind == "velocity":
                return flow
            return flow / (end - start) if end > start else flow * 0
        first, last = self.spans.min(1), self.spans.max(1)
        overlap = np.minimum(last, end) - np.maximum(first, start)
        touched = overlap > 0 if overlap.max() > 0 else overlap == 0
        if not touched.any():
            raise InputError(
                f"{self.path}: no flow for {start:.6f} to {end:.6f} s; its spans lie between "
                f"{first.min():.6f} and {last.max():.6f} s (choose times with --times, --start "
                "or --end)"
            )
        shares = np.where(touched, overlap + 1e-12, 0)
        shares /= shares.sum()
        if self.kind == "displacement":
            shares /= self.spans[:, 1] - self.spans[:, 0]
        flows = [self._read(int(i)) * float(shares[i]) for i in np.flatnonzero(touched)]
        if len({flow.shape for flow in flows}) > 1:
            raise InputError(f"{self.path}: its flow files differ in size")
        return torch.stack(flows).sum(0)

"""The frames of a recording, checked and calibrated against its events."""

from __future__ import annotations

import copy
import math
import warnings
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from evinv.errors import EvinvWarning, InputError
from evinv.events import Events
from evinv.frames.calibration import History, search_range
from evinv.frames.film import Film, calibration_pairs
from evinv.frames.inputs import CameraFrame, Response
from evinv.imaging.colour import bayer_weights
from evinv.imaging.grid import blur
from evinv.io import Recording
from evinv.settings import Settings

# The recording is calibrated in so many places, each on the busiest of a few pairs of frames.
_PLACES, _CANDIDATES = 6, 4
_WEAK = 0.65  # Frames of the same view, even of water, correlate with the events by more.
_DEMOSAIC_BLUR = 0.7


class RecordedFilm(Film):
    """Reads frames and events as they are needed.

    Attributes:
        response: The estimate for the whole recording. Causal images use only what came before.
        notes: What was found, in words.
    """

    def __init__(self, recording: Recording, settings: Settings) -> None:
        super().__init__(settings.is_causal, settings.filter_noise is not False, 0.0)
        self._recording, self._settings, self.size = recording, settings, recording.size
        self.notes: list[str] = []
        self._list_frames()
        gaps = np.diff(self.times)
        self._search = search_range(float(np.median(gaps)) if len(gaps) else math.inf)
        pairs = self._pairs()
        self._white = self._find_white(pairs or [0])
        self.channels = len(self.frame(0).image)
        self.response = self._calibrate(pairs)
        self.shift = 0.0 if self.causal else self.response.offset
        self._history, self._pairs_ahead = History(), calibration_pairs()
        self._next_pair = next(self._pairs_ahead)
        self._shared = self

    def reader(self) -> RecordedFilm:
        """A twin for one stream, so that what it keeps in memory goes when the stream does."""
        return copy.copy(self)

    def frame(self, index: int) -> CameraFrame:
        image = self._pixels(index) / self._white
        if self._settings.bayer and len(image) == 1:
            sensitive = bayer_weights(self.size, self._settings.bayer, image)[None]
            image = (blur(image * sensitive, _DEMOSAIC_BLUR) / blur(sensitive, _DEMOSAIC_BLUR))[0]
        return CameraFrame(image.clamp(0, 1), self.times[index], self.exposures[index])

    def index_at(self, time: float) -> int:
        return self._recording.index_at(time)

    def read_count(self, first: int, stop: int) -> Events:
        return self._recording.read_count(first, stop)

    def response_at(self, time: float) -> Response:
        if not self.causal:
            return self.response
        film = self._shared
        while (index := film._next_pair) + 1 < len(self.times):
            search = search_range(self.times[1] - self.times[0])
            if (known := self._exposure(index + 1, 0.0)[1] + search) > time:
                break
            film._history = film._history.extended(known, self.agreement(index, search))
            film._next_pair = next(film._pairs_ahead)
        return self._as_stated(film._history.at(time) or Response())

    def _error(self, message: str) -> InputError:
        return InputError(f"{self._recording.path}: {message}")

    def _list_frames(self) -> None:
        """Those that lie among the events or just outside them, in order of time."""
        recording, stated = self._recording, self._settings.exposure
        stamps, first, last = recording.frame_times, recording.t_first, recording.t_last
        if not len(stamps):
            raise self._error("it holds no frames; give a folder of them with --frames DIR")
        if not np.isfinite(stamps).all():
            raise self._error("the times of its frames are not all finite")
        times, order = np.unique(stamps, return_index=True)
        exposures = (
            recording.frame_exposures[order] if stated is None else np.full(len(times), stated)
        )
        period = float(np.median(np.diff(times))) if len(times) > 1 else math.inf
        if stated is not None and stated > 2 * period:
            raise self._error(
                f"an exposure of {stated:g} s is longer than the {period:.3g} s between its "
                "frames: give it in seconds"
            )
        slack = exposures / 2 + search_range(period)
        near = np.flatnonzero((times + slack >= first) & (times - slack <= last))
        if not len(near):
            raise self._error(
                f"its frames run from {times[0]:.6f} to {times[-1]:.6f} s, but its events from "
                f"{first:.6f} to {last:.6f} s: they must be on one clock"
            )
        self._order = order[near].tolist()
        self.times, self.exposures = times[near].tolist(), exposures[near].tolist()

    def _pairs(self) -> list[int]:
        """The first frames of the pairs to calibrate on."""
        times, recording = np.array(self.times), self._recording
        inside = np.flatnonzero((times[:-1] >= recording.t_first) & (times[1:] <= recording.t_last))
        inside = inside if len(inside) else np.arange(len(times) - 1)

        def events(index: int) -> int:
            return -self.index_at(self.times[index]) + self.index_at(self.times[index + 1])

        places = (place for place in np.array_split(inside, _PLACES) if len(place))
        return [max(each[:: -(-len(each) // _CANDIDATES)].tolist(), key=events) for each in places]

    def _pixels(self, index: int) -> Tensor:
        number = self._order[index]
        stored = np.atleast_3d(self._recording.frame(number))
        planes = stored[..., : 3 if stored.shape[2] >= 3 else 1].astype(np.float32)
        if not np.isfinite(planes).all():
            raise self._error(f"frame {number} holds NaN or infinity")
        image = torch.from_numpy(planes).movedim(2, 0).contiguous()
        try:
            CameraFrame(image, 0.0).check(self.size)
        except InputError as error:
            raise self._error(str(error)) from None
        return image

    def _find_white(self, indices: list[int]) -> float:
        """The value of saturation. Only 8 bits tell it by their type."""
        kind = self._recording.frame(self._order[indices[0]]).dtype
        if kind == np.uint8:
            return 255.0
        peak = max(float(self._pixels(index).max()) for index in indices)
        if kind.kind == "f":  # Resampled floats overshoot a little.
            white = 1 if peak <= 2 else 255 if peak < 512 else 65535
        else:
            white = next((top for top in (255, 1023, 4095) if peak <= top), 65535)
        if white not in (1, 65535):
            self.notes.append(f"the frames' white is taken to be {white}")
        return float(white)

    def _calibrate(self, pairs: list[int]) -> Response:
        history = History()
        for index in pairs:
            history = history.extended(0.0, self.agreement(index, self._search))
        if complaint := history.complaint():
            raise self._error(complaint)
        found = self._as_stated(history.at(math.inf) or Response())
        if found.correlation is None:
            message = (
                "no two frames differ by enough that the events explain, so thresholds of "
                f"{found.on:.2f} and a common clock are assumed"
            )
            warnings.warn(f"{self._recording.path}: {message}", EvinvWarning, stacklevel=2)
            self.notes.append(message)
        else:
            self.notes.append(
                f"by the frames, the thresholds are {found.on:.3f} (ON) and {found.off:.3f} (OFF), "
                f"and the events' clock is ahead by {1000 * found.offset:.1f} ms "
                f"(correlation {found.correlation:.2f})"
            )
            if found.correlation < _WEAK:
                message = (
                    f"the frames correlate only weakly with the events ({found.correlation:.2f}): "
                    "check their alignment, their times and --exposure"
                )
                warnings.warn(f"{self._recording.path}: {message}", EvinvWarning, stacklevel=2)
        return found

    def _as_stated(self, response: Response) -> Response:
        threshold = self._settings.threshold
        return response if threshold is None else replace(response, on=threshold, off=threshold)

"""How a recording is to be reconstructed, in plain values. Importing this does not load torch."""

from __future__ import annotations

import math
from dataclasses import dataclass

from evinv.errors import InputError, warn_unused

__all__ = ["Settings"]

PRIORS = ("none", "tikhonov", "tv", "beltrami", "cnn")
MODES = ("video", "causal", "independent")
BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")
LAYOUTS = ("stencil", "coo", "csr")
MAX_SCALE = 8

_FUSED = ("mode video", "mode causal")
# A setting, those that it does not go with, and why.
_CLASHES = (
    ("window_events", ("window_seconds",), "a window is given in events or in seconds"),
    ("denoiser", ("prior",), "a denoiser needs the cnn prior"),
    ("preset", _FUSED, "the paper's preset has independent windows only"),
    ("layers", _FUSED, "layers have independent windows only"),
    ("laplacian", _FUSED, "the Laplacian path has independent windows only"),
    ("past_only", ("mode video",), "video from past events is mode causal"),
    ("layers", ("bayer", "laplacian"), "layers are grey and need flow"),
    ("gyroscope", ("layers", "laplacian"), "that path uses no gyroscope"),
    ("laplacian", ("bayer", "scale"), "a Laplacian is grey, at scale 1"),
    ("adapted", ("bayer", "laplacian"), "an adaptation is grey, with flow"),
    ("adapted", ("layers",), "layers take no adaptation"),
    ("frames", ("layers", "laplacian"), "that path uses no frames"),
    ("frames", ("preset",), "the paper's preset uses no frames"),
)
# Likewise those that it leaves without effect.
_OVERRIDES = (
    ("laplacian", ("motion", "threshold", "layout"), "the Laplacian comes from a network"),
    ("layers", ("motion",), "layers find their own motions"),
    ("gyroscope", ("motion",), "the gyroscope gives the motion"),
)


@dataclass(frozen=True)
class Settings:
    """The options of ``evinv reconstruct``.

    Attributes:
        prior: ``none``, ``tikhonov``, ``tv``, ``beltrami`` or ``cnn``. By default ``cnn``, but
            ``tv`` for the paper's preset and ``tikhonov`` if ``fast``.
        weight: The prior's weight; by default its own.
        denoiser: The path of a DRUNet or FFDNet checkpoint, to run as a plug-and-play prior.
            ``drunet`` stands for the published one, once it has been fetched.
        preset: ``default`` or ``paper``.
        mode: ``video`` fuses windows before and after each frame, ``causal`` only those before,
            and ``independent`` none. By default ``video``, but ``independent`` for the paper's
            preset, layers, the Laplacian path and given flow.
        fast: Trade some quality for speed.
        window_events, window_seconds: The length of a window. By default it adapts.
        past_only: End independent windows at their frame's time, instead of centring them.
        motion: A motion model's name.
        gyroscope: Take the motion from the recording's gyroscope and calibration.
        threshold: The contrast threshold; by default the preset's.
        filter_noise: Remove hot pixels and background noise. By default on, but off for the
            paper's preset.
        scale: Super-resolution factor.
        rectify: Undo the lens distortion.
        bayer: The colour filter's pattern, for colour output.
        layers: Split the scene into this many moving layers.
        laplacian: Go through a Laplacian estimated by a network, which needs no flow.
        adapted: The path of a file from ``evinv adapt``, with each pixel's thresholds.
        frames: Use the recording's own frames too. Images are then in their units and colours, and
            the prior is ``tv`` by default.
        exposure: Seconds for which each frame was exposed about its time; by default what the file
            says, or else 0.
        layout: The operator's form: ``stencil``, or a sparse ``coo`` or ``csr`` tensor.
    """

    prior: str | None = None
    weight: float | None = None
    denoiser: str | None = None
    preset: str = "default"
    mode: str | None = None
    fast: bool = False
    window_events: int | None = None
    window_seconds: float | None = None
    past_only: bool = False
    motion: str = "auto"
    gyroscope: bool = False
    threshold: float | None = None
    filter_noise: bool | None = None
    scale: int = 1
    rectify: bool = False
    bayer: str | None = None
    layers: int | None = None
    laplacian: bool = False
    adapted: str | None = None
    frames: bool = False
    exposure: float | None = None
    layout: str = "stencil"

    def __post_init__(self) -> None:
        for name, choices in (
            ("prior", PRIORS),
            ("preset", ("default", "paper")),
            ("mode", MODES),
            ("layout", LAYOUTS),
            ("bayer", BAYER_PATTERNS),
        ):
            value = getattr(self, name)
            if value is not None and value not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
        for name in ("window_events", "window_seconds", "threshold", "layers"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{name} must be positive, not {value}")
        for name in ("weight", "exposure"):
            value = getattr(self, name)
            if value is not None and not 0 <= value < math.inf:
                raise InputError(f"{name} must be zero or positive, not {value}")
        if not 1 <= self.scale <= MAX_SCALE:
            raise InputError(f"scale must be from 1 to {MAX_SCALE}, not {self.scale}")
        self._check_pairs()

    def _check_pairs(self) -> None:
        active = {name for name in self.given(*vars(self)) if getattr(self, name)}
        active = (active - {"prior"} if self.prior == "cnn" else active) | {f"mode {self.mode}"}
        for name, others, reason in _CLASHES:
            if name in active and (clash := active.intersection(others)):
                pair = f"{name} and {min(clash)}"
                raise InputError(f"these settings do not go together: {pair}, since {reason}")
        if self.exposure is not None and not self.frames:
            raise InputError("an exposure needs --frames")
        for name, idle, reason in _OVERRIDES:
            warn_unused(self.given(*idle) if name in active else (), reason)

    def given(self, *names: str) -> list[str]:
        """Those of these settings that differ from their defaults."""
        return [name for name in names if getattr(self, name) != getattr(Settings, name)]

    @property
    def effective_prior(self) -> str:
        """``prior``, or the default that the other settings imply."""
        if self.prior is not None or self.denoiser:
            return self.prior or "cnn"
        if self.preset == "paper":
            return "tv"
        return "tikhonov" if self.fast else "tv" if self.frames and not self.adapted else "cnn"

    @property
    def is_causal(self) -> bool:
        """Whether an image draws on nothing that is later than itself."""
        return self.mode == "causal" or self.past_only

    @property
    def effective_mode(self) -> str:
        """``mode``, or the default that the other settings imply."""
        if self.mode is not None:
            return self.mode
        if self.preset == "paper" or self.layers or self.laplacian or self.past_only:
            return "independent"
        return "video"

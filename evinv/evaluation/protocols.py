"""Named ways to choose frames, feed methods, prepare images and average scores."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import PurePosixPath
from typing import Any, Literal

from torch import Tensor

from evinv._tensors import check_choice
from evinv.errors import InputError
from evinv.evaluation.datasets import DATASETS, sequence_name
from evinv.evaluation.intensity import equalise, stretch
from evinv.evaluation.metrics import LPIPS, mse, psnr, ssim
from evinv.evaluation.registration import register

__all__ = ["PROTOCOLS", "Cut", "Protocol", "get_protocol"]


@dataclass(frozen=True)
class Cut:
    """The stretch that counts of sequences whose name matches a glob, in seconds from the start."""

    pattern: str
    start: float
    end: float
    frames: int | None = None


@dataclass(frozen=True)
class Protocol:
    """How a benchmark is run. Derive your own with ``dataclasses.replace``.

    Attributes:
        name: What reports call it.
        summary: One sentence for reports.
        cuts: The first that matches a sequence applies. Without one, all frames count.
        causal: evinv's methods may use past events only. Networks always do.
        window_events, window_seconds: If one is set, evinv's methods get a single window of
            that many events or seconds for each frame.
        warm_up: Seconds that a network runs before the first scored frame, at most.
        between_frames: A network takes one step per reference frame, or else one for every
            0.35 events per pixel.
        eight_bit: Round outputs to 8 bits, as saving them would.
        registered: Warp each image onto its reference by ECC.
        border: Pixels to drop on every side.
        stretched: Stretch both images to their 1st-99th percentile.
        equalised: Also score after histogram equalisation, as ``eq_*``.
        statistic: How a sequence's frames are summed up.
        weighted: Sequences count by their number of frames, or else equally.
        by_class: Recordings in one folder form one sequence.
        skip: Methods may use frames. So many are withheld and scored for each that they get.
        tolerance: If set, steps and frames are chosen as EVREAL does, and a frame counts only if
            its step's last event is within so many seconds of it.
        step_events, step_seconds: With a tolerance, every step holds so many events or seconds,
            and so does each of evinv's windows.
        dropped: With a tolerance, this share of the frames is dropped, and their steps merge.
    """

    name: str
    summary: str = ""
    cuts: tuple[Cut, ...] = ()
    causal: bool = False
    window_events: int | None = None
    window_seconds: float | None = None
    warm_up: float = math.inf
    between_frames: bool = False
    eight_bit: bool = False
    registered: bool = False
    border: int = 0
    stretched: bool = False
    equalised: bool = False
    statistic: Literal["mean", "median"] = "mean"
    weighted: bool = False
    by_class: bool = False
    skip: int = 0
    tolerance: float | None = None
    step_events: int | None = None
    step_seconds: float | None = None
    dropped: float = 0.0

    def __post_init__(self) -> None:
        check_choice("statistic", self.statistic, ("mean", "median"))
        if self.window_events and self.window_seconds:
            raise InputError("a protocol takes window_events or window_seconds, not both")
        for name in ("window_events", "window_seconds", "warm_up", "border", "skip", "tolerance"):
            if not (getattr(self, name) or 0) >= 0:
                raise InputError(f"{name} must not be negative: {getattr(self, name)}")
        steps = [size for size in (self.step_events, self.step_seconds) if size is not None]
        if not all(0 < size < math.inf for size in steps) or not 0 <= self.dropped < 1:
            raise InputError("a step must be positive, and the dropped share from 0 to below 1")
        if self.swept and self.tolerance is None:
            raise InputError(f"sweeps go with the evreal protocol, not with {self.name}")
        rivals = self.dropped or self.window_events or self.window_seconds
        if steps and (steps[1:] or rivals):
            raise InputError("a step's size goes with no other, no window and no dropped frames")

    @property
    def swept(self) -> bool:
        """Whether a network's steps are other than from each frame to the next."""
        return bool(self.step_events or self.step_seconds or self.dropped)

    def cut_of(self, name: str) -> Cut | None:
        """The cut that applies to a recording."""
        names = PurePosixPath(name).name, sequence_name(name)
        return next((c for c in self.cuts if any(fnmatchcase(n, c.pattern) for n in names)), None)

    def select(self, name: str, times: Sequence[float], origin: float = 0.0) -> list[int]:
        """The indices of the frames that count, for a recording that starts at ``origin``.

        >>> PROTOCOLS["evreal"].select("slider_depth", [0.5, 1.0, 2.5, 3.0])
        [1, 2]
        """
        if (cut := self.cut_of(name)) is None:
            return list(range(len(times)))
        inside = [i for i, time in enumerate(times) if cut.start <= time - origin <= cut.end]
        return inside[: cut.frames]

    def sequence_of(self, name: str) -> str:
        """The row of a table that a recording belongs to."""
        return (PurePosixPath(name).parent.name if self.by_class else "") or name

    def prepare(self, images: Tensor, references: Tensor) -> tuple[Tensor, Tensor]:
        """``(B, 1, H, W)`` images and references as the metrics should see them."""
        images = images.clamp(0, 1)
        if self.registered:
            images = register(images, references)
        return self.normalise(images), self.normalise(references)

    def normalise(self, images: Tensor) -> Tensor:
        """Drop the border and stretch, as far as the protocol asks for either."""
        images = self.crop(images)
        return stretch(images) if self.stretched else images

    def crop(self, images: Tensor) -> Tensor:
        """Drop the border."""
        height, width = images.shape[2:]
        if min(height, width) <= 2 * self.border:
            raise InputError(f"nothing is left inside a border of {self.border} pixels")
        return images[..., self.border : height - self.border, self.border : width - self.border]

    def measure(
        self, images: Tensor, references: Tensor, lpips: LPIPS | None = None
    ) -> dict[str, Tensor]:
        """Each metric of prepared images, ``(B,)``. LPIPS is left out without its network."""
        pairs = {"": (images, references)}
        if self.equalised:
            pairs["eq_"] = (equalise(images), equalise(references))
        metrics = {"mse": mse, "psnr": psnr, "ssim": ssim, "lpips": lpips}
        return {
            prefix + name: metric(*pair)
            for prefix, pair in pairs.items()
            for name, metric in metrics.items()
            if metric is not None
        }

    def score(
        self, images: Tensor, references: Tensor, lpips: LPIPS | None = None
    ) -> dict[str, Tensor]:
        """:meth:`prepare`, then :meth:`measure`.

        >>> import torch
        >>> image = torch.rand(1, 1, 24, 24)
        >>> PROTOCOLS["stretch"].score(image / 2, image)["ssim"]
        tensor([1.])
        """
        return self.measure(*self.prepare(images, references), lpips)


PROTOCOLS: Mapping[str, Protocol] = {
    protocol.name: protocol
    for protocol in (
        Protocol(
            "stretch",
            "Both images lose a 4-pixel border and are stretched to their 1st-99th percentile. "
            "Means over a sequence's frames, then over sequences.",
            eight_bit=True,
            border=4,
            stretched=True,
            equalised=True,
        ),
        Protocol(
            "paper",
            "Zhang, Yezzi and Gallego (2022) on the Event Camera Dataset: 300 frames from 5 s "
            "into the rotation sequences, and all frames of others. Medians over a sequence's "
            "frames, then means over sequences.",
            cuts=(Cut("*_rotation", 5, 20, frames=300),),
            causal=True,
            window_events=30_000,
            between_frames=True,
            equalised=True,
            statistic="median",
        ),
        Protocol(
            "paper-ncaltech",
            "Zhang, Yezzi and Gallego (2022) on N-Caltech101: 60 ms of the middle saccade, "
            "registered to the photograph by ECC. Medians over a class, then means over classes.",
            window_seconds=0.06,
            registered=True,
            equalised=True,
            statistic="median",
            by_class=True,
        ),
        Protocol(
            "evreal",
            "EVREAL's std: past events only, one network step per frame, no change of intensity. "
            "Means over all frames.",
            cuts=tuple(
                Cut(name, *span)
                for cuts in DATASETS.values()
                for name, span in cuts.items()
                if span
            ),
            causal=True,
            warm_up=10,
            between_frames=True,
            weighted=True,
            tolerance=1e-3,
        ),
        Protocol(
            "skip-frame",
            "Methods get every other frame, and are scored on those between, in the frames' own "
            "units and without a 4-pixel border. Means over a sequence's frames, then over "
            "sequences.",
            eight_bit=True,
            border=4,
            skip=1,
        ),
    )
}


# A sweep's field of the protocol, its axis, and EVREAL's values.
SWEEPS: Mapping[str, tuple[str, str, Sequence[float]]] = {
    "events": ("step_events", "events in a step", range(5000, 45001, 5000)),
    "seconds": ("step_seconds", "seconds in a step", [k / 100 for k in range(1, 11)]),
    "dropped": ("dropped", "share of frames dropped", [k / 10 for k in range(10)]),
}


def sweep_points(
    protocol: Protocol, sweeps: Mapping[str, Sequence[float] | None]
) -> dict[tuple[str, float], Protocol]:
    """The protocol at each value of each sweep."""
    points = {}
    for sweep, values in sweeps.items():
        name, _, usual = SWEEPS[check_choice("a sweep", sweep, tuple(SWEEPS))]
        for value in sorted(values or usual):
            if sweep == "events" and value % 1:
                raise InputError(f"a step holds a whole number of events, not {value}")
            change: dict[str, Any] = {name: int(value) if sweep == "events" else value}
            points[sweep, value] = replace(protocol, **change)
    return points


def get_protocol(protocol: str | Protocol) -> Protocol:
    """A protocol by its name, or as it is."""
    if isinstance(protocol, Protocol):
        return protocol
    if protocol not in PROTOCOLS:
        raise InputError(f"unknown protocol {protocol!r}: choose from {', '.join(PROTOCOLS)}")
    return PROTOCOLS[protocol]

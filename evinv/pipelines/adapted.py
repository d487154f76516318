"""What ``evinv adapt`` learned about one camera: its file, and a reconstructor that uses it."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import IO, Any

import torch
from torch import Tensor

from evinv.checkpoints import assign_weights, read_weights
from evinv.errors import InputError
from evinv.events import Events
from evinv.pipelines.image import Reconstructor, Window
from evinv.priors import LearnedPrior

__all__ = ["Adaptation", "AdaptedReconstructor"]

_FORMAT = 1
_WHAT = "adaptation"


@dataclass(frozen=True)
class Adaptation:
    """A camera's thresholds, and the learned prior that goes with them.

    Attributes:
        thresholds: ``(2, H, W)``: each pixel's ON and OFF threshold over the sensor's mean one of
            that polarity.
        prior: ``evinv adapt`` stores the shipped one. Files of evinv 0.6 may hold a tuned one.
    """

    thresholds: Tensor
    prior: LearnedPrior

    def save(self, file: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write the file that :meth:`load` and ``--adapted`` read."""
        tensors = {f"prior.{name}": value for name, value in self.prior.state_dict().items()}
        tensors["thresholds"] = self.thresholds
        stored = {name: value.detach().cpu().contiguous() for name, value in tensors.items()}
        torch.save({"adaptation_format": torch.tensor(_FORMAT), **stored}, file)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Adaptation:
        """Read a file of :meth:`save`, without running any code that it holds."""
        stored = read_weights(path, _WHAT, "`evinv adapt`")
        if "adaptation_format" not in stored:
            raise InputError(f"{path} was not written by `evinv adapt`")
        if (version := stored.pop("adaptation_format").tolist()) != _FORMAT:
            raise InputError(f"{path} has format {version}, which this evinv cannot read: upgrade")
        thresholds = stored.pop("thresholds", torch.empty(0))
        if thresholds.shape[:-2] != (2,) or (thresholds < 0).any():
            raise InputError(f"{path} is damaged: its thresholds make no sense")
        state = {name.removeprefix("prior."): value for name, value in stored.items()}
        prior = LearnedPrior(weights=None)
        prior.make_room_for(state)
        return Adaptation(thresholds.float(), assign_weights(prior, state, _WHAT))


def weighted(events: Events, thresholds: Tensor) -> Events:
    """The events, each counting for as much as its own pixel's threshold."""
    _, height, width = thresholds.shape
    row = events.y.detach().round().clamp(0, height - 1).long()
    column = events.x.detach().round().clamp(0, width - 1).long()
    own = thresholds.to(events.x)[(events.p < 0).long(), row, column]
    return events.replace(weight=own if events.weight is None else own * events.weight)


class AdaptedReconstructor(Reconstructor):
    """A :class:`Reconstructor` for the camera of an :class:`Adaptation`.

    Args:
        prior: ``cnn`` is the adaptation's own. The thresholds apply with any prior.
        weight, options: As for ``Reconstructor``.
    """

    pixel_thresholds: Tensor

    def __init__(
        self,
        adaptation: Adaptation,
        prior: Any = "cnn",
        *,
        weight: float | None = None,
        **options: Any,
    ) -> None:
        if options.get("bayer"):
            raise InputError("an adaptation is for a grey sensor, and would level a colour filter")
        if prior == "cnn":
            prior = LearnedPrior(1.0 if weight is None else weight, weights=None)
            prior.load_state_dict(adaptation.prior.state_dict())
            weight = None
        super().__init__(prior, weight=weight, **options)
        self.register_buffer("pixel_thresholds", adaptation.thresholds)

    def check_sensor(self, size: tuple[int, int]) -> None:
        """Refuse the ``(H, W)`` of another camera."""
        height, width = self.pixel_thresholds.shape[1:]
        if size != (height, width):
            raise InputError(
                f"the adaptation is for a sensor of {width}x{height}, not {size[1]}x{size[0]}"
            )

    def forward(self, events: Events, *arguments: Any, **options: Any) -> Any:
        # Not in window(), to which video passes events on a canvas larger than their sensor.
        if isinstance(events, Events):
            self.check_sensor(events.size)
        return super().forward(events, *arguments, **options)

    def window(self, *arguments: Any, **options: Any) -> Window:
        window = super().window(*arguments, **options)
        return replace(window, events=weighted(window.events, self.pixel_thresholds))

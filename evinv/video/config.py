"""Every number of the video filter that is set by hand. The networks supply the rest."""

from __future__ import annotations

import math
from dataclasses import dataclass

from evinv.errors import InputError

__all__ = ["FilterConfig"]


@dataclass(frozen=True)
class FilterConfig:
    """The settings of video. The shipped networks were trained for these defaults.

    Attributes:
        cell: The side in pixels of the squares in which early and late events are compared.
        step_change, window_change: The share of their pattern by which they differ at the end of a
            step, and of a window that stands alone. That takes about 3 and 5 pixels of travel.
        significance: The deviations of noise by which they must differ.
        fewest_events, most_per_pixel, shortest_seconds: Bounds on a step. Faster change is a
            sensor that reads out its rows, and not the scene. A window may hold twice the events.
        gap_share, gap_ratio: Events were lost in a wait that takes this share of a step, and so
            many times as long as any other wait.
        longest_gap: In steps. Over a longer wait, the scene is taken to have rested.
        smoothing: The blur, in pixels, of the events in the residuals and of the level's denoiser.
        least_variance: Of a residual in a cell, in squared thresholds: about that of one event.
        near, far: The deviations, in cells, of the two regions over which shifts are fitted.
        ridge: The prior information on a shift in the near region.
        camera_ridge: That on each coefficient of the camera's flow, beside a total of 1.
        level_information: What the level counts for as a measurement of the gradient, in pixels of
            travel.
        smoothness, coupling: The terms of the matrix in the level's update. One over the root of
            the second is how many pixels a correction reaches.
        frame_information: Like ``level_information``, for a frame, whose prior can do more with
            a faint measurement.
        level_weight: The weight with which a frame is held to the level.
        look_ahead: The least number of later steps that a frame draws on.
        warm_up: The steps that a segment of a recording takes before its first frame.
        segment_work: The steps and frames after which the next segment begins.
    """

    cell: int = 4
    step_change: float = 0.3
    window_change: float = 0.5
    significance: float = 6.0
    fewest_events: int = 128
    most_per_pixel: float = 1.0
    shortest_seconds: float = 0.003
    gap_share: float = 0.15
    gap_ratio: float = 4.0
    longest_gap: float = 16.0

    smoothing: float = 0.7
    least_variance: float = 0.02
    near: float = 1.0
    far: float = 4.0
    ridge: float = 0.06
    camera_ridge: float = 0.001

    level_information: float = 0.5
    smoothness: float = 0.03
    coupling: float = 0.001
    frame_information: float = 0.2
    level_weight: float = 0.0005

    look_ahead: int = 8
    warm_up: int = 96
    segment_work: int = 960

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 0 < value < math.inf:
                raise InputError(f"{name} must be positive, not {value}")

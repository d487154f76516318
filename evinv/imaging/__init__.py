"""The stages around the solve: from events to the NIWE, and from log brightness to a picture."""

from evinv.imaging.colour import bayer_weights, split_colours, white_balance
from evinv.imaging.display import Curve, ToneMap, tone_levels, tone_map
from evinv.imaging.grid import blur, sample, splat
from evinv.imaging.iwe import (
    ImageOfWarpedEvents,
    NormalizedIWE,
    image_of_warped_events,
    normalize_iwe,
)
from evinv.imaging.noise import NoiseFilter, hot_pixel_mask, support_mask
from evinv.imaging.rectify import Rectify
from evinv.imaging.warp import Warp, time_in_view, warp_events

__all__ = [
    "Curve",
    "ImageOfWarpedEvents",
    "NoiseFilter",
    "NormalizedIWE",
    "Rectify",
    "ToneMap",
    "Warp",
    "bayer_weights",
    "blur",
    "hot_pixel_mask",
    "image_of_warped_events",
    "normalize_iwe",
    "sample",
    "splat",
    "split_colours",
    "support_mask",
    "time_in_view",
    "tone_levels",
    "tone_map",
    "warp_events",
    "white_balance",
]

"""EVREAL's three sets: their sequences and cuts, and the figures that are published for them."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from evinv.errors import InputError

_HQF = (
    *("bike_bay_hdr", "boxes", "desk", "desk_fast", "desk_hand_only", "desk_slow"),
    *("engineering_posters", "high_texture_plants", "poster_pillar_1", "poster_pillar_2"),
    *("reflective_materials", "slow_and_fast_desk", "slow_hand", "still_life"),
)
# The seconds of each sequence that count, if not all do.
DATASETS: Mapping[str, Mapping[str, tuple[float, float] | None]] = {
    "ECD": {
        **{f"{scene}_6dof": (5, 20) for scene in ("boxes", "dynamic", "poster", "shapes")},
        "calibration": (5, 20),
        "office_zigzag": (5, 12),
        "slider_depth": (1, 2.5),
    },
    "MVSEC": {
        **{f"indoor_flying{number}": (10, 70) for number in (1, 2, 3)},
        "indoor_flying4": (10, 19.8),
        "outdoor_day1": (0, 60),
        "outdoor_day2": (100, 160),
    },
    "HQF": dict.fromkeys(_HQF),
}
_HYPER = "Ercan et al., ercanburak.github.io/HyperE2VID.html"
_PIE = "Qu, README of event-pienet 1.1.3"
# A method, its source, and MSE, SSIM and LPIPS on each set in turn.
PUBLISHED_FIGURES = (
    ("E2VID", _HYPER, ((0.179, 0.450, 0.322), (0.225, 0.241, 0.644), (0.098, 0.468, 0.371))),
    ("ECNN", _HYPER, ((0.070, 0.503, 0.236), (0.132, 0.262, 0.514), (0.036, 0.533, 0.252))),
    ("HyperE2VID", _HYPER, ((0.033, 0.576, 0.212), (0.076, 0.315, 0.476), (0.031, 0.530, 0.257))),
    ("PIE-Net", _PIE, ((0.026, 0.612, 0.196), (0.048, 0.380, 0.436), (0.020, 0.630, 0.225))),
)


def sequence_name(recording: str) -> str:
    """What a recording is called in its set, however it was downloaded.

    >>> sequence_name("MVSEC/indoor_flying1_data.bag")
    'indoor_flying1'
    """
    return PurePosixPath(recording).stem.lower().removesuffix("_data")


def choose_sequences(found: Mapping[str, Path], dataset: str) -> tuple[list[str], list[str]]:
    """The name of one recording for each of a set's sequences, and the sequences that are absent.

    Converting leaves a folder beside each bag or archive. The folder is taken, as EVREAL does.
    """
    names = {sequence_name(name): name for name in sorted(found, key=lambda n: found[n].is_dir())}
    absent = [sequence for sequence in DATASETS[dataset] if sequence not in names]
    if len(absent) == len(DATASETS[dataset]):
        raise InputError(f"no recording is named like those of {dataset}: {', '.join(absent)}")
    return [names[sequence] for sequence in DATASETS[dataset] if sequence in names], absent

"""The README's picture: for each recording, one window's NIWE beside a frame of default video."""

from __future__ import annotations

import argparse
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import pad

import evinv
from evinv.evaluation import stretch

WINDOW_SECONDS = 0.06  # Within one of N-Caltech101's saccades.
GAP = 4


def panels(path: Path) -> Tensor:
    """``(2, H, W)``, both at the middle of the recording."""
    with evinv.open_recording(path) as recording:
        time = (recording.t_first + recording.t_last) / 2
        events = recording.read(time - WINDOW_SECONDS / 2, time + WINDOW_SECONDS / 2)
        (frame,) = evinv.reconstruct_recording(recording, evinv.Settings(), [time])
    return torch.cat([stretch(evinv.Reconstructor()(events, t_ref=time).niwe)[0], frame.image])


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path, nargs="+")
    parser.add_argument("-o", "--output", type=Path, required=True)
    options = parser.parse_args()
    images = [image for path in options.recordings for image in panels(path)]
    height = min(len(image) for image in images)
    picture = torch.cat([pad(image[:height], (0, GAP), value=1) for image in images], 1)[:, :-GAP]
    Image.fromarray((255 * picture).round().byte().numpy()).save(options.output, optimize=True)


if __name__ == "__main__":
    main()

"""Statistics of real recordings beside those of the footage that the prior is trained on.

Only events are read. Each recording goes through the video engine, so that what the network
would be shown is compared too.
"""

from __future__ import annotations

import argparse
import math
import warnings
from pathlib import Path
from random import Random

import numpy as np
import torch

import evinv
from evinv.imaging.grid import blur, splat
from evinv.motion import MotionEstimator
from evinv.operators.gradient import centred_gradient, gradient
from evinv.priors.learned import rough_start
from evinv.training._recipes.footage import film
from evinv.training._recipes.problems import Recorder, in_seconds, video_terms
from evinv.training.pictures import read_photographs

_MOST_EVENTS_PER_PIXEL = 3


def event_statistics(events: evinv.Events) -> dict[str, float]:
    t, x, y, p = (column.numpy() for column in (events.t, events.x, events.y, events.p))
    order = np.lexsort((t, x, y))
    again = (np.diff(x[order]) == 0) & (np.diff(y[order]) == 0)
    counts = splat(events.x[None], events.y[None], torch.ones(1, len(t)), events.size)
    rough = (counts - blur(counts, 1.0)).square().mean() / counts.mean()
    slices = np.minimum((t - t[0]) / (t[-1] - t[0]) * 40, 39).astype(int)
    rate, net = np.bincount(slices, minlength=40), np.bincount(slices, p, 40)
    return {
        "ON share": float((p > 0).mean()),
        "flips": float((np.diff(p[order])[again] != 0).mean()),
        "count roughness": float(rough),
        "burstiness": float(np.abs(np.diff(rate)).mean() / rate.mean()),
        "flicker": float(np.abs(np.diff(net)).mean() / rate.mean()),
    }


def belief_statistics(events: evinv.Events) -> dict[str, float]:
    model = evinv.Reconstructor(Recorder(), motion=MotionEstimator(time_varying=True))
    (data,) = video_terms(events, [float(events.t[len(events) // 2])], model)
    image = rough_start()(data).log_brightness
    along_x, along_y = centred_gradient(image).split(1, 1)
    misfit = data.evidence - data.information[:, :2] * along_x - data.information[:, 1:] * along_y
    slopes = gradient(image)
    size = slopes.square().mean().sqrt() + 1e-9
    return {
        "certainty": float(data.certainty.mean()),
        "slopes": float(size),
        "levels / slopes": float(image.std() / size),
        "sparsity": float(size / (slopes.abs().mean() + 1e-9)),
        "fine share": float((image - blur(image, 1.0)).std() / size),
        "misfit / slopes": float(misfit.square().mean().sqrt() / size),
    }


def statistics(events: evinv.Events) -> dict[str, float]:
    return event_statistics(events) | belief_statistics(events)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", nargs="+", type=Path)
    parser.add_argument("--photos", type=Path, required=True)
    parser.add_argument("--scenes", type=int, default=60)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", evinv.errors.EvinvWarning)
    torch.set_grad_enabled(False)
    real = []
    for path in arguments.recordings:
        with evinv.open_recording(path) as recording:
            count = min(len(recording), _MOST_EVENTS_PER_PIXEL * math.prod(recording.size), 200_000)
            first = (len(recording) - count) // 2
            real.append(statistics(recording.read_count(first, first + count)))
    photographs, simulated = read_photographs(arguments.photos), []
    for index in range(arguments.scenes):
        events = film((120, 168), Random(f"gap {index}"), photographs).simulation.events
        count = _MOST_EVENTS_PER_PIXEL * math.prod(events.size)
        simulated.append(statistics(in_seconds(events.select(slice(count)))))
    print(f"| Statistic | {len(real)} real | {len(simulated)} simulated | real ones in range |")
    print("|:--|--:|--:|--:|")
    for name in real[0]:
        ours, theirs = (np.array([row[name] for row in rows]) for rows in (simulated, real))
        deciles = (np.percentile(column, (10, 50, 90)) for column in (theirs, ours))
        spans = (" / ".join(f"{value:.3g}" for value in three) for three in deciles)
        inside = ((ours.min() <= theirs) & (theirs <= ours.max())).sum()
        print(f"| {name} | {' | '.join(spans)} | {inside} |")


if __name__ == "__main__":
    main()

"""What `evinv adapt` gains, on simulated sensors unlike the training ones and on real recordings.

python benchmarks/adaptation.py DATA [--alexnet FILE] [--scenes noisy uneven shake ...]

DATA is the folder that holds photos/ and scenes/. The adapted files are discarded.
"""

from __future__ import annotations

import argparse
import functools
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

import evinv
from evinv import Settings
from evinv.evaluation import LPIPS, Clip, run_benchmark
from evinv.evaluation.clips import IMAGE_SUFFIXES, read_image
from evinv.simulate import Layer, Scene, Sensor, Trajectory, simulate
from evinv.training import adapt

SIZE, GAMMA = (96, 128), 2.2
# Both spreads, its noise and its hot pixels lie beyond the ranges in training/_recipes/footage.py.
NOISY = Sensor(
    threshold_on=0.3,
    threshold_off=0.15,
    mismatch=0.35,
    threshold_noise=0.35,
    refractory_period=1e-3,
    jitter=3e-3,
    noise_rate=6,
    hot_pixels=0.005,
    hot_pixel_rate=80,
)
SENSORS = {"noisy": NOISY, "uneven": Sensor(0.25, 0.25, mismatch=0.7)}


def film(sensor: Sensor, photograph: Path, number: int, seconds: float, folder: Path) -> Clip:
    """A hand-held shot. The one seed gives every shot the same pixels."""
    sway = {"sway_frequency": (0.7, 1.1), "sway_phase": (number, 2 * number)}
    path = Trajectory(velocity=(20, 6), spin=0.1, sway=(14, 10), **sway)
    layer = Layer(read_image(photograph)[0] ** GAMMA + 0.01, path, density=2)
    shot = simulate(Scene(layer, SIZE), seconds, sensor, seed=7, pixels_per_step=0.5)
    events, file = shot.events, folder / f"{number}.npz"
    np.savez(file, t=events.t, x=events.x.int(), y=events.y.int(), p=events.p.int())
    times = np.linspace(0.15, seconds - 0.15, 4).tolist()
    recording = evinv.open_recording(file, SIZE, time_unit="s")
    return Clip(file.stem, recording, times, lambda i: shot.brightness(times[i]) ** (1 / GAMMA))


def clips_of(name: str, data: Path, folder: Path) -> tuple[evinv.Recording, list[Clip]]:
    """The recording to adapt from, and the clips to score: of other pictures, if simulated."""
    if name in SENSORS:
        photos = sorted(
            p for p in data.glob("photos/*/*") if p.suffix in (*IMAGE_SUFFIXES, ".webp")
        )
        clips = [
            film(SENSORS[name], photo, k + 1, 0.6, folder) for k, photo in enumerate(photos[3::16])
        ]
        return film(SENSORS[name], photos[-20], 0, 3.0, folder).recording, clips
    recording = evinv.open_recording(next(data.glob(f"scenes/{name}/recording*")))
    return recording, [Clip.from_folder(recording, data / "scenes" / name / "reference", name)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--alexnet", type=Path, help="the backbone of LPIPS")
    parser.add_argument("--scenes", nargs="+", default=[*SENSORS, "shake"])
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    lpips = arguments.alexnet and LPIPS(arguments.alexnet)
    print("| scene | mode | plain | adapted | held-out misfit | CPU seconds to adapt |")
    print("|---" * 6 + "|")
    for name in arguments.scenes:
        with tempfile.TemporaryDirectory() as scratch:
            recording, clips = clips_of(name, arguments.data, Path(scratch))
            clock = time.process_time()
            outcome = adapt(recording)
            seconds = time.process_time() - clock
            files = [None, f"{scratch}/adapted.pt"]
            outcome.adaptation.save(files[1])
            for mode in ("video", "independent"):
                settings = functools.partial(Settings, mode=mode)
                methods = {str(k): settings(adapted=file) for k, file in enumerate(files)}
                results = run_benchmark(clips, methods, lpips=lpips)
                if results.failures:
                    raise SystemExit(results.failures[0])
                cells = [
                    " / ".join(
                        f"{row.metrics[key]:.4f}"
                        for key in ("mse", "ssim", "lpips")
                        if key in row.metrics
                    )
                    for row in results.overall().values()
                ]
                cells.append(f"{outcome.before:.4f} to {outcome.after:.4f}")
                print(f"| {name} | {mode} | {' | '.join(cells)} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()

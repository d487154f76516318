"""Super-resolution.

No real scene has a finer reference, so the scores come from simulation: 128 dead-leaves pictures
in translation and rotation, a sensor with realistic faults, and motion estimated from the events.
Each reconstruction is compared with bicubic upsampling of the one at the sensor's own resolution.
Scores are of log brightness with gain and offset fitted, so that no tone curve enters, inside a
border of 4 sensor pixels. Coarse levels rule PSNR and vary by chance, so the gain has a table of
its own. The picture shows the middle of each real scene.
"""

from collections.abc import Sequence

import torch
from _scenes import Study, fitted, gallery, score_table
from torch.nn.functional import interpolate

import evinv
from evinv.evaluation import Protocol, stretch
from evinv.evaluation.tables import Cell, Table
from evinv.motion import MotionEstimator
from evinv.simulate import Sensor, example

SCALES = (2, 4)
PRIORS = ("tv", "cnn")


def middle(image: torch.Tensor) -> torch.Tensor:
    height, width = image.shape[2:]
    return image[..., height // 3 : 2 * height // 3, width // 3 : 2 * width // 3]


def gain_row(name: str, gains: torch.Tensor) -> list[Cell]:
    figures = gains.mean(), gains.std() / len(gains) ** 0.5, gains.std()
    texts = name, *(f"{value:.2f}" for value in figures), f"{(gains > 0).sum()} of {len(gains)}"
    return [Cell(text) for text in texts]


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(__file__, __doc__, arguments)
    pairs = 64 if study.options.scenes else 1  # Without data, it is a quick trial.
    simulations = [
        example(motion, duration=0.2, sensor=Sensor.realistic(), seed=seed, density=max(SCALES))
        for seed, motion in enumerate(("translation", "rotation") * pairs)
    ]
    events = evinv.Events.stack([simulation.events for simulation in simulations])
    motion = MotionEstimator()(events)
    coarse = {prior: evinv.Reconstructor(prior)(events, motion).log_brightness for prior in PRIORS}
    tables, gains = [], []
    for scale in SCALES:
        truth = torch.cat([simulation.log_brightness(scale=scale) for simulation in simulations])
        protocol, rows = Protocol("inner", border=4 * scale), {}
        truth = stretch(protocol.normalise(truth), percent=0)
        for prior in PRIORS:
            fine = evinv.Reconstructor(prior, scale=scale)(events, motion).log_brightness
            bicubic = interpolate(coarse[prior], scale_factor=scale, mode="bicubic")
            psnr = []
            for label, image in (("bicubic", bicubic), ("super-resolved", fine)):
                image = fitted(protocol.normalise(image), truth).clamp(0, 1)
                scores = protocol.measure(image, truth, study.lpips)
                wanted = ("psnr", *study.metrics[1:])
                rows[f"{prior}, {label}"] = {name: float(scores[name].mean()) for name in wanted}
                psnr.append(scores["psnr"])
            gains.append(gain_row(f"{prior}, {scale}x", psnr[1] - psnr[0]))
        tables.append(score_table(f"{scale}x", "method", rows))
    headings = ["method", "mean", "standard error", "deviation", "scenes that gain"]
    tables.append(Table("Gain over bicubic, in dB", headings, gains))
    cases = study.cases()
    pictures = {
        case.name: {
            f"cnn {scale}x": middle(
                evinv.Reconstructor("cnn", scale=scale)(case.events, case.motion).image
            )
            for scale in (1, *SCALES)
        }
        for case in {case.group: case for case in reversed(cases)}.values()
    }
    study.write(tables, gallery(pictures, side=3.2))


if __name__ == "__main__":
    main()

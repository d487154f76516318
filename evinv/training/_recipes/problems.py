"""The learned prior's samples: data terms that the pipelines really make, with known answers."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from random import Random

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate

from evinv._tensors import pixel_grid, symmetric_product
from evinv.errors import EvinvWarning
from evinv.events import Events
from evinv.imaging.grid import blur, splat, upsample
from evinv.imaging.noise import NoiseFilter
from evinv.imaging.thresholds import polarity_counts
from evinv.motion import MotionEstimator
from evinv.operators import Laplacian
from evinv.operators.gradient import centred_gradient, centred_gradient_adjoint
from evinv.pipelines.image import Reconstructor
from evinv.priors import Prior, Solution
from evinv.priors.base import Callback
from evinv.priors.learned import rough_start
from evinv.solvers import ConjugateGradient, DataTerm, GradientData, LaplacianData
from evinv.training._recipes.footage import Footage, film
from evinv.training.samples import log_uniform, misjudged
from evinv.video.reconstructor import VideoReconstructor, VideoState

Problem = tuple[str, str, float, Tensor]
"""Its kind, its footage's shot and gamma, and half-precision ``(10, H, W)`` planes.

Those are the truth, the TV start, the anchor, the evidence (or a Laplacian and a blank), the
information, the certainty and the pull. The first five are in units of log brightness.
"""

# Problems of one kind and size can share a batch. Each kind has its super-resolution factor.
KINDS = {"plain": 1, "fine2": 2, "fine4": 4, "laplacian": 1}
_PULL_UNIT = 1e-3  # Half precision would lose the pull itself.
_LARGE_SHARE = 0.1
_FEWEST_EVENTS = 0.075  # Per pixel of the sensor.
_SPEED = 600.0  # Pixels per second.
# The share of the slopes that a faultless sensor reports: changes below its threshold are lost.
_IDEAL_GAIN = 0.85


class Recorder(Prior):
    """Stands in for a prior, and keeps the data terms that a pipeline hands to it."""

    def __init__(self) -> None:
        super().__init__(0.0)
        self.terms: list[DataTerm] = []

    def minimize(self, data: DataTerm, initial: Tensor | None, callback: Callback) -> Solution:
        self.terms.append(data)
        return Solution(torch.zeros_like(data.rhs))


@torch.no_grad()
def draw_problems(
    size: tuple[int, int], random: Random, photographs: Sequence[Tensor] = ()
) -> list[Problem]:
    """A few problems from one new recording: frames of its video, and a single window."""
    kind, bayer = random.choices(
        (("plain", None), ("plain", "RGGB"), ("fine2", None), ("fine4", None)), (76, 4, 17, 3)
    )[0]
    if kind == "plain" and random.random() < _LARGE_SHARE:
        size = (size[0] * 3 // 2, size[1] * 3 // 2)
    scale = KINDS[kind] if min(size) >= 8 * KINDS[kind] else 1
    kind = kind if scale > 1 else "plain"
    footage = film((size[0] // scale, size[1] // scale), random, photographs, scale)
    if len(footage.simulation.events) < _FEWEST_EVENTS * size[0] * size[1] / scale**2:
        return draw_problems(size, random, photographs)
    # Dense flow costs most of the time here, and seldom wins where there is one layer.
    is_flat = len(footage.simulation.scene.layers) == 1 and random.random() < 0.9
    motion = MotionEstimator("global" if is_flat else "auto", time_varying=True)
    model = Reconstructor(Recorder(), scale=scale, bayer=bayer, motion=motion)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EvinvWarning)
        measured = _video(footage, model, random)
        for _ in range((footage.shot != "rest") + (footage.shot == "shake")):
            measured.append(_single_window(footage, model, random))
    problems = []
    for time, data in measured:
        truth = footage.truth(time, scale)
        if footage.shot == "rest":
            truth = _what_moved(truth, footage, time, scale)
        row = random.randrange(model.channels)
        problems.append((kind, _with_start(kind, truth, pack(data)[row : row + 1], random)))
    if scale == 1 and random.random() < 0.08:
        problems.append(("laplacian", _noisy_laplacian(footage.truth(0.0), random)))
    return [(kind, footage.shot, footage.gamma, planes) for kind, planes in problems]


def in_seconds(events: Events) -> Events:
    """Footage's events at a real camera's pace, on which the shortest window depends."""
    return events.replace(t=events.t / _SPEED, span=None)


def video_terms(
    events: Events, times: Sequence[float], model: Reconstructor, causal: bool = False
) -> list[DataTerm]:
    """The data term of each frame, from a model whose prior is a :class:`Recorder`."""
    assert isinstance(model.prior, Recorder)
    on, off = (0.0, 0.0) if causal else map(float, polarity_counts(events))
    video = VideoReconstructor(model, causal=causal, batch_size=1)
    video(events, times, VideoState((on, off)), final=True)
    terms, model.prior.terms = model.prior.terms, []
    return terms


def _video(footage: Footage, model: Reconstructor, random: Random) -> list[tuple[float, DataTerm]]:
    events, causal = footage.simulation.events, random.random() < 0.2
    count = 1 + int(footage.duration / 13)
    shares = [(index + random.uniform(0.25, 0.75)) / count for index in range(count)]
    if causal:
        shares = [(index + 1) / count for index in range(count)]
    times = [float(events.t[round(share * (len(events) - 1))]) for share in shares]
    terms = video_terms(in_seconds(events), [t / _SPEED for t in times], model, causal)
    return list(zip(times, terms, strict=True))


def _single_window(
    footage: Footage, model: Reconstructor, random: Random
) -> tuple[float, DataTerm]:
    """With estimated motion, or with flow as from a user's own source."""
    everything = footage.simulation.events
    count = round(len(everything) * min(log_uniform(random, 3, 12) / footage.duration, 1))
    first = random.randint(0, len(everything) - count)
    events = everything.select(slice(first, first + count)).replace(span=None).batched()
    events = NoiseFilter()(events) if random.random() < 0.5 else events
    time = float(events.reference_time())
    flow = misjudged(footage.simulation.flow(time), random) if random.random() < 0.7 else None
    return time, model.data_term(events, flow, time)


def _what_moved(truth: Tensor, footage: Footage, time: float, scale: int) -> Tensor:
    """The truth's slopes where things moved lately, on a flat ground: all that events can tell."""
    recent = footage.simulation.window(time - 4, time + 4)
    events = recent.events.batched()
    fired = splat(events.x, events.y, (recent.labels >= 0)[None].float(), events.size).clamp(max=1)
    near = upsample((6 * blur(fired, 2.0) - 0.5).clamp(0, 1), scale)
    near = near.maximum(upsample(footage.simulation.scene.labels(time).sign().float(), scale))
    everywhere = torch.cat([torch.ones_like(near), 0 * near, torch.ones_like(near)], 1)
    data = GradientData(everywhere, near * centred_gradient(truth))
    data = data.pulled(0.05 * (1 - near) / scale**2 + 1e-4)
    return data.solve(ConjugateGradient(rough=True), smoothing=0.01).value


def _noisy_laplacian(truth: Tensor, random: Random) -> Tensor:
    faint = truth * log_uniform(random, 0.25, 1)
    generator = torch.Generator().manual_seed(random.getrandbits(31))
    noise = log_uniform(random, 0.003, 0.06) * torch.randn(truth.shape, generator=generator)
    measured = truth.new_zeros(1, 8, *truth.shape[2:])
    measured[:, 1:2] = Laplacian()(faint) + noise
    return _with_start("laplacian", faint, measured, random)


def pack(data: DataTerm) -> Tensor:
    """A pipeline's data term as the last eight planes of a :data:`Problem`."""
    assert isinstance(data, GradientData)
    assert data.certainty is not None
    pull = torch.zeros_like(data.rhs) + data.pull
    anchor = (data.rhs - centred_gradient_adjoint(data.evidence)) / pull.clamp(min=1e-6)
    return torch.cat(
        [anchor, data.evidence, data.information, data.certainty, pull / _PULL_UNIT], 1
    )


def as_term(kind: str, measured: Tensor) -> DataTerm:
    """The data term that :func:`pack` was given."""
    anchor, evidence, information, certainty, pull = measured.split((1, 2, 3, 1, 1), 1)
    if kind == "laplacian":
        return LaplacianData(evidence[:, :1].contiguous())
    data = GradientData(information, evidence.contiguous(), scale=KINDS[kind])
    data.certainty, pull = certainty, pull * _PULL_UNIT
    return data.pulled(pull, anchor.contiguous(), bound=float(pull.max()))


def _with_start(kind: str, truth: Tensor, measured: Tensor, random: Random) -> Tensor:
    start = rough_start(log_uniform(random, 0.7, 1.4))(as_term(kind, measured))
    return torch.cat([truth - truth.mean(), start.log_brightness, measured], 1)[0].half()


def unpack(kind: str, problems: Tensor) -> tuple[DataTerm, Tensor, Tensor]:
    """The data term, the TV start and the true log brightness of ``(B, 10, H, W)`` planes."""
    return as_term(kind, problems[:, 2:]), problems[:, 1:2].contiguous(), problems[:, :1]


def as_measured(kind: str, problem: Tensor) -> Tensor:
    """Planes whose truth has the overall contrast and the position that its events show.

    The threshold is unknown, and a pixel loses a part of every change and reports the rest a
    fraction of a pixel late. The data term tells none of that, so asking for it would add noise.
    """
    if kind == "laplacian":
        return problem
    truth, _, evidence, information, _ = problem[None].float().split((1, 2, 2, 3, 2), 1)

    def seen(image: Tensor) -> Tensor:
        return symmetric_product(information, centred_gradient(image))

    soft = blur(truth, 0.7 * KINDS[kind] ** 0.5)
    columns = [blur(evidence, 0.7), seen(soft), *map(seen, centred_gradient(soft).split(1, 1))]
    table = torch.stack([column[..., 3:-3, 3:-3].flatten() for column in columns])
    gram = table @ table.T + 1e-6 * torch.eye(4)
    fit = torch.linalg.solve(gram[1:, 1:], gram[1:, 0])
    shift = (fit[1:] / fit[0].clamp(min=0.05)).clamp(-KINDS[kind], KINDS[kind])
    gain = ((gram[0, 0] / gram[1, 1]).sqrt() / _IDEAL_GAIN).clamp(0.1, 5)
    size = (truth.shape[2], truth.shape[3])
    places = (pixel_grid(size, truth).movedim(1, -1) + shift + 0.5) / torch.tensor(size[::-1])
    truth = grid_sample(truth, 2 * places - 1, "bicubic", "border", False)
    return torch.cat([(gain * truth[0]).half(), problem[1:]])


def unevenly_balanced(problem: Tensor, random: Random) -> Tensor:
    """Planes of motion along one axis, from a sensor whose balance of ON and OFF is not even.

    It drifts over the sensor and with the light. That adds false slopes wherever events fire, and
    they pile up into false levels.
    """
    truth, _, anchor, evidence, rest = problem[None].float().split((1, 1, 1, 2, 5), 1)
    xx, xy, yy, certainty, _ = rest.mean((0, 2, 3)).tolist()
    if not 0.25 < certainty < 0.5:
        return problem
    generator = torch.Generator().manual_seed(random.getrandbits(31))
    knots = torch.randn(1, 1, 3, 3, generator=generator)
    drift = interpolate(knots, truth.shape[2:], mode="bicubic", align_corners=True)
    drift = drift + random.gauss(0, 1) * blur(truth, 2.0) / (truth.std() + 1e-6)
    activity = blur(evidence.norm(dim=1, keepdim=True), 1.5)
    drift = drift - (drift * activity).sum() / (activity.sum() + 1e-6)
    angle = math.atan2(2 * xy, xx - yy) / 2
    heading = rest[:, :2] * math.cos(angle) + rest[:, 1:3] * math.sin(angle)
    evidence = evidence + log_uniform(random, 0.015, 0.07) * drift * activity * heading
    return _with_start("plain", truth, torch.cat([anchor, evidence, rest], 1), random)


def augment(kind: str, problems: Tensor, random: Random) -> Tensor:
    """The same problems mirrored, transposed and at another contrast, in float32.

    Half become their negatives. A photograph's highlights are compressed, and would teach that
    smooth regions are bright, which real scenes do not bear out.
    """
    *images, x, y, xx, xy, yy, certainty, pull = problems.float().unbind(1)
    flipped = [dim for dim in (2, 3) if random.random() < 0.5]
    transposed = random.random() < 0.5
    if kind != "laplacian":
        sign_x, sign_y = (-1 if dim in flipped else 1 for dim in (3, 2))
        x, y, xy = sign_x * x, sign_y * y, sign_x * sign_y * xy
        if transposed:
            x, y, xx, yy = y, x, yy, xx
    result = torch.stack([*images, x, y, xx, xy, yy, certainty, pull], 1).flip(flipped)
    for row in result:
        row[:5] *= log_uniform(random, 0.8, 1.25) * random.choice((-1, 1))
    return result.mT.contiguous() if transposed else result

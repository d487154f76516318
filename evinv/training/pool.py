"""Training samples: inverse problems with known answers and ready TV starts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from random import Random

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from evinv._tensors import pixel_grid
from evinv.iwe import balanced_thresholds, blur, polarity_counts
from evinv.operators import Laplacian
from evinv.operators.gradient import centred_gradient
from evinv.pipelines.formulation import Formulation
from evinv.pipelines.measurement import measure
from evinv.priors.learned import rough_start
from evinv.priors.learned_laplacian import event_planes
from evinv.simulate import Simulation
from evinv.solvers import DataTerm, GradientData, LaplacianData
from evinv.training.samples import NOMINAL_THRESHOLD, Stage, log_uniform, misjudged

# Problems of one kind can share a batch. Each has its super-resolution factor.
KINDS = {"plain": 1, "fine2": 2, "fine4": 4, "laplacian": 1}
# The share of the slopes that a faultless sensor reports: changes below its threshold are lost.
_IDEAL_GAIN = 0.85


@torch.no_grad()
def draw_problems(
    size: tuple[int, int], random: Random, photographs: Sequence[Tensor] = ()
) -> list[tuple[str, Tensor]]:
    """A few problems about one new picture, since filming it is the costly part.

    Each is a kind and a half-precision ``(7, H, W)``: the truth, the TV start, the evidence (or
    a Laplacian and a blank) and the information.
    """
    kind, bayer = random.choices(
        (("plain", False), ("plain", True), ("fine2", False), ("fine4", False)), (40, 3, 6, 2)
    )[0]
    scale = KINDS[kind]
    stage = Stage.draw((size[0] // scale, size[1] // scale), random, photographs, scale)
    truth = stage.truth(scale)
    windows = _film(stage, random)
    groups = [windows[:1], windows[1:2], windows[2:3], windows]
    if len(windows) > 3:
        groups.append(windows[3:])
    problems = [(kind, truth, _measure(group, stage, scale, bayer, random)) for group in groups]
    if random.random() < 0.2:
        faint = truth * log_uniform(random, 0.25, 1)
        generator = torch.Generator().manual_seed(random.getrandbits(31))
        noise = log_uniform(random, 0.003, 0.06) * torch.randn(truth.shape, generator=generator)
        measured = torch.cat([Laplacian()(faint) + noise, truth.new_zeros(1, 4, *size)], 1)
        problems.append(("laplacian", faint, measured))
    return [(problem[0], _with_start(*problem, random)) for problem in problems]


@torch.no_grad()
def draw_event_planes(
    size: tuple[int, int], random: Random, photographs: Sequence[Tensor] = ()
) -> list[Tensor]:
    """Samples for the Laplacian network, ``(10, H, W)``: the truth, then the network's input.

    They are one window and its mirror images, most of them for its middle.
    """
    stage = Stage.draw(size, random, photographs)
    travel = _travel(stage, random)
    window = stage.film(random.uniform(0, math.tau), travel, random)
    samples = []
    for flipped in ((), (2,), (3,), (2, 3)):
        t_ref = travel * random.choice((0, 0, 0, 0.5, random.uniform(-0.5, 0.5)))
        events = window.events
        x = size[1] - 1 - events.x if 3 in flipped else events.x
        y = size[0] - 1 - events.y if 2 in flipped else events.y
        truth = stage.in_nominal_units(window.log_brightness(t_ref)).flip(flipped)
        samples.append(torch.cat([truth, event_planes(events.replace(x=x, y=y), t_ref)], 1))
    return [sample[0].half() for sample in samples]


def _with_start(kind: str, truth: Tensor, measured: Tensor, random: Random) -> Tensor:
    data = _term(kind, measured, pull=log_uniform(random, 4e-5, 4e-4))
    start = rough_start(log_uniform(random, 0.6, 1.5))(data)
    return torch.cat([truth, start.log_brightness, measured], 1)[0].half()


def as_measured(kind: str, problem: Tensor) -> Tensor:
    """A problem whose truth has the overall contrast and the position that its events show.

    A pixel loses a part of every change, and reports the rest a fraction of a pixel late. The
    data term tells neither how much was lost nor which way is late, so asking would add noise.
    """
    if kind == "laplacian":
        return problem
    truth, _, evidence, information = problem[None].float().split((1, 1, 2, 3), 1)

    def seen(image: Tensor) -> Tensor:
        along_x, along_y = centred_gradient(image).split(1, 1)
        return information[:, :2] * along_x + information[:, 1:] * along_y

    soft = blur(truth, 0.7 * KINDS[kind] ** 0.5)
    columns = [evidence, seen(soft), *map(seen, centred_gradient(soft).split(1, 1))]
    table = torch.stack([column[..., 3:-3, 3:-3].flatten() for column in columns])
    gram = table @ table.T + 1e-6 * torch.eye(4)
    fit = torch.linalg.solve(gram[1:, 1:], gram[1:, 0])
    shift = (fit[1:] / fit[0].clamp(min=0.05)).clamp(-KINDS[kind], KINDS[kind])
    gain = ((gram[0, 0] / gram[1, 1]).sqrt() / _IDEAL_GAIN).clamp(0.3, 1)
    truth = grid_sample(truth, _shifted_grid(truth, shift), "bicubic", "border", False)
    return torch.cat([(gain * truth[0]).half(), problem[1:]])


def unpack(kind: str, problems: Tensor) -> tuple[DataTerm, Tensor, Tensor]:
    """The data term, the TV start and the true log brightness of ``(B, 7, H, W)`` problems."""
    return _term(kind, problems[:, 2:]), problems[:, 1:2].contiguous(), problems[:, :1]


def augment(kind: str, problems: Tensor, random: Random) -> Tensor:
    """The same problems mirrored, transposed and at another contrast, in float32."""
    truth, start, x, y, xx, xy, yy = problems.float().unbind(1)
    flipped = [dim for dim in (2, 3) if random.random() < 0.5]
    transposed = random.random() < 0.5
    if kind != "laplacian":
        sign_x, sign_y = (-1 if dim in flipped else 1 for dim in (3, 2))
        x, y, xy = sign_x * x, sign_y * y, sign_x * sign_y * xy
        if transposed:
            x, y, xx, yy = y, x, yy, xx
    result = torch.stack([truth, start, x, y, xx, xy, yy], 1).flip(flipped)
    result[:, :4] *= log_uniform(random, 0.8, 1.25)
    return result.mT.contiguous() if transposed else result


def temper(kind: str, problems: Tensor, random: Random) -> Tensor:
    """Problems that teach two habits less: the training pictures' exposure, and sharpening.

    Some become their negatives, and where events were measured the truth is softened a little.
    """
    signs = problems.new_tensor([-1 if random.random() < 0.3 else 1 for _ in problems])
    signed = problems[:, :4] * signs.reshape(-1, 1, 1, 1)
    truth = blur(signed[:, :1], 0 if kind == "laplacian" else 0.45)
    return torch.cat([truth, signed[:, 1:], problems[:, 4:]], 1)


def _term(kind: str, measured: Tensor, pull: float = 1e-4) -> DataTerm:
    scale = KINDS[kind]
    if kind == "laplacian":
        return LaplacianData(measured[:, :1].contiguous())
    data = GradientData(measured[:, 2:], measured[:, :2], scale=scale)
    return data.pulled(pull / scale**2)


def _travel(stage: Stage, random: Random) -> float:
    """A window's length in pixels: by its count of events, within limits."""
    travel = stage.travel_for(log_uniform(random, 0.4, 1.8))
    return min(max(travel, random.uniform(2, 4)), random.uniform(6, 14))


def _film(stage: Stage, random: Random) -> list[Simulation]:
    """Windows of the usual lengths, whose directions lie close to one line or all around."""
    heading, fan = random.uniform(0, math.tau), random.choice((0.2, 0.7, 3, 3))
    windows = []
    for _ in range(random.choice((3, 3, 5))):
        travel = _travel(stage, random)
        turn = random.gauss(0, fan) + math.pi * random.randint(0, 1)
        windows.append(stage.film(heading + turn, travel, random))
    return windows


def _measure(
    windows: Sequence[Simulation], stage: Stage, scale: int, bayer: bool, random: Random
) -> Tensor:
    """Evidence and information ``(1, 5, H, W)``: a weighted mean over the windows."""
    several, sensitive = len(windows) > 1, None
    if bayer:
        sensitive = torch.zeros(stage.size)
        sensitive[::2, ::2] = 4
        if random.random() < 0.35:  # Green has two of the four sites.
            sensitive[::2, ::2] = sensitive[1::2, 1::2] = 2
    threshold = _thresholds(stage, windows, random)
    formulation = Formulation(blur=random.uniform(0.45, 0.7))
    drift = log_uniform(random, 0.1, 0.7) * scale
    total, weights = torch.zeros(()), 0.0
    for window in windows:
        events = window.events.batched()
        if sensitive is not None:
            events = events.replace(weight=sensitive[events.y.long(), events.x.long()])
        flow, t_ref = misjudged(window.flow(0.0), random), events.t.new_zeros(1)
        measurement = measure(events, flow, None, t_ref, threshold, formulation, scale, sensitive)
        data = measurement.data_term(formulation)
        assert isinstance(data, GradientData)
        weight = random.uniform(0.3, 1) * float(events.window()[1]) ** 0.5
        planes = torch.cat([data.evidence, data.information], 1)
        total = total + weight * (_misaligned(planes, drift, random) if several else planes)
        weights += weight
    return total / weights


def _thresholds(stage: Stage, windows: Sequence[Simulation], random: Random) -> Tensor:
    """ON and OFF thresholds as balanced over these windows, or as over a long recording."""
    if random.random() < 0.5:
        on, off = torch.tensor([polarity_counts(window.events) for window in windows]).sum(0)
        return balanced_thresholds(on, off, NOMINAL_THRESHOLD)
    ratio = math.sqrt(stage.sensor.threshold_on / stage.sensor.threshold_off)
    ratio *= math.exp(random.gauss(0, 0.025))
    return NOMINAL_THRESHOLD * torch.tensor([ratio, 1 / ratio])


def _misaligned(planes: Tensor, drift: float, random: Random) -> Tensor:
    """A window as it arrives from another time: resampled, and off by about ``drift`` pixels."""
    shift = torch.tensor([random.gauss(0, drift), random.gauss(0, drift)])
    return grid_sample(planes, _shifted_grid(planes, shift), align_corners=False)


def _shifted_grid(like: Tensor, shift: Tensor) -> Tensor:
    size = (like.shape[2], like.shape[3])
    return (
        2 * ((pixel_grid(size, like).movedim(1, -1) + shift + 0.5) / torch.tensor(size[::-1])) - 1
    )

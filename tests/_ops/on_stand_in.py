"""Run by ``test_device.py`` in a process of its own, since the stand-in device cannot be undone."""

import numpy as np
import pytest
import strict_device
import torch
from filming import photographs, save
from image_checks import relative_error

from evinv import (
    Camera,
    CameraFrame,
    Events,
    InputError,
    LaplacianReconstructor,
    Reconstructor,
    SequenceReconstructor,
    kernels,
)
from evinv._ops import trust
from evinv.cli import main
from evinv.evaluation import ssim
from evinv.imaging.rectify import rectify
from evinv.motion import MotionEstimator, dense, parametric
from evinv.priors import Tikhonov, TotalVariation
from evinv.simulate import example
from evinv.solvers import ADMM, ConjugateGradient
from evinv.video import Tracker

DEVICE = strict_device.NAME

pytestmark = pytest.mark.usefixtures("quick_interpreter")


@pytest.fixture(scope="module")
def scene():
    simulation = example("rotation", size=(12, 16), speed=30)
    return simulation.events, simulation.flow() + 15


@pytest.fixture
def deterministic():
    """The stand-in then refuses the backward passes that CUDA cannot repeat."""
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def train_step(model, events, flow, device):
    flow = flow.to(device, copy=True).requires_grad_()
    image = model.to(device)(events.to(device), flow).image
    image.square().sum().backward()
    return image.cpu(), flow.grad.cpu()


@pytest.fixture
def in_float64(monkeypatch):
    """The launches that touch float64 for each event or pixel, and not just for each packet."""
    count, names = strict_device._count, []

    def note(name, tensors):
        if any(v.dtype == torch.float64 and v.numel() > 16 for v in tensors):
            names.append(name)
        count(name, tensors)

    monkeypatch.setattr(strict_device, "_count", note)
    return names


@pytest.mark.parametrize("prior", ["tikhonov", "tv", "cnn"])
def test_plain_torch_repeats_and_equals_the_cpu(scene, prior, deterministic, in_float64):
    model = Reconstructor(TotalVariation(solver=ADMM(12)) if prior == "tv" else prior)
    expected, found = (train_step(model, *scene, device) for device in ("cpu", DEVICE))
    assert max(map(relative_error, found, expected)) < 0.01
    assert in_float64 == ["sub", "copy_"]  # The events' times are made relative, and rounded.


def test_the_tracker_repeats(scene, deterministic):
    def gradient(device):
        flow = scene[1].to(device, copy=True).requires_grad_()
        model, belief = Reconstructor().to(device), None
        for _ in range(2):
            belief = Tracker(model)(model.window(scene[0].to(device), flow), belief).after
        belief.square().sum().backward()
        return flow.grad.cpu()

    found = gradient(DEVICE)
    torch.use_deterministic_algorithms(False)
    assert relative_error(found, gradient("cpu")) < 1e-3


@pytest.mark.parametrize("given", [True, False])
def test_sequences_train_as_on_the_cpu(scene, given, deterministic, monkeypatch):
    monkeypatch.setattr(dense, "_STEPS_PER_LEVEL", 1)
    events, count = scene[0], len(scene[0])
    batch = Events.stack([events, events.select(slice(count // 2)), events.select(slice(0))])
    stages = Reconstructor(TotalVariation(solver=ADMM(4)))
    model = SequenceReconstructor(stages, window_events=count // 2 + 1)

    def results(device):
        weight = torch.ones_like(batch.x, device=device, requires_grad=True)
        flow = scene[1].expand(3, 2, -1, -1, -1).to(device) if given else None
        times = torch.tensor([[0.04, 0.09]] * 3).to(device)
        result = model.to(device)(batch.to(device).replace(weight=weight), times, flow)
        result.image.square().sum().backward()
        return result.image.cpu(), result.flow.cpu(), weight.grad.cpu()

    assert max(map(relative_error, results(DEVICE), results("cpu"))) < 0.02


def test_tf32_does_not_move_ssim():
    image = torch.rand(1, 1, 24, 24) / 50 + 0.9
    pair = (image, image + torch.rand_like(image) / 20)
    with strict_device.watch(tf32=("conv", "matmul")):
        found = ssim(*(value.to(DEVICE) for value in pair)).cpu()
    torch.testing.assert_close(found, ssim(*pair), atol=1e-4, rtol=0)


def test_the_laplacian_network_repeats(scene, deterministic):
    def gradient(device):
        events = scene[0].to(device)
        weight = torch.ones_like(events.x, requires_grad=True)
        model = LaplacianReconstructor("none").to(device)
        model(events.replace(weight=weight)).image.std().backward()
        return weight.grad.cpu()

    assert relative_error(gradient(DEVICE), gradient("cpu")) < 1e-3


def test_rectification_repeats(deterministic):
    image, lens = torch.rand(2, 3, 12, 16), Camera(14, 14, 8, 6, k1=-0.3)

    def gradient(device):
        own = image.to(device, copy=True).requires_grad_()
        return torch.autograd.grad(rectify(own, lens).square().sum(), own)[0].cpu()

    assert relative_error(gradient(DEVICE), gradient("cpu")) < 1e-4


@pytest.mark.parametrize(
    ("prior", "launches_per_step"),
    [
        (lambda steps: TotalVariation(solver=ADMM(steps)), 7),
        (lambda steps: Tikhonov(solver=ConjugateGradient(iterations=steps)), 6),
    ],
)
def test_triton_equals_the_cpu_in_few_launches(scene, prior, launches_per_step, monkeypatch):
    monkeypatch.setattr(trust, "is_trusted", lambda *_: True)
    events, flow = (value.to(DEVICE) for value in scene)
    models = [Reconstructor(prior(steps), validate=False) for steps in (1, 2)]
    expected, counts = train_step(models[1], *scene, "cpu"), []
    with kernels.choose("triton"), torch.autograd.set_multithreading_enabled(False):
        assert max(map(relative_error, train_step(models[1], *scene, DEVICE), expected)) < 1e-3
        for model in models:
            with strict_device.watch() as seen:
                model(events, flow)
            counts.append(seen.launches)
            assert not seen.sites
    assert counts[1] - counts[0] == launches_per_step
    assert counts[0] < 140


def test_motion_and_tracking_in_triton_equal_the_cpu(monkeypatch, in_float64):
    """The interpreter is slow, so each loop takes one turn."""
    ascend = parametric.ascend
    monkeypatch.setattr(parametric, "ascend", lambda *given: ascend(*given[:5], 1, given[6]))
    monkeypatch.setattr(dense, "_levels", lambda _: [(4, 1)])
    monkeypatch.setattr(dense, "_STEPS_PER_LEVEL", 1)
    monkeypatch.setattr(dense, "_SOLVER_STEPS", 1)
    monkeypatch.setattr(trust, "is_trusted", lambda *_: True)
    events = example(size=(14, 15), duration=0.06, speed=40).events
    model = Reconstructor(motion=MotionEstimator(time_varying=True, adaptive=False), validate=False)

    def second_belief(device):
        own, tracker = events.to(device), Tracker(model)
        with strict_device.watch() as estimating:
            window = model.window(own)
        belief = tracker(window).after
        with strict_device.watch() as tracking:
            belief = tracker(window, belief).after
        return belief.cpu(), window.confidence.cpu(), estimating, tracking

    expected, confidence, *_ = second_belief("cpu")
    with kernels.choose("triton"):
        found, _, estimating, tracking = second_belief(DEVICE)
    assert confidence > 0.3
    assert relative_error(found, expected) < 1e-3
    assert (estimating.reads, tracking.reads) == (0, 0)
    assert estimating.launches < 420
    assert tracking.launches < 300
    assert in_float64 == ["sub", "copy_"] * 3  # The events' times, for motion and for each warp.


def test_tf32_does_not_show(scene):
    model, images = Reconstructor("cnn").to(DEVICE), []
    for rounded in ((), ("conv", "matmul")):
        with strict_device.watch(tf32=rounded), torch.no_grad():
            images.append(model(*(value.to(DEVICE) for value in scene)).image.cpu())
    assert 0 < (images[0] - images[1]).abs().max() < 1 / 255


def test_events_on_a_device_are_checked_in_one_read(scene):
    columns = [getattr(scene[0], name).to(DEVICE) for name in "txyp"]
    with pytest.raises(InputError, match="outside a sensor"):
        Events(*columns, (16, 12))
    for validate in (True, False):
        with strict_device.watch() as seen:
            Events(*columns, (12, 16), validate=validate)
        assert seen.reads == validate


def test_the_command_line_makes_video_of_a_dataset_in_few_waits(tmp_path, monkeypatch):
    monkeypatch.setattr("evinv.motion.dense._STEPS_PER_LEVEL", 1)
    (tmp_path / "in").mkdir()
    for seed, size in enumerate([(22, 30), (25, 27)]):
        events = example(size=size, duration=0.15, seed=seed).events
        columns = {name: getattr(events, name).numpy().astype("i2") for name in "xyp"}
        np.savez(tmp_path / f"in/{seed}.npz", t=events.t.numpy(), **columns)
    words = [
        "reconstruct",
        str(tmp_path / "in"),
        "--time-unit",
        "s",
        "--prior",
        "tv",
        "--hdr",
        "-q",
    ]
    with strict_device.watch() as seen:
        assert main([*words, "-o", str(tmp_path / "device"), "--device", DEVICE]) == 0
    assert main([*words, "-o", str(tmp_path / "cpu"), "--device", "cpu"]) == 0
    found, expected = (sorted(tmp_path.glob(f"{name}/*/*.npy")) for name in ("device", "cpu"))
    assert seen.reads <= 2 < len(found)
    for pair in zip(found, expected, strict=True):
        assert relative_error(*(torch.from_numpy(np.load(path)) for path in pair)) < 0.02


def test_recordings_with_frames_share_a_batch(tmp_path):
    (tmp_path / "in").mkdir()
    for seed in range(2):
        simulation = example(size=(22, 30), duration=0.12, seed=seed)
        frames = photographs(simulation, (0.02, 0.06, 0.1), exposure=0.01 * seed)
        save(tmp_path / f"in/{seed}.h5", simulation.events, frames)
    options = "--frames --fast --fps 25 --start 0.03 --end 0.09 --hdr -q -o"
    words = ["reconstruct", str(tmp_path / "in"), *options.split()]
    with strict_device.watch() as seen:
        assert main([*words, f"{tmp_path}/device", "--device", DEVICE]) == 0
    assert main([*words, f"{tmp_path}/cpu", "--device", "cpu"]) == 0
    found, expected = (sorted(tmp_path.glob(f"{name}/*/*.npy")) for name in ("device", "cpu"))
    assert len(found) == 4
    assert not [site for site in seen.sites if "evinv.frames" in site]
    for pair in zip(found, expected, strict=True):
        assert relative_error(*(torch.from_numpy(np.load(path)) for path in pair)) < 0.02


def test_frames_join_the_problem_without_a_wait(scene, deterministic, in_float64):
    pictures = example("rotation", size=(12, 16), speed=30).brightness(torch.tensor([0.02, 0.08]))
    model = Reconstructor(TotalVariation(solver=ADMM(4)), validate=False)

    def gradient(device):
        images = pictures.to(device, copy=True).requires_grad_()
        frames = [CameraFrame(images[0], 0.02, 0.03), CameraFrame(images[1], 0.08)]
        inputs = [value.to(device) for value in scene]
        with torch.no_grad():
            model(*inputs, frames=frames)  # Constants are uploaded once.
        with strict_device.watch() as seen:
            image = model(*inputs, frames=frames).image
        assert not seen.sites
        return torch.autograd.grad(image.square().sum(), images)[0].cpu()

    assert relative_error(gradient(DEVICE), gradient("cpu")) < 0.01
    assert in_float64 == ["sub", "copy_"] * 6  # Event times: for the exposure, sums and warping.

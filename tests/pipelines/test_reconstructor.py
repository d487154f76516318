import pytest
import torch
from image_checks import correlation, fitted_psnr, relative_error
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn.functional import interpolate

from evinv import Events, EvinvWarning, InputError, LaplacianReconstructor, Reconstructor
from evinv.evaluation import ssim
from evinv.imaging.iwe import ImageOfWarpedEvents
from evinv.io import open_recording
from evinv.motion import MotionEstimator
from evinv.operators import Laplacian
from evinv.priors import TotalVariation
from evinv.settings import BAYER_PATTERNS, PRIORS
from evinv.simulate import Sensor, example
from evinv.solvers import ADMM, ConjugateGradient

WEIGHTS = {"none": 1e-4, "tikhonov": 0.02, "tv": 0.005, "beltrami": 0.006, "cnn": 1.0}


@pytest.fixture(scope="module")
def scene():
    return example(sensor=Sensor.realistic())


@pytest.fixture(scope="module")
def tiny():
    """Sub-pixel coordinates and uneven flow keep finite differences away from the grid's kinks."""
    simulation = example("rotation", size=(12, 16), speed=30)
    generator = torch.Generator().manual_seed(1)
    events = simulation.events
    x, y = (
        v * 0.9 + 0.1 + torch.rand(len(v), generator=generator) / 2 for v in (events.x, events.y)
    )
    return events.replace(x=x, y=y), simulation.flow() + 15


@pytest.mark.parametrize("prior", PRIORS)
def test_each_prior_recovers_the_scene(scene, prior, device, dtype):
    result = Reconstructor(prior)(scene.events.to(device, dtype), scene.flow().to(device, dtype))
    assert (result.image.dtype, result.image.device.type) == (dtype, device.type)
    assert (result.image.min(), result.image.max()) == (0, 1)
    least = 0.5 if prior == "none" else 0.85
    assert correlation(result.log_brightness.detach(), scene.log_brightness()) > least


def test_motion_is_estimated_and_the_corrections_help(scene):
    ours, papers = (
        correlation(
            Reconstructor(preset=preset)(scene.events).log_brightness, scene.log_brightness()
        )
        for preset in ("default", "paper")
    )
    assert ours > max(papers, 0.85)


@pytest.mark.parametrize("prior", PRIORS)
def test_a_batch_gives_what_its_samples_give_alone(prior, device):
    scenes = [example("zoom", (16, 20)), example("translation", (16, 20), duration=0.05)]
    packets = [s.events.to(device, torch.float64) for s in scenes]
    flows = [s.flow().to(device) for s in scenes]
    model = Reconstructor(prior)
    alone = [model(events, flow).image for events, flow in zip(packets, flows, strict=True)]
    together = model(Events.stack(packets), torch.cat(flows)).image
    torch.testing.assert_close(together, torch.cat(alone), atol=1e-5, rtol=0)


@pytest.mark.parametrize("layout", ["coo", "csr"])
@pytest.mark.parametrize("prior", ["tikhonov", "tv"])
def test_solvers_run_on_the_sparse_operator(tiny, prior, layout):
    events, flow = tiny[0], tiny[1].double().requires_grad_()
    results = []
    for form in ("stencil", layout):
        image = Reconstructor(prior, layout=form)(events, flow).image
        results.append((image, *torch.autograd.grad(image.square().sum(), flow)))
    torch.testing.assert_close(*results, atol=1e-5, rtol=1e-4)


def differentiable(events, flow, prior, dtype, device="cpu"):
    events = events.to(device, dtype)

    def image(flow, x, y, weight, threshold, prior_weight):
        model = Reconstructor(prior, weight=prior_weight, threshold=threshold)
        return model(events.replace(x=x, y=y, weight=weight), flow).image

    numbers = [events.x.new_tensor(values) for values in ([0.3, 0.25], WEIGHTS[prior])]
    inputs = (flow.to(device, dtype), events.x, events.y, torch.ones_like(events.x), *numbers)
    return image, [value.clone().requires_grad_() for value in inputs]


@pytest.mark.parametrize("prior", PRIORS)
def test_gradients_equal_finite_differences_at_default_settings(tiny, prior, device):
    image, inputs = differentiable(*tiny, prior, torch.float64, device)
    directions = [torch.randn_like(value) * value.detach().abs().mean() for value in inputs]
    probe = torch.randn_like(image(*inputs))

    def loss(steps):  # One random direction through each input keeps the check quick.
        moved = (v.detach() + s * d for v, s, d in zip(inputs, steps, directions, strict=True))
        return (image(*moved) * probe).sum()

    steps = probe.new_zeros(len(inputs), requires_grad=True)
    (slopes,) = torch.autograd.grad(loss(steps), steps)
    assert slopes.abs().min() > 1e-4
    with torch.no_grad():
        nudges = 1e-6 * torch.eye(len(steps)).to(steps)
        differences = torch.stack([loss(nudge) - loss(-nudge) for nudge in nudges])
    torch.testing.assert_close(slopes, differences / 2e-6, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("prior", PRIORS)
def test_float32_gradients_match_the_checked_ones(tiny, prior):
    gradients = []
    for dtype in (torch.float32, torch.float64):
        image, inputs = differentiable(*tiny, prior, dtype)
        gradients.append(torch.autograd.grad(image(*inputs).square().sum(), inputs))
    for single, double in zip(*gradients, strict=True):
        assert relative_error(single, double) < 0.01


@pytest.mark.parametrize("prior", PRIORS)
def test_float32_gradients_on_a_real_packet(shared, prior):
    events = open_recording(shared / "data/scenes/ecd_boxes/recording").read_count(0, 30_000)
    flow = MotionEstimator("global")(events).flow[..., 58:122, 88:152]  # Float64 is slow.
    inside = (events.x >= 88) & (events.x < 152) & (events.y >= 58) & (events.y < 122)
    events = events.replace(x=events.x - 88, y=events.y - 58, size=(64, 64)).select(inside)
    gradients = []
    for dtype in (torch.float32, torch.float64):
        image, (own, *others) = differentiable(events, flow, prior, dtype)
        loss = image(own, *others).square().sum()
        gradients.append(torch.autograd.grad(loss, (own, *others[2:])))
    assert max(map(relative_error, *gradients)) < 0.01


def test_gradients_reach_a_network_upstream_of_the_flow(tiny):
    events, flow = tiny
    network = torch.nn.Conv2d(2, 2, 3, padding=1)
    Reconstructor()(events, flow + network(flow)).image.std().backward()
    assert 0 < network.weight.grad.abs().sum() < torch.inf


@pytest.mark.filterwarnings("ignore::evinv.EvinvWarning")
@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("moving_columns", [0, 8])
def test_gradients_are_finite_where_the_flow_is_zero(tiny, prior, preset, moving_columns):
    flow = (tiny[1] * (torch.arange(16) < moving_columns)).requires_grad_()
    result = Reconstructor(prior, preset=preset)(tiny[0], flow)
    (result.image.square().sum() + result.niwe.sum()).backward()
    assert flow.grad.isfinite().all()


def blank(device):
    t = torch.zeros(2, 50, dtype=torch.float64, device=device)
    x = torch.zeros(2, 50, device=device)
    return Events(t, x, x, x, (16, 16), valid=x == 0), torch.zeros(2, 2, 16, 16, device=device)


@pytest.mark.parametrize("prior", PRIORS)
def test_forward_on_fake_cuda_and_backward_on_meta(prior):
    model = Reconstructor(prior)
    for module in model.modules():  # Every iteration launches the same operators.
        if isinstance(module, ADMM | ConjugateGradient):
            module.iterations = 3
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        image = model(*blank("cuda")).image
    assert (image.device.type, image.shape) == ("cuda", (2, 1, 16, 16))
    events, flow = blank("meta")
    model.to("meta")(events, flow.requires_grad_()).image.sum().backward()
    assert flow.grad.shape == flow.shape


def test_colour_and_super_resolution_on_fake_cuda():
    with FakeTensorMode():
        model = Reconstructor(TotalVariation(solver=ADMM(2)), scale=2, bayer="RGGB")
        assert model(*blank("cuda")).image.shape == (2, 3, 32, 32)


@pytest.mark.parametrize("layout", ["stencil", "coo"])
@pytest.mark.parametrize("prior", ["tikhonov", "tv"])
def test_autocast_does_not_reach_the_solver(tiny, prior, layout, device):
    events, flow = tiny[0].to(device), tiny[1].to(device, torch.bfloat16)
    model = Reconstructor(prior, layout=layout)
    with torch.autocast(device.type, torch.bfloat16):
        result = model(events, flow)
    torch.testing.assert_close(result.image, model(events, flow.float()).image, atol=1e-4, rtol=0)


def test_epoch_times_give_the_same_image(scene):
    events = scene.events.replace(span=None)
    late = events.replace(t=events.t + 1.7e9)
    for flow in (scene.flow(), None):
        images = [Reconstructor()(packet, flow).image for packet in (events, late)]
        torch.testing.assert_close(*images, atol=4e-3, rtol=0)


def test_flow_as_displacement_and_iwe_input(scene):
    model = Reconstructor()
    expected = model(scene.events, scene.flow())
    given = model(scene.events, scene.flow() * 0.1, flow_kind="displacement")
    torch.testing.assert_close(given.image, expected.image, atol=1e-3, rtol=0)
    counts = ImageOfWarpedEvents(sigma=0)(scene.events, scene.flow())
    assert correlation(model.from_iwe(counts, scene.flow() * 0.1).image, expected.image) > 0.9


@pytest.mark.parametrize("prior", PRIORS)
def test_degenerate_packets_warn_and_stay_finite(tiny, prior):
    events, flow = tiny
    for packet, given, message in (
        (events.select(slice(0)), flow, "no events"),
        (events.select(slice(0)), None, "no events"),
        (events.select(events.p > 0), flow, "one polarity"),
        (events, flow * 0, "flow is zero"),
    ):
        with pytest.warns(EvinvWarning, match=message):
            assert Reconstructor(prior)(packet, given).image.isfinite().all()


def test_bad_input_is_named(tiny):
    events, flow = tiny
    for arguments, message in (
        ((flow * torch.nan,), "flow must be finite"),
        ((flow.mT,), r"flow must have shape \(1, 2, 12, 16\)"),
        ((flow, 99.0), "far outside the packet"),
    ):
        with pytest.raises(InputError, match=message):
            Reconstructor()(events, *arguments)
    with pytest.raises(InputError, match="prior must be one of"):
        Reconstructor("l1")


def test_super_resolution_beats_bicubic_by_a_decibel():
    simulation = example(size=(64, 80), duration=0.2, sensor=Sensor.realistic())
    coarse, fine = (
        Reconstructor(scale=scale)(simulation.events, simulation.flow()).log_brightness
        for scale in (1, 2)
    )
    truth = simulation.log_brightness(scale=2)
    bicubic = interpolate(coarse, scale_factor=2, mode="bicubic")
    assert fitted_psnr(fine, truth) > fitted_psnr(bicubic, truth) + 1


@pytest.mark.parametrize("pattern", BAYER_PATTERNS)
def test_colour_channels_land_in_their_places(pattern):
    simulation = example(duration=0.2, sensor=Sensor(bayer=pattern))
    result = Reconstructor(bayer=pattern)(simulation.events, simulation.flow())
    truth = simulation.log_brightness()
    redness = [image[:, 0] - image[:, 2] for image in (result.log_brightness, truth)]
    assert correlation(*redness) > 0.5
    means = result.log_brightness.exp().mean((2, 3))
    assert means.max() / means.min() < 1.001


def test_colour_beats_bicubic_upsampling_of_each_channel():
    simulation = example(size=(64, 80), duration=0.2, sensor=Sensor.realistic("RGGB"))
    events, flow, truth = simulation.events, simulation.flow(), simulation.log_brightness()
    red = events.select((events.x % 2 == 0) & (events.y % 2 == 0))
    red = red.replace(x=red.x / 2, y=red.y / 2, size=(32, 40))
    coarse = Reconstructor()(red, flow[..., ::2, ::2] / 2).log_brightness
    bicubic = interpolate(coarse, (63, 79), mode="bicubic", align_corners=True)
    ours = Reconstructor(bayer="RGGB")(events, flow).log_brightness
    ours, truth = ours[:, :1, :63, :79], truth[:, :1, :63, :79]
    assert fitted_psnr(ours, truth) > fitted_psnr(bicubic, truth) + 0.3


@pytest.mark.parametrize("prior", ["tv", "cnn"])
def test_priors_beat_poisson_on_a_noisy_laplacian(prior):
    truth = example(size=(96, 96), duration=0.001).brightness()
    noisy = Laplacian()(truth) + 0.02 * torch.randn_like(truth)
    with torch.no_grad():
        images = [LaplacianReconstructor(name)(noisy).log_brightness for name in (prior, "none")]
    ours, poisson = (ssim(image + truth.mean(), truth) for image in images)
    assert ours > poisson

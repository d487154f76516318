"""The shipped networks, on simulated scenes that none of them was trained on."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from evinv import Events, InputError, Reconstructor
from evinv.evaluation import ssim
from evinv.imaging.display import tone_map
from evinv.operators import Laplacian
from evinv.operators.gradient import centred_gradient, gradient
from evinv.pipelines import LaplacianReconstructor
from evinv.priors.denoisers import Denoiser, FirstDenoiser, integrated
from evinv.priors.learned import LearnedPrior
from evinv.priors.learned_laplacian import LaplacianNetwork
from evinv.priors.unet import SHIPPED, save_weights
from evinv.simulate import Sensor, dead_leaves, example
from evinv.solvers import ADMM, ConjugateGradient, GradientData
from evinv.training import Adaptation, SimulatedPackets, collate, reconstruction_loss


@pytest.fixture(scope="module")
def batch():
    return collate(list(SimulatedPackets(6, size=(64, 80), seed=99)))


@pytest.fixture(scope="module")
def tiny():
    simulation = example(size=(13, 18), sensor=Sensor.realistic())
    return simulation.events, simulation.flow()


def similarity(log_brightness, truth):
    return float(ssim(tone_map(log_brightness), tone_map(truth)).mean())


def test_the_weights_are_small():
    assert 1e5 < sum(path.stat().st_size for path in SHIPPED.glob("*.pt")) < 5e6


@torch.no_grad()
@pytest.mark.parametrize("layout", ["stencil", "csr"])
def test_it_beats_total_variation(batch, layout):
    tv, cnn = (
        Reconstructor(prior, layout=layout)(batch.events, batch.flow).log_brightness
        for prior in ("tv", "cnn")
    )
    assert similarity(cnn, batch.log_brightness) > similarity(tv, batch.log_brightness) + 0.02


@torch.no_grad()
@pytest.mark.parametrize(("scale", "bayer"), [(2, None), (4, None), (1, "GRBG")])
def test_it_helps_super_resolution_and_colour(scale, bayer):
    """In the mean over pictures, since at this size some are one blank leaf."""
    shares, sensor = [], Sensor.realistic(bayer)
    for seed in range(4):
        simulation = example(size=(40, 48), sensor=sensor, density=max(scale, 2), seed=seed)
        truth = simulation.log_brightness(scale=scale)
        tv, cnn = (
            Reconstructor(prior, scale=scale, bayer=bayer)(simulation.events, simulation.flow())
            for prior in ("tv", "cnn")
        )
        images = (cnn.log_brightness, tv.log_brightness, truth)
        centred = torch.stack([(x - x.mean((2, 3), keepdim=True)).flatten() for x in images])
        left_by_cnn, left_by_tv, _ = 1 - centred.corrcoef()[2].square()
        shares.append(left_by_cnn / left_by_tv)
    assert sum(shares) / len(shares) < 0.85


@torch.no_grad()
def test_the_last_step_brings_the_image_closer_to_its_events(batch):
    data = Reconstructor().data_term(batch.events, batch.flow)
    solution = LearnedPrior()(data, history=True)
    assert (data.cost(solution.log_brightness) < 0.95 * data.cost(solution.iterates[-2])).all()


def test_the_pull_holds_back_a_ramp_and_spares_an_edge():
    ramp = torch.linspace(0, 1, 200).expand(1, 1, 8, 200)
    edge = (ramp > 0.5).float()
    data = along_x(ramp).pulled(3e-4)
    kept = [float(integrated(gradient(ramp), data, k).std() / ramp.std()) for k in (0, 1, 3)]
    assert kept[0] > 1.5 * kept[1] > 2.25 * kept[2]
    assert kept[2] < 0.3
    assert float(integrated(gradient(edge), data).diff().max()) > 0.95


@torch.no_grad()
def test_a_larger_weight_is_smoother(batch):
    events, flow = batch.events.unbind()[0], batch.flow[:1]
    images = [Reconstructor("cnn", weight=w)(events, flow).log_brightness for w in (0, 1, 2, 4, 16)]
    roughness = [float(gradient(image).abs().mean()) for image in images]
    assert roughness == sorted(roughness, reverse=True)
    assert roughness[-1] < 0.8 * roughness[1]


@torch.no_grad()
def test_a_batch_gives_what_its_samples_give_alone(batch):
    model = Reconstructor("cnn")
    together = model(batch.events, batch.flow).log_brightness
    alone = model(batch.events.unbind()[2], batch.flow[2:3]).log_brightness
    torch.testing.assert_close(together[2:3], alone, atol=2e-3, rtol=0)


def along_x(image):
    """What sideways motion tells of an image."""
    seen = torch.tensor([1.0, 0, 0]).view(1, 3, 1, 1).expand(len(image), 3, *image.shape[2:])
    return GradientData(seen, centred_gradient(image) * seen[:, :2])


@torch.no_grad()
@pytest.mark.parametrize("step", [0, 1])
def test_the_denoiser_follows_the_images_gain_and_offset(step):
    denoiser, image = LearnedPrior().denoiser, 4 * dead_leaves((32, 32))[None].log()
    expected = 3 * denoiser(image, along_x(image), step) + 1
    found = denoiser(3 * image + 1, along_x(3 * image), step)
    assert (expected - 3 * image - 1).abs().max() > 0.3
    torch.testing.assert_close(found, expected, atol=0.03, rtol=0)


@pytest.mark.parametrize("step", [0, 1])
def test_a_blank_image_stays_blank(step):
    image = torch.full((1, 1, 8, 8), 0.5)
    assert torch.equal(LearnedPrior().denoiser(image, along_x(image), step), image)


@pytest.mark.parametrize("step", [0, 1])
def test_an_untrained_denoiser_changes_nothing(step):
    image = torch.randn(2, 1, 7, 9)
    assert torch.equal(Denoiser()(image, along_x(image), step), image)


@torch.no_grad()
def test_levels_draw_on_the_whole_image_and_the_certainty():
    denoiser, image = LearnedPrior().denoiser, dead_leaves((32, 1200))[None].log()
    data, doubted = along_x(image), along_x(image)
    data.certainty = torch.full_like(image, 0.45)
    doubted.certainty = data.certainty * (torch.arange(1200) < 900)
    change = denoiser(image, data, 0) - denoiser(image, doubted, 0)
    assert gradient(change[..., :20]).abs().max() > 1e-4


@torch.no_grad()
def test_levels_that_are_measured_are_left_alone():
    image = dead_leaves((48, 48))[None].log()
    free, held = (along_x(image).pulled(weight, image) for weight in (1e-4, 5.0))
    errors = [(LearnedPrior()(data).log_brightness - image).std() for data in (free, held)]
    assert errors[1] < 0.1 * errors[0]


def test_it_follows_the_input_and_reports_its_iterates(tiny, device, dtype):
    events, flow = tiny
    result = Reconstructor("cnn")(events.to(device, dtype), flow.to(device, dtype), history=True)
    assert (result.image.device.type, result.image.dtype) == (device.type, dtype)
    assert result.iterates.shape == (5, 1, 1, 13, 18)
    assert torch.equal(result.iterates[-1], result.log_brightness)


@pytest.mark.parametrize(
    ("dtype", "step", "slack"), [(torch.float64, 1e-6, 1e-4), (torch.float32, 1e-2, 0.05)]
)
@pytest.mark.parametrize("wiggled", ["flow", "weight", "network"])
def test_gradients_agree_with_finite_differences(tiny, wiggled, dtype, step, slack):
    events, flow = tiny[0].to(dtype), tiny[1].to(dtype)
    probe = torch.randn(1, 1, 13, 18, dtype=dtype)
    name = "prior.denoiser.levels.stem.weight"

    def value(amount):
        factor = {key: 1 + amount * (key == wiggled) for key in ("flow", "weight", "network")}
        model = Reconstructor("cnn", weight=factor["weight"]).to(dtype)
        changed = {name: model.get_parameter(name) * factor["network"]}
        result = torch.func.functional_call(model, changed, (events, flow * factor["flow"]))
        return (result.log_brightness - probe).square().sum()

    zero = torch.zeros((), dtype=dtype, requires_grad=True)
    (slope,) = torch.autograd.grad(value(zero), zero)
    with torch.no_grad():
        numeric = (value(zero + step) - value(zero - step)) / (2 * step)
    assert float(slope) != 0
    assert float(slope) == pytest.approx(float(numeric), rel=slack)


def test_checkpointing_keeps_less_and_gives_the_same_gradients(tiny):
    gradients, kept = [], []
    for checkpointing in (False, True):
        model, sizes = Reconstructor(LearnedPrior(checkpointing=checkpointing)), []

        def count(tensor, sizes=sizes):
            sizes.append(tensor.numel())
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
            loss = model(*tiny).log_brightness.square().sum()
        gradients.append(torch.autograd.grad(loss, list(model.parameters())))
        kept.append(sum(sizes))
    torch.testing.assert_close(*gradients)
    assert kept[1] < kept[0] / 4


def test_a_gradient_step_on_the_weights_lowers_the_loss(batch):
    model, events = Reconstructor("cnn"), batch.events.unbind()[0]

    def loss():
        result = model(events, batch.flow[:1])
        return reconstruction_loss(result.log_brightness, batch.log_brightness[:1])

    before = loss()
    before.backward()
    torch.optim.SGD(model.parameters(), lr=1e-4).step()
    assert loss() < before


@torch.no_grad()
def test_autocast_stays_close(tiny):
    model = Reconstructor("cnn")
    with torch.autocast("cpu", torch.bfloat16):
        rough = model(*tiny).log_brightness
    assert rough.dtype == torch.float32
    assert (rough - model(*tiny).log_brightness).abs().mean() < 0.05


def brief_model():
    """Tensors without values are slow, and further iterations only repeat the same calls."""
    prior = LearnedPrior()
    prior.start.solver, prior.solver = ADMM(iterations=2), ConjugateGradient(iterations=1)
    return Reconstructor(prior)


@pytest.mark.parametrize("built_inside", [True, False])
def test_forward_runs_on_fake_cuda(built_inside):
    def build():
        return brief_model(), LaplacianNetwork()

    modules = None if built_inside else build()
    with FakeTensorMode(allow_non_fake_inputs=not built_inside), torch.no_grad():
        model, network = modules or build()
        events = Events(*(torch.empty(2, 50, device="cuda") for _ in "txyp"), (9, 12))
        outputs = model(events, torch.empty(2, 2, 9, 12, device="cuda")).image, network(events)
    assert [(x.device.type, x.shape) for x in outputs] == [("cuda", (2, 1, 9, 12))] * 2


def test_backward_runs_on_meta():
    model = brief_model().to("meta")
    events = Events(*(torch.empty(1, 50, device="meta") for _ in "txyp"), (9, 12))
    flow = torch.empty(1, 2, 9, 12, device="meta", requires_grad=True)
    model(events, flow).image.sum().backward()
    assert all(tensor.grad.is_meta for tensor in (flow, *model.parameters()))


@torch.no_grad()
def test_state_dict_round_trips(tiny, tmp_path):
    trained = Reconstructor(LearnedPrior(torch.nn.Parameter(torch.tensor(2.0))))
    blank = Reconstructor(LearnedPrior(torch.nn.Parameter(torch.tensor(1.0)), weights=None))
    assert not torch.allclose(blank(*tiny).image, trained(*tiny).image)
    torch.save(trained.state_dict(), tmp_path / "model.pt")
    blank.load_state_dict(torch.load(tmp_path / "model.pt", weights_only=True))
    assert torch.equal(blank(*tiny).image, trained(*tiny).image)


@torch.no_grad()
def test_the_first_networks_weights_load_from_every_kind_of_file(tiny, tmp_path):
    first = LearnedPrior(weights=None)
    first.denoiser = FirstDenoiser()
    first.denoiser.network.head.weight.normal_(0, 0.02)
    first.half().float()
    expected = Reconstructor(first)(*tiny).log_brightness
    save_weights(first, tmp_path / "weights.pt")
    Adaptation(torch.ones(2, 13, 18), first).save(tmp_path / "camera.pt")
    model = Reconstructor("cnn")
    shipped, before = Reconstructor("cnn").state_dict(), model(*tiny).log_brightness
    model.load_state_dict(Reconstructor(first).state_dict())
    stored = (
        LearnedPrior(weights=tmp_path / "weights.pt"),
        Adaptation.load(tmp_path / "camera.pt").prior,
    )
    for loaded in (model, *map(Reconstructor, stored)):
        assert torch.equal(loaded(*tiny).log_brightness, expected)
    model.load_state_dict(shipped)
    assert torch.equal(model(*tiny).log_brightness, before)


def test_wrong_weights_are_refused(tmp_path):
    save_weights(LaplacianNetwork(None), tmp_path / "other.pt")
    with pytest.raises(InputError, match="weights of a LearnedPrior"):
        LearnedPrior(weights=tmp_path / "other.pt")
    with pytest.raises(InputError, match=r"no LearnedPrior checkpoint .* evinv\.training"):
        LearnedPrior(weights=tmp_path / "missing.pt")


@torch.no_grad()
@pytest.mark.parametrize("boundary", ["neumann", "periodic", "dirichlet"])
def test_on_a_noisy_laplacian_it_beats_poisson_integration(boundary):
    truth = dead_leaves((96, 96), seed=5)[None]
    noisy = Laplacian(boundary)(truth) + 0.02 * torch.randn_like(truth)
    plain, cnn = (
        LaplacianReconstructor(prior, boundary=boundary)(noisy).log_brightness
        for prior in ("none", "cnn")
    )
    scores = [float(ssim(x - x.mean() + truth.mean(), truth)) for x in (cnn, plain)]
    assert scores[0] > scores[1] + 0.05


@torch.no_grad()
def test_the_laplacian_network_finds_the_laplacian_without_flow(batch):
    predicted, truth = LaplacianNetwork()(batch.events), Laplacian()(batch.log_brightness)
    assert torch.cosine_similarity(predicted.flatten(), truth.flatten(), dim=0) > 0.5
    assert predicted.sum((1, 2, 3)).abs().max() < 1e-2


@torch.no_grad()
def test_the_laplacian_network_ignores_the_clock_and_invents_nothing(tiny):
    network, events = LaplacianNetwork(), tiny[0]
    late = events.replace(t=events.t + 1.7e9, span=events.span + 1.7e9)
    torch.testing.assert_close(network(late), network(events), atol=1e-3, rtol=0)
    assert not network(events.select(slice(0))).any()

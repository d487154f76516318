import io

import pytest
import torch
from filming import moving, photographs
from image_checks import correlation, relative_error

import evinv
from evinv import (
    CameraFrame,
    Events,
    EvinvWarning,
    InputError,
    Reconstructor,
    SequenceReconstructor,
    VideoReconstructor,
)
from evinv.simulate import example
from evinv.video.given_flow import GivenFlow
from evinv.video.transport import way_where_followed
from evinv.video.update import following

TIMES = torch.tensor([[0.05, 0.1, 0.15, 0.2]], dtype=torch.float64)
PLANES = ("image", "log_brightness", "flow", "certainty")


@pytest.fixture(scope="module")
def shaken():
    return example("shake", (32, 40), duration=0.2)


@pytest.fixture(scope="module")
def real(shared):
    """A part of a real sensor, with times, and the flow that evinv finds."""
    whole = evinv.open_recording(shared / "data/scenes/ncaltech_car/recording.bin").read(0, 0.15)
    part = whole.select((whole.x >= 60) & (whole.x < 108) & (whole.y >= 40) & (whole.y < 80))
    events = Events(part.t, part.x - 60, part.y - 40, part.p, (40, 48)).batched()
    times = torch.tensor([[0.04, 0.07, 0.13]])
    return events, times, quick()(events, times).flow


def quick(**options):
    return SequenceReconstructor(Reconstructor("tv"), **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"causal": True},
        {"look_ahead": 0, "window_events": 700},
        {"fast": True, "window_seconds": 0.03, "filter_noise": False},
    ],
    ids=str,
)
def test_each_sample_is_the_video_that_it_would_be_alone(shaken, options):
    other = example("rotation", (32, 40), duration=0.12).events
    samples = [shaken.events, other.select(slice(0)), other.replace(t=other.t + 1e6)]
    samples.append(other.select(slice(1)))
    times = torch.cat([TIMES, TIMES, TIMES.clamp(max=0.1) + 1e6, TIMES])
    model = quick(**options)
    result = model(Events.stack(samples), times)
    assert result.flow.shape == (4, 4, 2, 32, 40)
    assert not result.flow[1].any()
    for row, events in enumerate(samples):
        video = VideoReconstructor(model.reconstructor, **options)
        frames, _ = video(events, times[row], final=True)
        for name in ("image", "log_brightness", "certainty"):
            expected = torch.stack([getattr(frame, name) for frame in frames])
            torch.testing.assert_close(getattr(result, name)[row], expected, atol=5e-3, rtol=0)
    assert relative_error(result.flow[2:3], model(samples[2], times[2:3]).flow) < 0.01


def test_flow_is_in_true_seconds_however_the_events_bunch():
    simulation = example("translation", duration=0.4, speed=50)
    events = simulation.events
    # The same path, taken five times as fast in every other stretch of 60 ms.
    stretch, within = events.t // 0.06, events.t % 0.06

    def clock(stretch, within):
        return stretch // 2 * 0.072 + torch.where(stretch % 2 == 1, 0.06 + within / 5, within)

    times = clock(torch.tensor([[3.0, 4.0, 5.0]]), torch.tensor(0.03).double())
    times = torch.cat([times, torch.tensor([[9.0]])], 1)
    flow = quick(window_seconds=0.072)(events.replace(t=clock(stretch, within)), times).flow
    truth = simulation.flow().mean((0, 2, 3))
    speeds = flow[0].mean((2, 3)) @ truth / truth.square().sum()
    assert speeds.tolist() == pytest.approx([5, 1, 5, 0], rel=0.2, abs=0.05)


def test_given_flow_is_what_is_followed(shaken):
    times = torch.linspace(0.02, 0.2, 10)[None]
    flow, truth = shaken.flow(times[0])[None], shaken.log_brightness(times[0, 5])[0]
    right, wrong = (quick()(shaken.events, times, sign * flow) for sign in (1, -1))
    assert torch.equal(right.flow, flow)
    assert correlation(right.log_brightness[0, 5], truth) > 0.85
    assert correlation(wrong.log_brightness[0, 5], truth) < 0.3


def test_given_flow_is_linear_between_its_times_and_held_beyond():
    fields = torch.tensor([0.0, 10, 99, 30]).view(4, 1, 1, 1).expand(4, 2, 1, 1)
    flow = GivenFlow().extended([1.0, 2.0, 2.0, 3.0], fields)
    for span, expected in {(2.2, 2.4): (16, 20), (1, 3): (12.5, 15), (4, 5): (30, 0)}.items():
        motion = flow.over(*span)
        found = float(motion.flow.mean()), float(motion.acceleration.mean())
        assert found == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("causal", [False, True])
def test_a_saved_state_goes_on_as_one_call_would(shaken, causal, given):
    model, flow = quick(causal=causal, window_events=1500), shaken.flow(TIMES[0])[None]
    whole = model(shaken.events, TIMES, flow if given else None)
    buffer = flow[:, :2].clone() if given else None
    first = model(shaken.window(0, 0.1).events, TIMES[:, :2], buffer)
    if given:
        buffer.zero_()
    file = io.BytesIO()
    torch.save(first, file)
    state = torch.load(io.BytesIO(file.getvalue())).state
    second = model(
        shaken.window(0.1, 1).events, TIMES[:, 2:], flow[:, 2:] if given else None, state
    )
    # Unless causal, the first call's images lacked later events, and the tone curve recalls them.
    for name in PLANES[not causal :]:
        assert relative_error(getattr(second, name), getattr(whole, name)[:, 2:]) < 1e-3


def test_gradients_pass_through_a_state_until_it_is_detached(shaken):
    model, early = quick(causal=True, fast=True), shaken.window(0, 0.1).events
    weight = torch.ones_like(early.x, requires_grad=True)
    first, later = model(early.replace(weight=weight), TIMES[:, :2]), shaken.window(0.1, 1).events
    assert not model(later, TIMES[:, 2:], state=first.detach().state).image.requires_grad
    model(later, TIMES[:, 2:], state=first.state).image.std().backward()
    assert weight.grad[:100].abs().sum() > 0


def test_checkpointing_keeps_the_gradients_and_saves_little(shaken):
    def run(checkpointing):
        model, sizes = SequenceReconstructor(checkpointing=checkpointing), []
        weight = torch.ones_like(shaken.events.x, requires_grad=True)

        def count(tensor):
            sizes.append(tensor.numel())
            return tensor.detach()

        with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
            image = model(shaken.events.replace(weight=weight), TIMES).image
        return torch.autograd.grad(image.std(), [weight, *model.parameters()]), sum(sizes)

    (expected, plain), (found, saved) = run(False), run(True)
    torch.testing.assert_close(found, expected)
    assert saved < plain / 20


@pytest.mark.parametrize("causal", [False, True])
def test_gradients_on_real_events_equal_finite_differences(real, causal):
    events, times, flow = real
    model = SequenceReconstructor(Reconstructor("cnn"), causal=causal).double()
    parameters = dict(model.named_parameters())
    weight = torch.ones_like(events.t)
    start = [weight, torch.tensor([0.3, 0.25]).double(), flow.double(), *parameters.values()]
    ways = [torch.randn_like(value) * value.detach().abs().mean() for value in start]
    probe = torch.randn(1, 3, 1, *events.size).double()

    def loss(steps):
        moved = (v + steps[min(k, 3)] * w for k, (v, w) in enumerate(zip(start, ways, strict=True)))
        weight, model.reconstructor.threshold, flow, *values = moved
        inputs = (events.to(torch.float64).replace(weight=weight), times, flow)
        result = torch.func.functional_call(
            model, dict(zip(parameters, values, strict=True)), inputs
        )
        return (result.image * probe).sum()

    steps = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    (slopes,) = torch.autograd.grad(loss(steps), steps)
    with torch.no_grad():
        expected = torch.stack([(loss(h) - loss(-h)) / 2e-6 for h in torch.eye(4).double() * 1e-6])
    assert expected.abs().min() > 1e-3
    torch.testing.assert_close(slopes, expected, rtol=0.01, atol=0)


@pytest.mark.parametrize("prior", ["none", "tikhonov", "tv", "beltrami", "cnn"])
def test_backward_is_finite_on_real_events_beside_an_empty_sample(real, prior):
    (events,), times = real[0].unbind(), real[1].expand(3, -1)
    batch = Events.stack([events, events.select(slice(0)), events.select(slice(1))])
    weight = torch.ones_like(batch.x, requires_grad=True)
    threshold = torch.nn.Parameter(torch.tensor(0.3))
    model = SequenceReconstructor(Reconstructor(prior, threshold=threshold))
    result = model(batch.replace(weight=weight), times)
    sum(getattr(result, name).square().mean() for name in PLANES).backward()
    for tensor in (weight, *model.parameters()):
        assert 0 < tensor.grad.abs().sum() < torch.inf
    assert not weight.grad[~batch.valid].any()


def test_an_operator_passes_no_gradient_to_a_condition():
    trust = torch.rand(1, 1, 8, 8, requires_grad=True)
    (way_where_followed(torch.ones(1, 2, 8, 8), following(trust)).sum() + trust.sum()).backward()
    assert (trust.grad == 1).all()


def test_weights_are_named_once_and_not_after_the_engine():
    names = [f"reconstructor.{name}" for name in Reconstructor("cnn").state_dict()]
    assert list(SequenceReconstructor().state_dict()) == names


def test_colour_at_twice_the_size(shaken):
    model = SequenceReconstructor(Reconstructor("tikhonov", scale=2, bayer="RGGB"), fast=True)
    result = model(Events.stack([shaken.events] * 2), TIMES[:, :1].expand(2, 1))
    shapes = [tuple(getattr(result, name).shape[2:]) for name in PLANES]
    assert shapes == [(3, 64, 80), (3, 64, 80), (2, 32, 40), (1, 64, 80)]


def test_the_cameras_frames_go_to_their_own_samples():
    scenes, times = [moving(seed=seed) for seed in range(2)], [0.08, 0.23]
    pictures = [photographs(scene) for scene in scenes]
    pairs = zip(*pictures, strict=True)
    frames = [CameraFrame(torch.stack([a.image, b.image]), a.time) for a, b in pairs]
    model = quick(frames=True, fast=True)
    result = model(Events.stack([scene.events for scene in scenes]), [times] * 2, frames=frames)
    video = VideoReconstructor(model.reconstructor, frames=True, fast=True)
    alone, _ = video(scenes[1].events, times, final=True, frames=pictures[1])
    assert relative_error(result.image[1], torch.stack([frame.image for frame in alone])) < 1e-3


def test_bad_input_is_named(shaken):
    model, events, flow = quick(fast=True), shaken.events, shaken.flow(TIMES[0])[None]
    state, pair = model(events, TIMES).state, Events.stack([events] * 2)
    nothing = events.select(slice(0))
    for message, arguments in {
        "must be evinv.Events": ([events], TIMES),
        r"times must have shape \(2, T\)": (pair, TIMES),
        "must be numbers": (pair, [[0.1], [0.1, 0.2]]),
        "at least one time": (events, TIMES[:, :0]),
        "times must be finite": (events, TIMES * torch.nan),
        "sample 1: .*ascending": (pair, torch.cat([TIMES, TIMES.flip(1)])),
        "use float64": (events, TIMES.float() + 1.7e9),
        "sample 0: .*time order": (events.replace(t=events.t.flip(0)), TIMES),
        r"flow must have shape \(1, 4, 2, 32, 40\)": (events, TIMES, flow[0]),
        "flow must be finite": (events, TIMES, flow * torch.nan),
        "earlier result's .state": (events, TIMES, None, (state,)),
        "batch size = 1": (pair, TIMES.expand(2, -1), None, state),
        "given flow = False": (nothing, TIMES + 1, flow, state),
        "before the state's last event": (nothing, TIMES, None, state),
    }.items():
        with pytest.raises(InputError, match=message):
            model(*arguments)
    with pytest.raises(InputError, match="frames=True"):
        model(events, TIMES, frames=[CameraFrame(torch.rand(1, 1, 32, 40), 0.1)])
    with pytest.raises(InputError, match=r"such as evinv\.Reconstructor"):
        SequenceReconstructor("tv")
    with pytest.warns(EvinvWarning, match="look_ahead"):
        quick(causal=True, look_ahead=2)
    with pytest.warns(EvinvWarning, match="same clock"):
        model(events, TIMES + 100)

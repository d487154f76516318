import flow_checks as checks
import pytest
import torch
from motion_checks import scene
from torch import nn

from evinv import Events, InputError, Reconstructor
from evinv.imaging.grid import blur
from evinv.training import EventLoss, SimulatedPackets, collate, event_loss


@pytest.fixture(scope="module")
def batch():
    return collate(list(SimulatedPackets(4, (40, 48), seed=5)))


def assert_the_truth_wins(events, flow):
    true = event_loss(events, flow)
    assert true.shape == (events.batch_size,)
    for name, rival in checks.rivals(flow).items():
        assert (event_loss(events, rival) > true + 0.02).all(), name


def test_true_flow_wins_on_simulated_packets(batch):
    assert_the_truth_wins(batch.events, batch.flow)


@pytest.mark.parametrize("name", ["boxes", "dynamic", "poster", "shapes"])
def test_published_flow_wins_on_real_packets(name, shared):
    assert_the_truth_wins(*checks.rotating_camera(shared / f"data/scenes/ecd_{name}"))


@pytest.mark.parametrize("one_polarity", [False, True])
def test_collapse_earns_nothing(batch, one_polarity):
    events = batch.events.replace(p=batch.events.p.abs()) if one_polarity else batch.events
    loss = EventLoss("displacement", smoothness=0)
    squeezed = torch.stack([loss(events, travel) for travel in checks.collapsing(events)])
    assert squeezed.min() >= 1


def test_free_flow_finds_little_in_noise():
    x, y, p, t = torch.rand(4, 2, 3000)
    events = Events(t, (x * 48).floor(), (y * 40).floor(), p > 0.5, (40, 48))
    travel = checks.descend(events, steps=15)
    assert event_loss(events, travel, flow_kind="displacement").min() > 0.85


def test_descent_from_zero_finds_the_motion(batch):
    errors = checks.error_at_events(batch.events, checks.descend(batch.events, 40), batch.flow)
    assert errors.mean() < 0.8 < 3 < checks.error_at_events(batch.events, 0, batch.flow).mean()


def test_padding_the_clock_and_the_kind_of_flow_change_nothing(batch):
    expected = event_loss(batch.events, batch.flow, batch.log_brightness)
    for row, events in enumerate(batch.events.unbind()):
        late = events.replace(t=events.t + 1.7e9, span=events.span + 1.7e9)
        image = 3 * batch.log_brightness[row, None] + 1
        found = EventLoss("displacement")(late, batch.flow[row] * 0.05, image)
        torch.testing.assert_close(found[0], expected[row], atol=1e-3, rtol=0)


def test_the_true_image_wins(batch):
    truth = batch.log_brightness
    true = event_loss(batch.events, batch.flow, truth)
    for wrong in (-truth, 0 * truth, truth.roll(2, 3).roll(2, 2), blur(truth, 3), truth.roll(1, 0)):
        assert event_loss(batch.events, batch.flow, wrong).mean() > true.mean() + 0.05


def test_a_reconstructor_earns_nothing_by_copying_noise(batch):
    weight = nn.Parameter(torch.tensor(1e-3))
    event_loss(batch.events, batch.flow, Reconstructor("tikhonov", weight=weight)).sum().backward()
    assert weight.grad < 0


def test_gradients_are_right():
    simulation = scene("translation", 3, (10, 12))
    speed = torch.tensor([21.0, 13.0], dtype=torch.float64, requires_grad=True)
    gain = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    flow, image = torch.randn(1, 2, 10, 12).double(), torch.randn(1, 1, 10, 12).double()

    def loss(speed, gain):
        guess = simulation.log_brightness() + gain * image
        return event_loss(simulation.events, speed.view(2, 1, 1) + gain * flow, guess)

    assert torch.autograd.gradcheck(loss, (speed, gain))


@pytest.mark.parametrize("count", [0, 1])
def test_packets_without_motion_give_finite_gradients(batch, count):
    flow, image = (x.clone().requires_grad_() for x in (0 * batch.flow, 0 * batch.log_brightness))
    loss = event_loss(batch.events.select(slice(count)), flow, image)
    loss.sum().backward()
    assert loss.tolist() == pytest.approx([2] * 4)
    assert flow.grad.isfinite().all()
    assert image.grad.isfinite().all()


def test_autocast_and_half_precision_stay_close(batch):
    with torch.autocast("cpu", torch.bfloat16):
        rough = event_loss(batch.events, batch.flow.bfloat16())
    torch.testing.assert_close(rough, event_loss(batch.events, batch.flow), atol=2e-3, rtol=0)


def test_bad_input_is_named(batch):
    events, flow = batch.events, batch.flow
    for arguments, options, message in [
        ((flow, flow), {}, "must be evinv.Events"),
        ((events, flow.mT), {}, "flow"),
        ((events, flow, flow), {}, "image"),
        ((events, flow.to("meta")), {}, "flow is on meta"),
        ((events, flow), {"flow_kind": "speed"}, "flow_kind"),
        ((events, flow), {"smoothness": -1}, "smoothness"),
    ]:
        with pytest.raises(InputError, match=message):
            event_loss(*arguments, **options)

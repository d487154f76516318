import pytest
import torch
from motion_checks import (
    WINDOW,
    endpoint_error,
    log_brightness_error,
    right_layer,
    scene,
    sharpness,
)
from torch._subclasses.fake_tensor import FakeTensorMode

import evinv
from evinv import Events, Reconstructor
from evinv.errors import EvinvWarning, InputError
from evinv.motion import MODELS, MotionSegmenter, estimate_motion, segment_motion
from evinv.pipelines.layers import LayerReconstructor, visibility


def global_flows(events):
    return [estimate_motion(events, model=model).flow for model in MODELS if model != "dense"]


@pytest.mark.parametrize(("motion", "pixels"), [("depth", 5), ("object", 4)])
def test_dense_flow_beats_every_global_model(motion, pixels):
    simulation, model = scene(motion, pixels), Reconstructor("tv")
    flows = [estimate_motion(simulation.events).flow, *global_flows(simulation.events)]
    assert endpoint_error(flows[0], simulation) < 1
    images = (model(simulation.events, flow).log_brightness for flow in flows)
    dense, *others = (log_brightness_error(image, simulation) for image in images)
    assert dense < min(others)


def test_dense_flow_does_not_collapse_a_plain_translation():
    simulation = scene("translation", 20)
    assert endpoint_error(estimate_motion(simulation.events, model="dense").flow, simulation) < 0.3


@pytest.mark.parametrize("name", ["boxes", "dynamic"])
def test_dense_flow_is_sharper_on_a_real_translating_camera(name, shared):
    events = evinv.open_recording(shared / f"data/no_reference/ecd_{name}_translation").read()
    dense, others = estimate_motion(events, model="dense").flow, global_flows(events)
    for share in (0, 0.33, 1):
        assert sharpness(events, dense, share) > max(sharpness(events, f, share) for f in others)


@pytest.mark.parametrize(("motion", "pixels", "layers"), [("object", 4, 2), ("depth", 5, 3)])
def test_nine_events_in_ten_get_the_right_layer(motion, pixels, layers, device):
    simulation = scene(motion, pixels, (90, 120))
    found = MotionSegmenter(layers)(simulation.events.to(device))
    assert right_layer(found.labels[0].cpu(), simulation.labels) > 0.9


def test_a_batch_is_segmented_as_its_packets_are_and_padding_has_no_layer():
    events = scene("object", 4).events
    short = events.select(slice(None, None, 2))
    together, alone = segment_motion(Events.stack([events, short])), segment_motion(short)
    torch.testing.assert_close(
        together.shares[1, :, : len(short)], alone.shares[0], atol=0.01, rtol=0
    )
    assert (together.labels[1, len(short) :] == -1).all()


def test_given_labels_are_kept_and_their_motions_fitted():
    simulation = scene("object", 4)
    found = segment_motion(simulation.events, labels=simulation.labels, model="translation")
    assert torch.equal(found.labels[0], simulation.labels.long())
    for layer, motion in enumerate(found.motions):
        assert (motion.flow - simulation.flow(layer=layer)).norm(dim=1).mean() * WINDOW < 0.3


def test_bad_labels_and_counts_are_named():
    events = scene("object", 4).events
    for labels, message in (
        (torch.zeros(3).long(), "shape"),
        (torch.zeros(len(events)), "whole numbers"),
        (torch.full((len(events),), 2), "2 layers"),
    ):
        with pytest.raises(InputError, match=message):
            segment_motion(events, labels=labels)
    with pytest.raises(InputError, match="layers"):
        MotionSegmenter(0)


def test_the_composite_beats_one_motion_and_its_masks_are_the_scenes():
    simulation, single = scene("object", 4), Reconstructor("tv", motion="global")
    result = LayerReconstructor(2, single)(simulation.events)
    errors = [
        log_brightness_error(r.log_brightness, simulation)
        for r in (result, single(simulation.events))
    ]
    assert errors[0] < 0.8 * errors[1]
    torch.testing.assert_close(result.masks.sum(1), torch.ones_like(result.image))
    truth = simulation.scene.labels(simulation.events.reference_time())
    assert right_layer(result.masks.argmax(1).flatten(), truth.flatten()) > 0.9


def test_layers_are_super_resolved_and_differentiable():
    simulation = scene("object", 4)
    weight = torch.ones_like(simulation.events.x, requires_grad=True)
    model = LayerReconstructor(2, Reconstructor("tikhonov", scale=2))
    result = model(simulation.events.replace(weight=weight), labels=simulation.labels)
    assert result.layers.shape == result.masks.shape == (1, 2, 1, 120, 160)
    result.log_brightness.square().sum().backward()
    assert weight.grad[simulation.labels >= 0].abs().median() > 0


def test_an_empty_packet_gives_flat_layers_and_a_warning():
    with pytest.warns(EvinvWarning, match="no events"):
        result = LayerReconstructor(2)(scene("object", 4).events.select(slice(0)))
    assert result.layers.std() < 1e-6
    assert result.confidence == 0


def test_an_outline_is_filled_and_drawn_in_front():
    density = torch.ones(1, 2, 30, 30)
    density[0, 0] = 0
    density[0, 0, 8:22, 8:22] = 5
    density[0, 0, 10:20, 10:20] = 0
    masks = visibility(density)
    assert masks[0, 0, 15, 15] > 0.99
    assert masks[0, 1, 3, 15] > 0.99


def test_layers_run_on_fake_cuda(few_steps):
    segmenter = MotionSegmenter(1, "translation")
    with FakeTensorMode():
        events = Events(*(torch.empty(2, 50, device="cuda") for _ in "txyp"), (8, 8))
        prior = evinv.priors.Tikhonov(solver=evinv.solvers.ConjugateGradient(iterations=2))
        result = LayerReconstructor(segmenter, Reconstructor(prior))(events)
    assert (result.layers.device.type, result.layers.shape) == ("cuda", (2, 1, 1, 8, 8))


def test_a_real_ball_is_a_small_layer_that_moves_against_the_net(shared):
    recording = evinv.open_recording(shared / "data/no_reference/eed_ball_behind_net.es")
    result = LayerReconstructor(2, Reconstructor("tikhonov"))(recording.read(0.18, 0.21))
    ball = result.masks[0, 1, 0] > 0.5
    assert 0.005 < ball.float().mean() < 0.05
    assert result.flow[0, 0][ball].mean() < -400
    assert result.flow[0, 0][~ball].mean() > 100


def test_a_bright_ball_does_not_drag_the_background_along(shared):
    path = shared / "data/no_reference/jstr_ball.txt"
    events = evinv.open_recording(path, size=(260, 346), time_unit="us").read()
    travel = estimate_motion(events).flow[0, 0] * (events.t[-1] - events.t[0])
    assert -5 < travel[130:].median() < -2

"""What the belief makes of a window whose flow is wrong."""

from dataclasses import replace

import pytest
import torch
from image_checks import correlation

from evinv import Reconstructor
from evinv.imaging.equations import mean_gradient
from evinv.simulate import example
from evinv.video import Tracker
from evinv.video.belief import at_rest, unseen
from evinv.video.occlusion import within_layer


@pytest.fixture(scope="module")
def simulation():
    return example("translation", duration=0.24)


def third_step(simulation, spoil, scale=1):
    """Two windows have their true flow, and the third a spoilt one."""
    model, belief = Reconstructor(scale=scale), None
    for start in (0.0, 0.08, 0.16):
        part = simulation.window(start, start + 0.08)
        flow = spoil(part.flow()) if start == 0.16 else part.flow()
        step = Tracker(model)(model.window(part.events, flow), belief)
        belief = step.after
    return step


@pytest.mark.parametrize("scale", [1, 2])
@pytest.mark.parametrize("factor", [0.7, 1.3])
def test_the_belief_corrects_the_flow(simulation, factor, scale):
    truth = simulation.flow()
    step = third_step(simulation, lambda flow: factor * flow, scale)
    assert (step.window.flow - truth).norm() < 0.92 * (factor * truth - truth).norm()


def test_a_tear_in_a_rigid_scene_loses_trust(simulation):
    def tear(flow):
        flow = flow.clone()
        flow[..., 22:26, 30:34] *= -1
        return flow

    trust = third_step(simulation, tear).trust
    assert trust[..., 22:26, 30:34].mean() < 0.5
    assert trust[..., :12, :].mean() > 0.95


@pytest.mark.parametrize(("confidence", "rests"), [(0.25, 1), (0.9, 0)])
def test_silence_is_seen_only_under_a_trusted_motion(confidence, rests):
    simulation, model = example(size=(96, 128), duration=0.1, speed=100), Reconstructor()
    events = simulation.events
    window = model.window(events.select((events.x < 16) & (events.y < 16)), simulation.flow())
    trust = torch.full_like(window.flow[:, :1], 0.45)
    step = Tracker(model)(replace(window, confidence=torch.tensor([confidence]), trust=trust))
    assert at_rest(unseen(step.after)).item() == rests


def second_step(motion, seconds, trust):
    """With true flow, which is trusted in the first window."""
    simulation, model, belief = example(motion, duration=0.1 + seconds), Reconstructor(), None
    tracker = Tracker(model)
    for start, end, own in ((0.0, 0.1, 1.0), (0.1, 0.1 + seconds, trust)):
        part = simulation.window(start, end)
        window = model.window(part.events, part.flow())
        step = tracker(replace(window, trust=own * torch.ones_like(window.flow[:, :1])), belief)
        belief = step.after
    return tracker, step


@pytest.mark.parametrize(
    "trust", [1.0, 0.0, torch.linspace(0, 1, 64)], ids=["flow", "event sums", "both"]
)
def test_the_way_back_is_the_way_there_with_its_signs_turned(trust):
    """On every plane. A rotation has no shift, which the two would fit to different beliefs."""
    tracker, step = second_step("rotation", 0.08, trust)
    start, end = step.window.events.window()
    known = torch.cat([step.after[:, :5] + step.observed, step.after[:, 5:]], 1)
    # Just before the start, so that the first event is undone as well.
    expected = tracker.transport(step, known, end, start - 1e-9)
    torch.testing.assert_close(tracker.look_back(step, step.after), expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("trust", [1.0, 0.0], ids=["flow", "event sums"])
def test_looking_back_returns_the_image_to_where_it_was(trust):
    tracker, step = second_step("translation", 0.04, trust)
    before, after, returned = (
        mean_gradient(belief[:, :5], 0.3)
        for belief in (step.before, step.after, tracker.look_back(step, step.after))
    )
    assert correlation(after, before) < 0.3
    assert correlation(returned, before) > 0.96


@pytest.mark.parametrize("scale", [1, 2])
def test_a_path_into_another_layer_does_not_count(scale):
    travel = torch.zeros(1, 2, 32 * scale, 96 * scale)
    travel[:, 0, :, 32 * scale :] = 24 * scale
    at_the_end = within_layer(travel, torch.ones(1, 1, 1, 1), scale)[0, 0, 0, ::scale]
    assert at_the_end[36:52].max() < 0.05
    assert at_the_end[:28].min() > 0.99
    assert at_the_end[60:].min() > 0.99


def test_leaving_the_view_is_no_change_of_layer():
    travel = torch.full((1, 2, 30, 45), 20.0)
    assert within_layer(travel, torch.full((1, 1, 1, 1), 0.5), 1).min() > 0.999

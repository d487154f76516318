"""The filter as a recurrent cell, on windows and tensors."""

import pytest
import torch
from image_checks import correlation, relative_error

from evinv import EvinvWarning, Reconstructor
from evinv.imaging.equations import mean_gradient
from evinv.simulate import example
from evinv.video import Tracker


def track(simulation, spans, model=None, spoil=lambda flow: flow, **last):
    """The last of some windows, whose flow may be spoilt, and which takes the options."""
    model, belief = model or Reconstructor(), None
    tracker = Tracker(model)
    for span in spans:
        part, is_last = simulation.window(*span), span == spans[-1]
        window = model.window(part.events, spoil(part.flow()) if is_last else part.flow())
        step = tracker(window, belief, **last if is_last else {})
        belief = step.after
    return tracker, step


def likeness(tracker, belief, simulation, time):
    model = tracker.reconstructor
    image = model.prior(tracker.data_term(belief)).log_brightness
    return correlation(image, simulation.log_brightness(time, model.scale))


@pytest.fixture(scope="module")
def simulation():
    return example("translation", duration=0.3, density=2)


SPANS = [(0.0, 0.06), (0.06, 0.12), (0.12, 0.18)]


@pytest.mark.parametrize("scale", [1, 2])
def test_a_wrong_flow_loses_trust_and_spares_the_image(simulation, scale):
    model = Reconstructor(scale=scale)
    (tracker, right), (_, wrong) = (
        track(simulation, SPANS, model, lambda flow, k=factor: k * flow) for factor in (1, -1)
    )
    assert wrong.follows.mean() < right.follows.mean() / 2
    assert wrong.weight.mean() < right.weight.mean()
    assert likeness(tracker, right.after, simulation, 0.18) > 0.8
    assert likeness(tracker, wrong.after, simulation, 0.18) > 0.6


def test_a_gap_is_crossed_with_the_flow(simulation):
    spans = [*SPANS[:2], (0.2, 0.21)]
    tracker, told = track(simulation, spans, gap=torch.tensor([0.08]))
    _, untold = track(simulation, spans)
    found = [likeness(tracker, step.after, simulation, 0.21) for step in (told, untold)]
    assert found[0] > found[1] + 0.1


def test_looking_back_returns_the_image_to_where_it_was(simulation):
    tracker, step = track(simulation, SPANS)
    before, after, returned = (
        mean_gradient(belief[:, :5], 0.3)
        for belief in (step.before, step.after, tracker.look_back(step, step.after))
    )
    assert correlation(after, before) < 0.3
    assert correlation(returned, before) > 0.8


def test_a_belief_within_a_window_shows_its_own_time(simulation):
    tracker, step = track(simulation, SPANS)
    start, end = step.window.events.window()
    middle = (start + end) / 2
    for belief in (
        tracker.belief_at(step, middle),
        tracker.transport(step, step.before, start, middle),
        tracker.transport(step, step.after, end, middle),
    ):
        early, own, late = (likeness(tracker, belief, simulation, t) for t in (0.12, 0.15, 0.18))
        assert own > max(early, late) + 0.02
    assert relative_error(tracker.belief_at(step, end)[:, :6], step.after[:, :6]) < 1e-4


def test_alignment_cannot_be_turned_off():
    with pytest.warns(EvinvWarning, match="align"):
        Tracker(Reconstructor(), align=False)

"""The filter's equations, one at a time."""

from dataclasses import fields, replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from image_checks import relative_error

from evinv import InputError, Reconstructor, SequenceReconstructor, VideoReconstructor
from evinv._tensors import pixel_grid
from evinv.imaging.equations import mean_gradient, outer
from evinv.simulate import Sensor, example
from evinv.video import FilterConfig, VideoFilter
from evinv.video.camera_flow import fit_camera
from evinv.video.innovations import Innovations
from evinv.video.predict import aged, fused_level


def draw(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@given(st.integers(0, 2**31), st.floats(0.01, 5), st.floats(0.1, 1), st.floats(-0.2, 0.2))
def test_prediction_turns_the_mean_and_only_loses_information(seed, noise, kept, turn):
    first, second, vector = draw(seed, 3, 1, 2, 4, 4)
    matrix = outer(first, first) + outer(second, second) + torch.tensor([0.1, 0, 0.1]).view(3, 1, 1)
    numbers = (torch.full((1, 1, 1, 1), v, dtype=torch.float64) for v in (turn, noise, kept))
    faded = aged(matrix, vector, *numbers)
    before, after = (
        torch.complex(*mean_gradient(torch.cat(pair, 1), 0).unbind(1))
        for pair in ((matrix, vector), faded)
    )
    torch.testing.assert_close(after, before * torch.tensor(1j * turn).exp(), rtol=1e-3, atol=0)
    assert (faded[0][:, ::2].sum(1) < kept * matrix[:, ::2].sum(1)).all()
    assert (faded[0][:, ::2].prod(1) > faded[0][:, 1].square()).all()


@given(st.integers(0, 2**31))
def test_the_level_lies_between_its_two_predictions(seed):
    integrated, moved, follows, robustness = draw(seed, 4, 1, 1, 4, 4)
    gains, seen = (follows.sigmoid(), robustness.abs()), torch.ones_like(moved)
    fused = fused_level(integrated, torch.cat([moved, seen], 1), *gains)
    assert ((fused - integrated) * (moved - fused) >= 0).all()
    assert torch.equal(fused_level(integrated, torch.cat([0 * seen] * 2, 1), *gains), integrated)


def test_the_cameras_flow_reaches_where_nothing_fired():
    x, y = (pixel_grid((20, 30), torch.empty(0)) / 15 - 1).split(1, 1)
    flow = torch.cat([2 + 0.5 * x - y + 0.2 * x * y, x + 0.2 * y * y - 1], 1)
    edges = draw(0, 1, 2, 20, 30).float() * (x.abs() > 0.4)
    # A cell knows only the flow across its edge.
    along = torch.cat([-edges[:, 1:], edges[:, :1]], 1)
    seen = (flow + along) * (x.abs() > 0.4)
    assert relative_error(fit_camera(seen, outer(edges, edges), 1e-6)[0], flow) < 0.01


def test_each_residual_points_to_the_true_flow():
    simulation, model = example("translation", (64, 80), duration=0.06), Reconstructor()
    events, truth = simulation.events.batched(), simulation.flow() * 0.06
    events = events.replace(t=events.t / 0.06, span=torch.tensor([[0.0, 1.0]]).double())
    before, after = (simulation.log_brightness(time) / 0.2 for time in (0.0, 0.06))
    slopes = torch.cat(torch.gradient(before, dim=(3, 2)), 1)
    template = torch.cat([slopes, before, torch.ones_like(before)], 1)
    values = torch.stack([events.p, events.p * (6 * events.t.float() - 3)], 1)
    error = torch.tensor([0.5, -0.4]).view(1, 2, 1, 1)
    guess = truth - error
    warped = model.warp(events, guess, events.window()[1])
    right = model.warp(events, truth, events.window()[1])
    stage = Innovations(FilterConfig())
    shifts = stage(warped, values, template, after, guess)[0]
    shifts = shifts - stage(right, values, template, after, truth)[0]
    found = shifts[0, ..., 3:-3, 3:-3].mean((2, 3))
    finer = found.view(2, 3, 3, 2)[:, :2].flatten(0, 2)  # Whole cells are for larger errors.
    assert (torch.cosine_similarity(finer, error.view(1, 2)) > 0.9).all()


def test_each_number_of_the_config_acts():
    events = example("shake", (32, 40), duration=0.5, sensor=Sensor.realistic()).events
    events = events.select((events.t - 0.2).abs() > 0.03)

    def image(**changes):
        video = VideoReconstructor(filter=VideoFilter(FilterConfig(**changes)))
        return video(events, [0.2], final=True)[0][0].log_brightness

    changes = {field.name: 2 * field.default for field in fields(FilterConfig)}
    assert len(changes) < 30
    changes |= {"significance": 60, "fewest_events": 1500, "most_per_pixel": 0.1, "look_ahead": 1}
    changes |= {"step_change": 0.9}
    changes |= {"shortest_seconds": 0.1, "gap_share": 1, "gap_ratio": 1e6, "longest_gap": 0.1}
    plain = image()
    for name in changes.keys() - {"window_change", "warm_up", "segment_work"}:  # For recordings.
        assert not torch.equal(image(**{name: changes[name]}), plain), name
    with pytest.raises(InputError, match="ridge must be positive"):
        replace(FilterConfig(), ridge=0)


def test_the_filter_is_frozen_until_it_is_asked_to_learn():
    events = example("shake", (32, 40), duration=0.15).events
    model = SequenceReconstructor(Reconstructor("tikhonov"))
    assert not model(events, [[0.1]]).image.requires_grad
    model.filter.requires_grad_()
    model(events, [[0.1]]).image.std().backward()
    assert all(0 < each.grad.abs().sum() < torch.inf for each in model.filter.parameters())


def test_a_state_dict_without_the_filter_keeps_the_shipped_one():
    model = SequenceReconstructor()
    stored = {key: v for key, v in model.state_dict().items() if not key.startswith("filter.")}
    model.load_state_dict(stored)
    torch.testing.assert_close(model.filter.state_dict(), VideoFilter().state_dict())
    with pytest.raises(RuntimeError, match="Missing"):
        model.load_state_dict(dict(list(model.state_dict().items())[:-1]))

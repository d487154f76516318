"""Each option of the sources of motion changes the result, or is refused."""

import pytest
import torch

from evinv import InputError
from evinv.motion import GyroscopeMotion, MotionEstimator, MotionSegmenter, NetworkMotion
from evinv.simulate import example


@pytest.fixture(scope="module")
def events():
    return example("camera", speed=90).events


@pytest.mark.parametrize(
    "option",
    [{"model": "translation"}, {"model": "dense"}, {"time_varying": True}, {"fast": True}],
    ids=str,
)
def test_estimators_options_act(events, option):
    assert not torch.equal(MotionEstimator()(events).flow, MotionEstimator(**option)(events).flow)


def test_segmenters_options_act(events):
    labels = (events.x > 30).long()
    found = MotionSegmenter(3, "translation")(events, 0.01, labels)
    assert torch.equal(found.labels[0], labels)
    assert [(*m.models, float(m.t_ref)) for m in found.motions] == [("translation", 0.01)] * 3
    with pytest.raises(InputError, match="motion model"):
        MotionSegmenter(model="dense")


def test_gyroscopes_options_act(events):
    t = torch.linspace(0, 0.1, 11, dtype=torch.float64)
    source = GyroscopeMotion(t, t[:, None] * torch.tensor([10, 0, 0]), torch.eye(3).roll(1, 0))
    rate = source(events, t_ref=0.02).angular_velocity
    torch.testing.assert_close(rate, torch.tensor([[0, 0.2, 0]]))


def test_padding_without_an_encoder_is_refused():
    with pytest.raises(InputError, match="multiple"):
        NetworkMotion(torch.nn.Identity(), "velocity", multiple=8)

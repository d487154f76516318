"""Each option of a frame's evidence changes it."""

from dataclasses import replace

import pytest
import torch

from evinv.frames import CameraFrame, Response, frame_evidence
from evinv.simulate import example

SIMULATION = example(size=(24, 32))
FRAME = CameraFrame(SIMULATION.brightness(0.03)[0], 0.03, 0.02)


def level(frame=FRAME, **options):
    return frame_evidence(SIMULATION.events, [frame], **options).level


@pytest.mark.parametrize("name", ["on", "off", "offset", "lag", "dark", "blur"])
def test_every_field_of_a_response_acts(name):
    assert torch.equal(level(response=Response()), level())
    assert not torch.equal(level(response=Response(**{name: 0.01})), level())


def test_times_and_exposure_act():
    assert not torch.equal(level(time=0.07), level())
    for change in ({"time": 0.04}, {"exposure": 0.0}):
        assert not torch.equal(level(replace(FRAME, **change)), level())

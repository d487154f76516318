import numpy as np
import pytest
import torch
from motion_checks import WINDOW, endpoint_error, scene
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

import evinv
from evinv import Events, Reconstructor
from evinv.errors import EvinvWarning, InputError
from evinv.evaluation import voxel_grid
from evinv.motion import GyroscopeMotion, NetworkMotion

CLOCK = torch.linspace(0, 0.3, 301, dtype=torch.float64)
MOUNTING = torch.tensor([[0.0, -1, 0], [-1, 0, 0], [0, 0, -1]])


def turning():
    simulation = scene("camera", 5)
    return simulation, torch.tensor(simulation.scene.layers[0].motion.angular_velocity)


def test_a_gyroscope_gives_the_true_flow_through_the_lens(device, dtype):
    simulation, rate = turning()
    events = simulation.events.to(device, dtype)
    epoch = events.replace(t=events.t + 1.7e9, span=events.span + 1.7e9)
    found = GyroscopeMotion(CLOCK + 1.7e9, rate.expand(301, 3)).float()(epoch)
    assert found.flow.dtype == dtype
    assert endpoint_error(found.flow, simulation) < 0.02
    assert found.confidence > 0.9


def test_a_changing_rate_becomes_acceleration():
    simulation, rate = turning()
    found = GyroscopeMotion(CLOCK, 10 * CLOCK[:, None] * rate)(simulation.events, t_ref=0.08)
    torch.testing.assert_close(found.angular_velocity[0], 0.8 * rate)
    assert endpoint_error(found.acceleration / 10, simulation) < 0.02


def test_a_gyroscope_is_not_trusted_when_still_absent_or_shaking():
    simulation, rate = turning()
    shaking = rate * (0.2 + 5 * torch.sin(CLOCK * 150))[:, None]
    for clock, rates in ((CLOCK, 0 * shaking), (CLOCK + 5, rate.expand(301, 3)), (CLOCK, shaking)):
        assert GyroscopeMotion(clock, rates)(simulation.events).confidence < 0.3


def test_a_recordings_axes_are_found_from_its_events(tmp_path):
    simulation, rate = turning()
    events = simulation.events
    rows = torch.stack([events.t, events.x, events.y, events.p > 0], 1)
    np.savetxt(tmp_path / "events.txt", rows, "%.6f %d %d %d")
    np.savetxt(tmp_path / "calib.txt", [list(vars(events.camera).values())])
    with pytest.raises(InputError, match="no gyroscope"):
        GyroscopeMotion.from_recording(evinv.open_recording(tmp_path, size=events.size))
    measured = (MOUNTING.T @ rate).expand(301, 3)
    np.savetxt(tmp_path / "imu.txt", torch.cat([CLOCK[:, None], 0 * measured, measured], 1))
    gyroscope = GyroscopeMotion.from_recording(evinv.open_recording(tmp_path, size=events.size))
    assert endpoint_error(gyroscope(events).flow, simulation) < 0.02


def test_a_gyroscope_in_the_wrong_unit_is_reported():
    simulation, rate = turning()
    with pytest.warns(EvinvWarning, match="does not match"):
        GyroscopeMotion(CLOCK, rate.rad2deg().expand(301, 3)).find_axes(simulation.events)


def test_bad_gyroscope_input_is_named():
    with pytest.raises(InputError, match="order of time"):
        GyroscopeMotion(CLOCK.flip(0), torch.zeros(301, 3))
    with pytest.raises(InputError, match="calibration"):
        GyroscopeMotion(CLOCK, torch.zeros(301, 3))(scene("translation", 2).events)


def test_a_gyroscope_runs_on_fake_cuda():
    with FakeTensorMode():
        columns = (torch.empty(2, 50, device="cuda") for _ in "txyp")
        events = Events(*columns, (8, 8), camera=evinv.Camera(9, 9, 4, 4))
        found = GyroscopeMotion(torch.empty(9), torch.empty(9, 3))(events)
    assert (found.flow.device.type, found.flow.shape) == ("cuda", (2, 2, 8, 8))


class TwoInputNetwork(nn.Module):
    def __init__(self):
        super().__init__()
        self.shift = nn.Parameter(torch.tensor([1.6, 1.2]))

    def forward(self, before, after):
        assert before.shape[2:] == after.shape[2:] == (64, 96)
        flow = self.shift.view(1, 2, 1, 1).expand(len(after), 2, 64, 96)
        return flow[..., ::8, ::8], [0 * flow, flow]


def test_a_network_is_padded_converted_and_trained():
    simulation, network = scene("translation", 2), TwoInputNetwork()
    source = NetworkMotion(network, "displacement", lambda e: (voxel_grid(e),) * 2, multiple=32)
    result = Reconstructor("tikhonov", motion=source)(simulation.events)
    assert endpoint_error(result.flow, simulation) < 1e-4
    result.log_brightness.square().sum().backward()
    assert network.shift.grad.abs().min() > 0
    source.kind = "velocity"
    torch.testing.assert_close(source(simulation.events).flow, result.flow * WINDOW)


def test_a_network_with_the_wrong_output_is_named():
    with pytest.raises(InputError, match="network's flow"):
        NetworkMotion(nn.Identity(), "velocity", voxel_grid)(scene("translation", 2).events)

import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from evinv.errors import InputError
from evinv.evaluation import BTEB, E2VID, ECNN, FireNet, FireNetPlus, PIENet, stretch, voxel_grid
from evinv.evaluation.networks import NETWORKS
from evinv.evaluation.voxels import standardise_voxels
from evinv.events import Events

CHECKPOINTS = {
    E2VID: "layout_checks/e2vid",
    ECNN: "layout_checks/ecnn",
    BTEB: "layout_checks/bteb",
    FireNet: "firenet",
    FireNetPlus: "firenet_plus",
}


@pytest.mark.parametrize("kind", CHECKPOINTS)
def test_three_steps_match_the_public_code(shared, kind):
    network = kind.load(shared / f"weights/{CHECKPOINTS[kind]}.pth")
    check = np.load(shared / f"weights/layout_checks/{CHECKPOINTS[kind].split('/')[-1]}.npz")
    memory = ()
    assert len(check["input"]) == 3
    for voxels, expected in zip(check["input"], check["output"], strict=True):
        output, memory = network(torch.from_numpy(voxels), memory)
        np.testing.assert_allclose(output, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("kind", "other"),
    [(E2VID, BTEB), (ECNN, E2VID), (FireNet, FireNetPlus), (FireNetPlus, FireNet)],
)
def test_another_networks_checkpoint_is_refused(shared, kind, other):
    with pytest.raises(InputError, match="checkpoint"):
        kind.load(shared / f"weights/{CHECKPOINTS[other]}.pth")


def test_e2vid_loads_with_upsampling_decoders(shared, monkeypatch):
    monkeypatch.setitem(CHECKPOINTS, E2VID, "layout_checks/e2vid_upsampled")
    test_three_steps_match_the_public_code(shared, E2VID)


def test_pie_net_is_its_makers_network_or_says_what_to_install(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "pie_net", None)
        with pytest.raises(InputError, match=r"evinv\[pienet\]"):
            PIENet()
    theirs, ours = pytest.importorskip("pie_net").load_model(device="cpu").eval(), PIENet()
    for voxels in torch.randn(2, 1, 5, 24, 32):
        torch.testing.assert_close(ours(voxels), theirs(voxels)["image"])


def test_ecnn_loads_under_either_prefix(shared):
    assert ECNN.load(shared / "weights/layout_checks/bteb.pth").tail.conv.out_channels == 1


@pytest.mark.parametrize("kind", NETWORKS.values())
def test_missing_checkpoint_says_where_to_get_it(tmp_path, kind):
    with pytest.raises(InputError, match="get it from http"):
        kind.load(tmp_path / "model.pth")


@pytest.mark.parametrize(("kind", "millions"), [(E2VID, 10.71), (ECNN, 10.71), (FireNet, 0.04)])
def test_default_widths_are_the_published_ones(kind, millions):
    with torch.device("meta"):
        assert round(sum(p.numel() for p in kind().parameters()) / 1e6, 2) == millions


@pytest.mark.parametrize(
    ("kind", "standardised", "padding", "finish"),
    [
        (E2VID, True, (2, 1, 2, 2), stretch),
        (ECNN, False, (2, 1, 2, 2), lambda x: x),
        (BTEB, False, (2, 1, 2, 2), lambda x: stretch(x.exp())),
        (FireNet, True, (6, 5, 6, 6), lambda x: x),
        (FireNetPlus, False, (0, 0, 0, 0), lambda x: x),
    ],
)
def test_step_wraps_the_network_in_its_processing(kind, standardised, padding, finish, device):
    network = kind(4).eval().to(device)
    torch.nn.init.constant_(
        network.tail.norm.bias if kind is E2VID else network.tail.conv.bias, 0.5
    )
    voxels = torch.randint(-1, 4, (1, 5, 20, 21), device=device).float()
    inner = standardise_voxels(voxels) if standardised else voxels
    raw, _ = network(torch.nn.functional.pad(inner, padding))
    left, _, top, _ = padding
    expected = finish(raw[..., top : top + 20, left : left + 21]).clamp(0, 1)
    torch.testing.assert_close(network.step(voxels)[0], expected)


def random_events(count):
    t = 1e9 + torch.rand(count, dtype=torch.float64).sort().values
    return Events(t, *(torch.randint(n, (count,)) for n in (5, 4, 2)), size=(4, 5))


@given(st.lists(st.integers(0, 40), min_size=1, max_size=3))
def test_voxels_keep_each_pixels_sum_and_ignore_padding(counts):
    packets = [random_events(count) for count in counts]
    for packet, grid in zip(packets, voxel_grid(Events.stack(packets)), strict=True):
        sums = torch.zeros(4, 5).index_put_((packet.y.long(), packet.x.long()), packet.p, True)
        torch.testing.assert_close(grid.sum(0), sums)
        torch.testing.assert_close(grid, voxel_grid(packet)[0])


def test_standardising_leaves_empty_voxels_alone():
    voxels = voxel_grid(Events.stack([random_events(30), random_events(0)]))
    result = standardise_voxels(voxels)
    assert not result[voxels == 0].any()
    assert result[voxels != 0].mean() == pytest.approx(0, abs=1e-6)
    assert result[voxels != 0].std(correction=0) == pytest.approx(1, abs=1e-5)

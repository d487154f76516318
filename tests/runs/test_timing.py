from pathlib import Path

import numpy as np
import pytest
from recordings import evt3_words, raw_bytes, write_text


def stamps():
    return np.loadtxt("out/timestamps.txt", ndmin=1)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--start 0.02 --end 0.08 --fps 50", [0.02, 0.04, 0.06, 0.08]),
        ("--times seconds --end 0.05", [0.03]),
        ("--times microseconds", [0.03, 0.07]),
    ],
)
def test_relative_times_count_from_the_first_event(reconstruct, moving_scene, options, expected):
    sample = moving_scene._replace(t=moving_scene.t + 1_700_000_000_000_000)
    write_text(Path("epoch"), sample)
    Path("seconds").write_text("0.03\n0.07\n")
    Path("microseconds").write_text("30000\n70000\n")
    reconstruct(f"epoch -o out --relative {options}")
    np.testing.assert_allclose(stamps() - sample.t[0] / 1e6, expected, rtol=0, atol=1e-6)
    assert "--relative counts" in reconstruct("epoch -o none --end 0.05", 2)


def test_options_that_cannot_act_are_named(reconstruct):
    assert "--relative has no effect" in reconstruct("scene -o out --relative --fps 5")
    assert "goes with --at-triggers" in reconstruct("scene -o none --trigger-channel 0", 2)
    assert "holds no triggers" in reconstruct("scene -o none --at-triggers rising", 2)


@pytest.mark.parametrize(
    ("options", "chosen", "said"),
    [
        ("rising", [0, 2], "channels 0, 1"),
        ("falling", [1], "wrote 1 frame"),
        ("both --trigger-channel 0", [0, 1], "wrote 2 frames"),
        ("falling --trigger-channel 1", [], "only 1 falling on channel 0, 1 rising on channel 0"),
    ],
)
def test_a_frame_at_each_edge(reconstruct, moving_scene, options, chosen, said):
    rows = np.searchsorted(moving_scene.t, [30_000, 50_000, 70_000])
    words = np.insert(evt3_words(moving_scene).ravel(), 4 * rows + 2, [0xA001, 0xA000, 0xA101])
    Path("raw").write_bytes(raw_bytes(words, ["evt 3.0", "geometry 64x48", "end"]))
    assert said in reconstruct(f"raw -o out --at-triggers {options}", 0 if chosen else 2)
    if chosen:
        assert stamps().tolist() == (moving_scene.t[rows[chosen]] / 1e6).tolist()

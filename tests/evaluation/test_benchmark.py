import runpy
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torch.nn.functional import interpolate

import evinv
from evinv.errors import InputError
from evinv.evaluation import (
    PROTOCOLS,
    Clip,
    FireNet,
    ImageFolder,
    Method,
    Network,
    Output,
    Results,
    run_benchmark,
    voxel_grid,
)
from evinv.evaluation.benchmark import to_reference_geometry
from evinv.evaluation.clips import read_image
from evinv.evaluation.results import FrameScore
from evinv.settings import Settings

CPU = torch.device("cpu")
PLAIN = replace(PROTOCOLS["evreal"], cuts=(), tolerance=None)


class Integrator(nn.Module):
    """Sums all the events that it has been shown, in a state that it hands back."""

    def __init__(self):
        super().__init__()
        self.steps = 0

    def forward(self, voxels, total):
        self.steps += 1
        total = voxels.sum(1, keepdim=True) + (0 if total is None else total)
        return total, total


class StatefulIntegrator(nn.Module):
    def reset_states(self):
        self.total = 0

    def forward(self, voxels):
        self.total = self.total + voxels.sum(1, keepdim=True)
        return {"image": self.total}


class Fixed(Method):
    def __init__(self, make):
        self.make = make

    def run(self, clip, frames, protocol, device):
        return (Output(image) for index in frames if (image := self.make(clip, index)) is not None)


def test_rows_tell_what_each_method_saw(clip):
    methods = {
        "video": Settings("tikhonov"),
        "causal": Settings("tikhonov", mode="causal"),
        "module": evinv.Reconstructor("tikhonov"),
        "network": FireNet(4),
    }
    results = run_benchmark([clip], methods, replace(PROTOCOLS["stretch"], equalised=False))
    rows = results.overall()
    assert [row.saw_future for row in rows.values()] == [True, False, True, False]
    assert rows["network"].warm_up == pytest.approx(0.04, abs=1e-3)
    assert all(row.seconds > 0 and row.frames == 6 for row in rows.values())
    assert rows["video"].metrics["ssim"] > 0.6 > rows["network"].metrics["ssim"]
    assert results.metrics == ["mse", "psnr", "ssim", "detail", "flicker"]
    assert "LPIPS is left out" in results.notes[0]


@pytest.mark.parametrize("protocol", ["paper", "evreal"])
def test_causal_protocols_keep_the_future_from_our_methods(clip, protocol):
    methods = {"tv": Settings("tikhonov"), "module": evinv.Reconstructor("tikhonov")}
    count = 2 + (protocol == "evreal")  # It never scores the last frame.
    results = run_benchmark([replace(clip, times=clip.times[:count])], methods, protocol)
    assert [score.look_ahead for score in results.scores] == [0] * 4


@pytest.mark.parametrize("module", [Integrator, StatefulIntegrator])
@pytest.mark.parametrize("protocol", [PLAIN, PROTOCOLS["stretch"]], ids=["frames", "count"])
def test_networks_get_each_past_event_once(clip, module, protocol):
    method = Network(module())
    for _ in range(2):
        for index, output in zip([2, 4], method.run(clip, [2, 4], protocol, CPU), strict=True):
            past = voxel_grid(clip.recording.read(end=clip.times[index])).sum(1, keepdim=True)
            torch.testing.assert_close(output.image, past, atol=1e-3, rtol=0)


def test_warm_up_is_limited_and_takes_one_step_for_each_frame(clip):
    module = Integrator()
    (output,) = Network(module).run(clip, [5], replace(PLAIN, warm_up=0.0801), CPU)
    assert output.span == pytest.approx((0.1599, 0.24))
    assert module.steps == 3


def test_a_folder_is_matched_by_time_or_by_count(clip, tmp_path):
    for index in range(6):
        deep = (clip.frame(index)[0, 0] * 65535).round().numpy().astype(np.uint16)
        Image.fromarray(deep).save(tmp_path / f"{index + 7}.png")

    def score():
        return run_benchmark([clip], {"tool": ImageFolder(tmp_path)}, PLAIN)

    row = score().overall()["tool"]
    assert (row.metrics["mse"] < 1e-9, row.saw_future, row.seconds) == (True, None, None)
    Image.new("RGB", (64, 48)).save(tmp_path / "0.png")
    assert "7 images for 6 frames" in score().failures[0]
    np.savetxt(tmp_path / "timestamps.txt", list(enumerate([0.0, *clip.times])), "%d %.4f")
    assert score().overall()["tool"].metrics["mse"] < 1e-9
    np.savetxt(tmp_path / "timestamps.txt", np.arange(7) + 10.0)
    assert "no image for the frame at 0.04" in score().failures[0]
    with pytest.raises(InputError, match="no folder"):
        run_benchmark([clip, replace(clip, name="other")], {"tool": ImageFolder(tmp_path)})


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (torch.full((1, 1, 48, 64), torch.nan), "must be finite"),
        (torch.ones(1, 1, 64, 48), "64x48 like the frames"),
        (torch.ones(48, 64), "must have shape"),
        (None, "0 images for 6 frames"),
    ],
)
def test_a_failure_costs_only_that_method_its_overall_row(clip, image, message):
    methods = {
        "good": Fixed(lambda c, i: clip.frame(i).repeat_interleave(2, 2).repeat_interleave(2, 3)),
        "bad": Fixed(lambda c, i: clip.frame(i) if c.name == clip.name else image),
    }
    results = run_benchmark([clip, replace(clip, name="other")], methods, PLAIN)
    (failure,) = results.failures
    assert failure.startswith("bad on other")
    assert message in failure
    assert list(results.overall()) == ["good"]
    assert results.overall()["good"].metrics["flicker"] < 1e-6


def test_frames_outside_the_cut_are_reported(clip):
    results = run_benchmark([replace(clip, name="boxes_6dof")], {"x": Integrator()}, "evreal")
    assert "no frame to score under the evreal protocol" in results.failures[0]


@pytest.mark.parametrize(
    ("protocol", "expected"),
    [("stretch", 8 / 3), ("evreal", 3.5), ("paper", 2), ("paper-ncaltech", 1.5)],
)
def test_protocols_average_in_their_own_way(protocol, expected):
    values = {"class/a": [1, 3, 9], "class/b": [1]} if protocol != "paper-ncaltech" else {}
    values = values or {"class/a": [1], "class/b": [2], "class/c": [9], "other/a": [1]}
    scores = [
        FrameScore("method", name, 0, 0, 0, 0, 0, {"mse": value})
        for name, column in values.items()
        for value in column
    ]
    results = Results(PROTOCOLS[protocol], ["method"], list(values), scores=scores)
    assert results.overall()["method"].metrics["mse"] == pytest.approx(expected)


def test_rectification_agrees_with_the_reference_scorer(shared):
    scene = shared / "data/scenes/ecd_boxes"
    frames = scene / "reference"
    clip = Clip.from_images(
        evinv.open_recording(scene / "recording"),
        [frames / "frame_000000.png"],
        [float(np.loadtxt(frames / "times.txt"))],
        rectified=evinv.Camera(*np.loadtxt(frames / "rectified_camera.txt")),
    )
    image = interpolate(clip.frame(0), scale_factor=2, mode="bilinear")
    scorer = runpy.run_path(str(shared / "tools/score.py"))
    theirs = scorer["to_reference_geometry"](image[0, 0].numpy(), scene, (180, 240))
    np.testing.assert_allclose(
        to_reference_geometry(image, clip, (180, 240))[0, 0], theirs, atol=5e-3
    )


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "P"])
def test_images_are_read_alike_in_every_mode(tmp_path, mode):
    Image.new("L", (3, 2), 51).convert(mode).save(tmp_path / "gray.png")
    torch.testing.assert_close(read_image(tmp_path / "gray.png"), torch.full((1, 1, 2, 3), 0.2))

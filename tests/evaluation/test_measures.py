"""Measures without references, tasks, and intervals."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from skimage import data

import evinv
from evinv.evaluation import (
    PROTOCOLS,
    Checkerboard,
    Clip,
    Method,
    Output,
    Results,
    metric_q,
    run_benchmark,
    stretch,
)
from evinv.evaluation.results import FrameScore
from evinv.evaluation.tasks import idle_flicker
from evinv.imaging.grid import blur


class Frames(Method):
    def __init__(self, make):
        self.make = make

    def run(self, clip, frames, protocol, device):
        return (Output(self.make(index)) for index in frames)


def board(bend=0.0):
    y, x = torch.meshgrid(torch.arange(90.0), torch.arange(120.0), indexing="ij")
    x, y = (x + 0.1 * y - 28) / 10, (y - 20 + bend * (x / 8).sin()) / 10
    squares = (8 * (torch.pi * x).sin() * (torch.pi * y).sin()).tanh() / 2 + 0.5
    return torch.where((x > 0) & (x < 7) & (y > 0) & (y < 5), squares, 1)[None, None]


@pytest.mark.parametrize("photograph", [data.camera, data.coins, data.text])
def test_q_falls_with_blur_and_with_noise_and_ignores_contrast(photograph, device):
    image = torch.from_numpy(photograph())[None, None].to(device) / 255
    blurred = [blur(image, sigma) for sigma in (1, 2, 4)]
    noisy = [image + sigma * torch.randn_like(image) for sigma in (0.02, 0.05, 0.1)]
    for worse in (blurred, noisy):
        assert (metric_q(torch.cat([image, *worse])).diff() < 0).all()
    torch.testing.assert_close(metric_q(image / 3 + 0.2), metric_q(image), atol=1e-3, rtol=0)
    assert metric_q(torch.full_like(image, 0.3)) == 0


def test_idle_flicker_forgives_only_change_that_events_show():
    before, after = board(), board()
    after[..., 5, 7] = 0

    def flicker(x, y):
        event = evinv.Events(torch.zeros(1), *torch.tensor([[x], [y], [1]]), size=(90, 120))
        return idle_flicker(after, before, event)

    assert flicker(7, 5) == 0
    assert flicker(50, 50) == pytest.approx(1 / (90 * 120 - 9))


def test_methods_are_ranked_without_frames(clip):
    def sharp(index):
        return clip.frame(0)

    methods = {
        "sharp": Frames(sharp),
        "blurred": Frames(lambda k: blur(sharp(k), 3)),
        "noisy": Frames(lambda k: sharp(k) + 0.1 * torch.randn(48, 64)),
    }
    rows = run_benchmark([Clip.from_events(clip.recording, 100)], methods).overall()
    clean, blurred, noisy = (row.metrics for row in rows.values())
    assert clean["q"] > max(blurred["q"], noisy["q"])
    assert noisy["idle_flicker"] > 0.05 > clean["idle_flicker"]


def test_the_command_compares_without_frames_and_runs_a_users_task(command, sequence):
    shutil.copy(sequence / "events.txt", "bare.txt")
    Path("own_task.py").write_text(
        "def late(image, name, time):\n    return {'=late': time > 0.15}"
    )
    words = ("--size", "64x48", "--fps", "10", "--task", "own_task:late", "--checkerboard", "6x4")
    status, results, messages = command("bare.txt", *words, "--methods", "tv:fast", "tv:paper")
    assert status == 0
    assert "bare has no frames" in messages
    metrics = results["overall"]["tv:fast"]["metrics"]
    assert (metrics["=late"], metrics["board_found"], "mse" in metrics) == (0.5, 0, False)
    assert Path("report/report.html").read_text("utf-8").count("<small>Q ") == 4
    assert '"\'=late"' in Path("report/frames.csv").read_text("utf-8")


def test_a_board_is_found_and_its_distortion_measured():
    find = Checkerboard(6, 4)
    assert find(board())["board_error"] < 0.15
    # A sine of this amplitude has a root mean square of 0.35 pixels.
    assert find(board(bend=0.5))["board_error"] == pytest.approx(0.35, abs=0.1)
    assert find(torch.rand(1, 1, 90, 120)) == {"board_found": 0}


def test_the_share_of_boards_is_a_mean_under_any_protocol(clip):
    frames = Clip("boards", clip.recording, clip.times, lambda k: board())
    method = Frames(lambda k: board() if k < 2 else torch.ones(1, 1, 90, 120))
    results = run_benchmark([frames], {"it": method}, "paper", tasks={"b": Checkerboard(6, 4)})
    assert results.overall()["it"].metrics["board_found"] == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("figures", "message"),
    [(3, "dict of numbers"), ({"ssim": 1}, "another measure"), ({"x": np.nan}, "x is nan")],
)
def test_a_failing_task_keeps_the_images_scores(clip, figures, message):
    results = run_benchmark([clip], {"it": Frames(clip.frame)}, tasks={"t": lambda *_: figures})
    (failure,) = results.failures
    assert message in failure
    assert results.overall()["it"].metrics["mse"] < 1e-4


@given(st.lists(st.integers(1, 5), min_size=2, max_size=6))
def test_intervals_are_students_over_sequences(lengths):
    values = np.random.default_rng(lengths).random((2, len(lengths)))
    scores = [
        FrameScore(method, str(k), frame, 0, 0, 0, 0, {"mse": row[k]})
        for method, row in zip("ab", values, strict=True)
        for k, length in enumerate(lengths)
        for frame in range(length)
    ]
    results = Results(PROTOCOLS["stretch"], ["a", "b"], [], scores=scores)
    found = results.differences("a")["b"]["mse"]
    assert (found.low, found.high) == pytest.approx(
        stats.ttest_rel(*values[::-1]).confidence_interval()
    )
    weighted = replace(results, protocol=PROTOCOLS["evreal"])
    a, b = (row.metrics["mse"] for row in weighted.overall().values())
    assert weighted.differences("a")["b"]["mse"].mean == pytest.approx(b - a)
    assert results.of(["0"]).differences("a") == {}


@given(st.integers(1, 300), st.floats(0, 45))
def test_stretch_takes_numpys_percentiles(count, percent):
    values = torch.rand(count, dtype=torch.float64)
    low, high = np.percentile(values, [percent, 100 - percent])
    expected = ((values - low) / max(high - low, 1e-12)).clamp(0, 1)
    torch.testing.assert_close(stretch(values.view(1, 1, 1, -1), percent).flatten(), expected)

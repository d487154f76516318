"""Failures, interruptions and several processes lose nothing."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch import nn

import evinv
from evinv.evaluation import ImageFolder, Network, Protocol, run_benchmark

PLAIN = Protocol("plain", between_frames=True)
MODULES = """
import os, torch

class Wide(torch.nn.Conv2d):
    num_bins = 10

    def __init__(self):
        torch.manual_seed(0)
        super().__init__(10, 1, 1)

    def forward(self, voxels):
        open(f"ran{os.environ.get('RANK', '')}", "w").close()
        return super().forward(voxels) + 0.5

class Other(Wide):
    pass

class Broken(Wide):
    num_bins = 3
"""


def layer(bias=0.5):
    torch.manual_seed(0)
    module = nn.Conv2d(5, 1, 1)
    nn.init.constant_(module.bias, bias)
    return module


@pytest.fixture
def scored(clip, tmp_path):
    """Runs with a store, and returns how many images were computed."""

    def run(methods, clips=(clip,), protocol=PLAIN, **options):
        calls = []
        options |= {"store": tmp_path / "parts", "progress": lambda: calls.append(1)}
        run.results = run_benchmark(clips, methods, protocol, **options)
        return len(calls)

    return run


def test_any_error_costs_only_its_own_pair(clip):
    def unreadable():
        raise KeyError("events")

    methods = {"wrong": nn.Conv2d(10, 1, 1), "good": layer()}
    results = run_benchmark({"lost": unreadable, "kept": lambda: clip}, methods, PLAIN)
    assert results.failures[0] == "lost: KeyError: 'events'"
    assert results.failures[1].startswith("wrong on kept: RuntimeError")
    assert results.overall()["good"].frames == 6


def test_an_interrupted_run_continues(clip, scored, tmp_path):
    left = iter(range(8))

    def interrupt():
        if next(left, None) is None:
            raise KeyboardInterrupt

    methods = {"a": layer(), "b": layer(0.3)}
    with pytest.raises(KeyboardInterrupt):
        run_benchmark([clip], methods, PLAIN, store=tmp_path / "parts", progress=interrupt)
    assert scored(methods) == 6
    afresh = run_benchmark([clip], methods, PLAIN)
    assert [s.metrics for s in scored.results.scores] == [s.metrics for s in afresh.scores]
    assert [list(sample.images) for sample in scored.results.samples] == [["a", "b"]] * 4


def test_only_what_changed_runs_again(clip, scored, sequence, tmp_path):
    assert [scored({"a": layer()}), scored({"a": layer()})] == [6, 0]
    (part,) = (tmp_path / "parts").iterdir()
    part.write_bytes(part.read_bytes()[:200])
    assert scored({"a": layer()}) == 6
    assert scored({"new": evinv.Settings(fast=True), "a": layer()}) == 6
    assert scored({"new": evinv.Settings(fast=True)}) == 0
    assert scored({"new": evinv.Settings(fast=True, weight=0.5)}) == 6
    assert scored({"a": layer(0.4)}) == 6
    assert scored({"a": layer()}, protocol=replace(PLAIN, border=1)) == 6
    assert scored({"a": layer()}, tasks={"t": lambda *_: {"one": 1}}) == 6
    inverted = evinv.open_recording(sequence, invert_polarity=True)
    for change in ({"recording": inverted}, {"frame": lambda k: clip.frame(k) / 2}):
        assert scored({"a": layer()}, [replace(clip, **change)]) == 6
    assert scored({"a": layer()}, [clip, replace(clip, name="more")]) == 6


def test_another_tools_images_are_scored_again_when_they_change(scored, sequence, tmp_path):
    folder = shutil.copytree(sequence / "images", tmp_path / "tool")
    assert [scored({"tool": ImageFolder(folder)}) for _ in range(2)] == [6, 0]
    shutil.copy(*sorted(folder.iterdir())[:2])
    assert scored({"tool": ImageFolder(folder)}) == 6


def test_networks_are_rehearsed_before_they_are_timed(clip):
    module, steps, seen = layer(), [], []
    module.register_forward_hook(lambda *_: steps.append(1))
    list(Network(module).run(clip, [0], PLAIN, torch.device("cpu")))
    once = len(steps)
    run_benchmark([clip], {"a": module}, PLAIN, progress=lambda: seen.append(len(steps)))
    assert seen[0] == 3 * once


def test_the_command_adds_to_its_report_and_drops_nothing_unasked(command, sequence):
    Path("own_modules.py").write_text(MODULES)
    first, second = "module=own_modules:Wide", "images=" + str(sequence / "images")
    assert command(sequence, "--methods", first)[0] == 0
    Path("ran").unlink()
    status, both, _ = command(sequence, "--methods", first, second)
    assert (status, len(both["overall"]), Path("ran").exists()) == (0, 2, False)
    for words in ([second], [first, second, "--protocol", "evreal"]):
        status, results, messages = command(sequence, "--methods", *words)
        assert (status, results) == (2, both)
        assert "already holds" in messages
    assert len(command(sequence, "--methods", first, "--overwrite")[1]["overall"]) == 1
    assert Path("ran").exists()
    assert command(sequence, "--methods", second)[0] == 2


def test_ranks_share_the_work_and_outlast_a_failure(command, sequence):
    Path("shared_modules.py").write_text(MODULES)
    words = [str(sequence), "--methods"]
    words += [f"module=shared_modules:{name}" for name in ("Wide", "Other", "Broken")]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    places = {"PYTHONPATH": str(Path(evinv.__file__).parents[1]), "TORCH_HOME": "no cache"}
    run = subprocess.run(
        [*launcher, "-m", "evinv", "benchmark", *words, "-o", "ranks"],
        env=os.environ | places,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert run.stderr.count("evinv: error: not everything was scored") == 1, run.stderr
    assert sorted(path.name for path in Path().glob("ran[0-9]")) == ["ran0", "ran1"]
    together, (status, alone, _) = (
        json.loads(Path("ranks/results.json").read_text()),
        command(*words),
    )
    assert (status, len(alone["frames"]), together["failures"]) == (2, 12, alone["failures"])
    assert [row["metrics"] for row in together["frames"]] == [r["metrics"] for r in alone["frames"]]

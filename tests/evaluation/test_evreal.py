"""EVREAL's protocol, sets and sweeps."""

import shutil
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage.metrics import structural_similarity

import evinv
from evinv.evaluation import PROTOCOLS, Clip, Cut, FireNet, Results, run_benchmark, write_report
from evinv.evaluation.datasets import DATASETS
from evinv.evaluation.results import FrameScore
from evinv.evaluation.steps import NothingToScore, network_steps, scored_frames
from evinv.evaluation.tables import evreal_tables
from evinv.io.source import Frames

EVREAL = PROTOCOLS["evreal"]


def as_published(network, clip, start, end, warm_up):
    """MSE and SSIM by frame: what eval.py and dataset.py of ercanburak/EVREAL do, in NumPy."""
    events, (height, width) = clip.recording.read(), clip.recording.size
    t, p, x, y = events.t.numpy(), events.p.numpy(), events.x.long(), events.y.long()
    ends = np.maximum(np.searchsorted(t, clip.times, "right") - 1, 0)
    rows, columns = -height % 16, -width % 16
    top, left, memory, scores = -(-rows // 2), -(-columns // 2), (), {}
    for frame in range(len(clip.times) - 1):
        own = slice(ends[max(frame - 1, 0)], ends[frame])
        time = t[own][-1] if len(t[own]) else clip.times[frame]
        if not start - warm_up <= time <= end:
            continue
        grid = np.zeros((5, height + rows, width + columns), np.float32)
        if len(t[own]):
            since = (t[own] - t[own][0]).astype(np.float32)
            for k in range(5):
                shares = p[own] * (1 - abs(since / since[-1] * 4 - k)).clip(0)
                np.add.at(grid[k], (y[own] + top, x[own] + left), shares)
            used = grid[grid != 0]
            grid[grid != 0] = (used - used.mean()) / used.std()
        output, memory = network(torch.from_numpy(grid)[None], memory)
        image = output[0, 0, top : top + height, left : left + width].numpy().clip(0, 1)
        if time >= start and abs(time - clip.times[frame]) <= 1e-3:
            truth = clip.frame(frame)[0, 0].numpy()
            options = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
            similarity = structural_similarity(truth, image, data_range=1, **options)
            scores[frame] = ((truth - image) ** 2).mean(), similarity
    return scores


@pytest.mark.parametrize(("first", "last", "warm_up"), [(0, 5, 10), (33, 37, 0.2)])
def test_firenet_scores_as_under_the_published_protocol(shared, first, last, warm_up):
    scene, network = shared / "data/scenes/robot_down", FireNet.load(shared / "weights/firenet.pth")
    clip = Clip.from_folder(evinv.open_recording(scene / "recording.h5"), scene / "reference")
    start, end = clip.times[first] - 0.01, clip.times[last] + 0.01
    protocol = replace(EVREAL, cuts=(Cut("*", start, end),), warm_up=warm_up)
    scores = run_benchmark([clip], {"it": network}, protocol).scores
    theirs = as_published(network, clip, start, end, warm_up)
    assert [score.frame for score in scores] == list(theirs)
    assert len(theirs) >= 4
    ours = [(score.metrics["mse"], score.metrics["ssim"]) for score in scores]
    np.testing.assert_allclose(ours, list(theirs.values()), atol=1e-4, rtol=0)


def test_a_frame_long_after_its_last_event_is_stepped_but_not_scored(clip, tmp_path):
    events = clip.recording.read()
    rows = np.column_stack([events.t, events.x, events.y, events.p > 0])
    np.savetxt(tmp_path / "gap.txt", rows[abs(rows[:, 0] - 0.12) > 0.005], "%.6f %d %d %d")
    clip = replace(clip, recording=evinv.open_recording(tmp_path / "gap.txt"))
    steps = network_steps(clip, scored_frames(clip, EVREAL), EVREAL)
    assert [step.frame for step in steps] == [0, 1, None, 3, 4]


@given(
    st.fixed_dictionaries({"step_events": st.integers(20, 400)})
    | st.fixed_dictionaries({"step_seconds": st.sampled_from([0.002, 0.01, 0.02])})
    | st.fixed_dictionaries({"dropped": st.sampled_from([0.1, 0.3, 0.5])})
)
def test_swept_steps_have_their_size_and_end_at_their_frames(clip, change):
    protocol, recording = replace(EVREAL, tolerance=2e-3, **change), clip.recording
    try:
        frames = scored_frames(clip, protocol)
    except NothingToScore:
        assert "step_events" in change
        return
    steps = network_steps(clip, frames, protocol)
    assert all(a.stop == b.first for a, b in pairwise(steps))
    assert [step.frame for step in steps if step.frame is not None] == frames
    for first, stop, frame in (step for step in steps if step.stop > step.first):
        began, ended = recording.time_at(first), recording.time_at(stop - 1)
        assert stop - first == change.get("step_events", stop - first)
        assert ended - began <= change.get("step_seconds", 1)
        assert frame is None or abs(ended - clip.times[frame]) <= 2e-3
    if "dropped" in change:
        assert len(frames) == int(6 * (1 - change["dropped"])) - 1


def test_sweeps_act_on_each_method_and_give_curves(clip, tmp_path):
    network = FireNet(4)
    torch.nn.init.constant_(network.tail.conv.bias, 0.5)
    methods = {"$\\ours": evinv.Settings(fast=True), "net": network}
    sweeps = {"events": [300, 900], "seconds": [0.02, 0.04, 9], "dropped": [0, 0.5]}
    results = run_benchmark([clip], methods, replace(EVREAL, tolerance=0.02), sweeps=sweeps)
    assert results.failures == []
    assert "At seconds 9: no step of slider_far ends at a frame." in results.notes
    assert len({point.metrics["mse"] for point in results.curves}) == len(results.curves) == 12
    whole = [point.metrics for point in results.curves if point.value == 0]
    assert whole == [row.metrics for row in results.overall().values()]
    assert tmp_path / "curves.png" in write_report(results, tmp_path)
    assert "| 900 | net |" in (tmp_path / "tables.md").read_text("utf-8")


@pytest.mark.parametrize("name", ["a/indoor_flying4_data", "indoor_flying4_data.bag"])
def test_cuts_find_sequences_as_they_are_downloaded(name):
    assert EVREAL.select(name, [9.9, 10, 19.8, 19.9]) == [1, 2]


def test_a_set_is_picked_out_of_a_folder(command, sequence, tmp_path):
    for name in (*DATASETS["HQF"], "other"):
        shutil.copytree(sequence, tmp_path / "data" / name)
    shutil.make_archive(tmp_path / "data/desk", "zip", sequence)
    (tmp_path / "flat.py").write_text("import torch\nmake = lambda: torch.nn.Conv2d(5, 1, 1)")
    words = ("data", "--dataset", "hqf", "--methods", "module=flat:make")
    (tmp_path / "data/boxes").rename("data/hidden")
    status, results, messages = command(*words)
    assert (status, len(results["sequences"])) == (0, 13)
    assert "HQF, which lacks boxes" in messages
    assert "published and this run" not in (tmp_path / "report/report.html").read_text("utf-8")
    (tmp_path / "data/hidden").rename("data/boxes")
    assert list(command(*words)[1]["sequences"]) == list(DATASETS["HQF"])
    assert "| ECNN | 0.0360 | 0.5330 | 0.2520 | Ercan" in (tmp_path / "report/tables.md").read_text(
        "utf-8"
    )


def test_only_like_stands_beside_published_figures():
    names = [*DATASETS["ECD"], "desk"]
    scores = [
        FrameScore(method, name, 0, 0, 1, ahead, 0, {"mse": 0.9 if name == "desk" else 0.5})
        for method, ahead in (("causal", 0), ("video", 0.1))
        for name in names
    ]
    results = Results(EVREAL, ["causal", "video"], names, scores=scores)
    (table,) = evreal_tables(results)
    assert [cell.text for cell in table.rows[0][:4]] == ["E2VID", "0.1790", "0.4500", "0.3220"]
    assert [cell.text for cell in table.rows[-1]] == ["causal", "0.5000", "-", "-", "this run"]
    assert evreal_tables(replace(results, protocol=replace(EVREAL, window_events=9))) == []


def test_a_lone_falling_frame_time_is_mended(clip):
    frames = Frames(np.array([0.04, 0.08, 0.01, 0.16]), clip.recording.frame)
    with pytest.warns(evinv.EvinvWarning, match="between their neighbours"):
        mended = Clip.from_recording(clip.recording.with_frames(frames))
    assert mended.times == mended.recording.frame_times.tolist() == [0.04, 0.08, 0.12, 0.16]

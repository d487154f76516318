"""Each option of a benchmark acts or is named, and loading leaves the process as it was."""

import sys
from dataclasses import replace

import pytest
import torch

from evinv import EvinvWarning, InputError, Reconstructor, Settings
from evinv.cli import main
from evinv.evaluation import LPIPS, FireNet, Network, Protocol, run_benchmark, stretch
from evinv.evaluation.named import imported

PLAIN = Protocol("plain")


@pytest.mark.parametrize(
    "change",
    [
        {"causal": True},
        {"window_events": 2000},
        {"window_seconds": 0.05},
        {"warm_up": 0.01},
        {"between_frames": True},
        {"eight_bit": True},
        {"registered": True},
        {"border": 3},
        {"stretched": True},
        {"equalised": True},
        {"statistic": "median"},
        {"skip": 1},
        {"tolerance": 1e-3},
    ],
    ids=str,
)
def test_fields_of_a_protocol_act(clip, change):
    for_networks = change.keys() & {"warm_up", "between_frames"}
    method = torch.nn.Conv2d(5, 1, 1) if for_networks else Settings(mode="independent", fast=True)
    if for_networks:
        torch.nn.init.constant_(method.weight, 0.1)
        torch.nn.init.constant_(method.bias, 0.5)
    before, after = (
        run_benchmark([clip], {"it": method}, protocol).overall()["it"].metrics
        for protocol in (PLAIN, replace(PLAIN, **change))
    )
    assert before != after


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: Protocol("", statistic="mode"), "statistic"),
        (lambda: Protocol("", window_events=9, window_seconds=1), "window_events or window_sec"),
        (lambda: Protocol("", border=-1), "border"),
        (lambda: Network(Reconstructor("tv"), bins=3), "bins"),
        (lambda: stretch(torch.rand(1, 1, 4, 4), 60), "percent"),
    ],
)
def test_option_that_cannot_act_is_refused(make, name):
    with pytest.raises(InputError, match=name):
        make()


@pytest.mark.parametrize(
    ("words", "name"),
    [
        ("--methods tv:video cross-fade --events 900", "--events"),
        ("--methods tv cross-fade --exposure 0.01", "--exposure"),
        ("--methods tv:video:causal", ":video and :causal"),
        ("--methods tv --skip 2", "--skip"),
    ],
)
def test_command_refuses_what_no_method_takes(sequence, tmp_path, capsys, words, name):
    assert main(["benchmark", str(sequence), "-o", str(tmp_path), *words.split()]) == 2
    assert name in capsys.readouterr().err


def test_video_stays_video_under_a_causal_protocol_and_is_named(clip):
    methods = {mode: Settings(mode=mode, fast=True) for mode in ("video", "causal")}
    with pytest.warns(EvinvWarning, match="mode video sees future events"):
        results = run_benchmark([clip], methods, "evreal")
    assert [row.saw_future for row in results.overall().values()] == [True, False]
    assert "Outside the protocol, with future events: video." in results.notes


def test_loading_networks_leaves_the_random_numbers_alone(shared):
    before = torch.get_rng_state()
    FireNet.load(shared / "weights/firenet.pth")
    with pytest.warns(EvinvWarning, match="download is not used"):
        LPIPS(shared / "weights/alexnet_features.pth", download=True)
    assert torch.equal(torch.get_rng_state(), before)


def test_loading_a_users_module_keeps_the_order_of_imports(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    before = list(sys.path)
    imported("torch.nn:Identity")
    assert sys.path == before

"""The measuring tools of the scripts in benchmarks/. The scripts' own runs take minutes."""

import importlib
from pathlib import Path

import numpy as np
import pytest
import torch

import evinv
from evinv.priors import Tikhonov, TotalVariation
from evinv.simulate import example
from evinv.solvers import ADMM, ConjugateGradient

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return importlib.import_module


def test_launches_and_synchronisations_are_counted(script):
    values = torch.arange(6.0)

    def work():
        doubled = (values * 2).view(2, 3)
        return bool(doubled.sum() > 0), doubled.tolist()

    assert script("_meters").launches_and_synchronisations(work) == (3, 2)


def test_peak_memory_covers_torch_and_numpy(script):
    def work():
        for _ in range(3):
            torch.ones(1_000_000).sum(), np.ones(250_000).sum()

    peak = script("_meters").peak_bytes(work, torch.device("cpu"))
    assert peak == pytest.approx(6e6, rel=0.05)


def test_what_backward_keeps_is_counted_once(script):
    values = torch.ones(1000, requires_grad=True)
    assert script("_meters").kept_bytes(lambda: (values * values).exp()) == 2 * values.nbytes


@pytest.mark.parametrize(
    ("method", "prior", "tolerance"),
    [
        ("tikhonov", Tikhonov(0.04, ConjugateGradient(1e-6)), 1e-3),
        ("tv_on_our_objective", TotalVariation(0.01, ADMM(300)), 1e-2),
    ],
)
def test_pylops_is_given_our_objective(script, method, prior, tolerance):
    pytest.importorskip("pylops")
    simulation = example("rotation", size=(14, 18))
    events, flow = simulation.events, simulation.flow()
    data = evinv.Reconstructor().data_term(events, flow)
    theirs = getattr(script("_pylops").PylopsProblem(events, flow), method)(prior.weight)
    costs = [float(data.cost(x) + prior.penalty(x)) for x in (theirs, prior(data).log_brightness)]
    assert costs[0] == pytest.approx(costs[1], rel=tolerance)


def test_a_study_writes_its_page(script, tmp_path):
    script("study_ablation").main(["-o", str(tmp_path)])
    rows = [
        line.split(" | ")
        for line in (tmp_path / "study_ablation.md").read_text("utf-8").splitlines()
    ]
    scores = [
        row[1:] for row in rows if row[0] in ("| evinv's defaults", "| + evinv's units and weight")
    ]
    first, last = ([cell.strip("*| ") for cell in row] for row in scores)
    assert first == last
    assert (tmp_path / "study_ablation.png").stat().st_size > 1000

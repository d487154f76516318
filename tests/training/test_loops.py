import multiprocessing
from dataclasses import replace
from datetime import timedelta
from random import Random

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from torch import distributed, nn
from torch.utils.data import DataLoader

from evinv import InputError, Reconstructor, open_recording
from evinv.operators.gradient import centred_gradient
from evinv.priors.learned import LearnedPrior
from evinv.priors.learned_laplacian import LaplacianNetwork
from evinv.runs.group import join_group
from evinv.simulate import example
from evinv.training import RecordingPackets, SimulatedPackets, adapt, collate, reconstruction_loss
from evinv.training.__main__ import main
from evinv.training._recipes.loop import Trainer
from evinv.training._recipes.muon import orthogonalise
from evinv.training._recipes.problems import augment, unpack

SIZE = (16, 20)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A recording in the Event Camera Dataset's layout, whose last frame follows its events."""
    folder, events = tmp_path_factory.mktemp("recording"), example(size=SIZE).events
    table = torch.stack([events.t, events.x, events.y, events.p > 0], 1)[:500]
    np.savetxt(folder / "events.txt", table, fmt="%.9f %d %d %d")
    (folder / "images").mkdir()
    times = [float(table[10, 0]), float(table[250, 0]), 9.0]
    for index in range(3):
        Image.new("L", SIZE[::-1], 51 * index).save(folder / f"images/{index}.png")
    lines = [f"{time:.9f} images/{index}.png\n" for index, time in enumerate(times)]
    (folder / "images.txt").write_text("".join(lines))
    return folder


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
@pytest.mark.parametrize("source", ["simulated", "recording"])
def test_workers_give_the_batches_of_the_main_process(source, folder):
    data = SimulatedPackets(4, SIZE) if source == "simulated" else RecordingPackets(folder, 120)
    here, there = (list(DataLoader(data, 2, collate_fn=collate, num_workers=n)) for n in (0, 2))
    assert len(here) == 2
    assert not torch.equal(here[0].events.x[:, :20], here[1].events.x[:, :20])
    for ours, theirs in zip(here, there, strict=True):
        assert torch.equal(ours.events.t, theirs.events.t)
        assert torch.equal(ours.events.signed_weight, theirs.events.signed_weight)


def test_simulated_packets_agree_with_their_truth():
    batch = collate(list(SimulatedPackets(3, (32, 40)))).to("cpu")
    data = Reconstructor().data_term(batch.events, batch.flow, batch.t_ref)
    along_x, along_y = centred_gradient(batch.log_brightness).split(1, 1)
    expected = data.information[:, :2] * along_x + data.information[:, 1:] * along_y
    assert (torch.cosine_similarity(expected.flatten(1), data.evidence.flatten(1)) > 0.7).all()


def test_windows_of_a_recording(folder):
    assert [len(packet.events) for packet in RecordingPackets(folder, 200, stride=100)] == [200] * 4
    assert [len(packet.events) for packet in RecordingPackets(folder, 900)] == [500]
    batch = collate(list(RecordingPackets(folder, 100, at_frames=True)))
    assert batch.frame.shape == (2, 1, *SIZE)
    assert batch.frame[:, 0, 0, 0].tolist() == pytest.approx([0, 0.2])
    assert (batch.events.t < batch.t_ref[:, None]).sum(1).tolist() == pytest.approx([10, 50], abs=1)


def test_bad_datasets_are_named(folder):
    packet = SimulatedPackets(1, SIZE)[0]
    with pytest.raises(InputError, match="1 of 2 packets have a flow"):
        collate([packet, replace(packet, flow=None)])
    with pytest.raises(InputError, match="stride"):
        RecordingPackets(folder, stride=0)
    with pytest.raises(InputError, match="travel"):
        SimulatedPackets(1, travel=(3, 2))


class FlowThenImage(nn.Module):
    def __init__(self):
        super().__init__()
        self.correction = nn.Conv2d(2, 2, 3, padding=1)
        self.reconstructor = Reconstructor("cnn", weight=nn.Parameter(torch.tensor(1.0)))

    def forward(self, events, flow):
        return self.reconstructor(events, flow + 0.1 * self.correction(flow)).log_brightness


def gradients(indices, wrap=lambda module: module):
    torch.manual_seed(0)
    model, data = FlowThenImage().double(), SimulatedPackets(4, SIZE)
    batch, wrapped = collate([data[index] for index in indices]), wrap(model)
    for _ in range(2):  # A parameter that is left out only fails DDP in the second pass.
        model.zero_grad()
        image = wrapped(batch.events, batch.flow.double())
        reconstruction_loss(image, batch.log_brightness.double()).backward()
    return {name: parameter.grad for name, parameter in model.named_parameters()}


def on_two_ranks(work, folder, monkeypatch):
    def start(rank):
        distributed.init_process_group(
            "gloo", f"file://{folder}/store", timedelta(seconds=120), world_size=2, rank=rank
        )
        work(rank, folder)

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    ranks = [multiprocessing.get_context("fork").Process(target=start, args=(k,)) for k in (0, 1)]
    for process in ranks:
        process.start()
    for process in ranks:
        process.join(180)
        process.kill()
    assert [process.exitcode for process in ranks] == [0, 0]


def rank_main(rank, folder):
    found = gradients([rank, rank + 2], nn.parallel.DistributedDataParallel)
    torch.save(found, folder / f"{rank}.pt")
    distributed.destroy_process_group()


@pytest.mark.skipif(not distributed.is_available(), reason="torch was built without it")
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
def test_two_processes_give_the_single_process_gradients(tmp_path, monkeypatch):
    expected = gradients(range(4))
    on_two_ranks(rank_main, tmp_path, monkeypatch)
    assert all(value.abs().max() > 0 for value in expected.values())
    for rank in range(2):
        found = torch.load(tmp_path / f"{rank}.pt", weights_only=True)
        torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-8)


def command_on_rank(rank, folder):
    run = Trainer.run

    def run_and_keep(trainer, steps):
        run(trainer, steps)
        torch.save(trainer.model.state_dict(), folder / f"{rank}.pt")

    Trainer.run = run_and_keep
    main([*BRIEF_RUN, str(folder / "shared")])


BRIEF_RUN = ["laplacian", "--steps=2", "--scenes=1", "--size", "16", "16", "--device=cpu", "-o"]


@pytest.mark.skipif(not distributed.is_available(), reason="torch was built without it")
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
def test_two_processes_train_one_network_on_both_their_batches(tmp_path, monkeypatch):
    pytest.importorskip("skimage")
    main([*BRIEF_RUN, str(tmp_path / "alone")])
    on_two_ranks(command_on_rank, tmp_path, monkeypatch)
    alone, shared = (
        torch.load(tmp_path / run / "state.pt")["model"] for run in ("alone", "shared")
    )
    for rank in range(2):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), shared, rtol=0, atol=0)
    assert not all(torch.equal(alone[key], shared[key]) for key in alone)


def adapt_and_count(folder, group=None):
    stages = []
    recording = open_recording(folder / "events.npz", (32, 40), time_unit="s")
    outcome = adapt(recording, group=group, progress=lambda stage, *_: stages.append(stage))
    return [outcome.before, outcome.after], stages.count("scoring")


def adapt_on_rank(rank, folder):
    with join_group() as group:
        torch.save(adapt_and_count(folder, group), folder / f"{rank}.pt")


@pytest.mark.skipif(not distributed.is_available(), reason="torch was built without it")
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
def test_two_processes_share_the_scoring_of_an_adaptation(tmp_path, monkeypatch):
    events = example(size=(32, 40), duration=0.6).events
    np.savez(tmp_path / "events", t=events.t, x=events.x.int(), y=events.y.int(), p=events.p.int())
    misfits, windows = adapt_and_count(tmp_path)
    on_two_ranks(adapt_on_rank, tmp_path, monkeypatch)
    for rank in range(2):
        assert torch.load(tmp_path / f"{rank}.pt") == (pytest.approx(misfits), windows / 2)


@given(rows=st.integers(1, 12), columns=st.integers(24, 60), tall=st.booleans())
def test_orthogonalising_levels_the_singular_values(rows, columns, tall):
    matrix = torch.randn(rows, columns) * torch.logspace(0, -1, rows).unsqueeze(1)
    matrix = matrix.T if tall else matrix
    result = orthogonalise(matrix)
    assert ((torch.linalg.svdvals(result) - 1).abs() < 0.35).all()
    assert (result * matrix).sum() > 0.65 * torch.linalg.svdvals(matrix).sum()


@given(seed=st.integers(0, 999))
def test_augmentation_keeps_a_problem_solved(seed):
    truth, (x, y) = torch.randn(1, 1, 6, 8), torch.randn(2, 1, 1, 6, 8)
    along = (torch.cat([x, y], 1) * centred_gradient(truth)).sum(1, keepdim=True)
    problem = torch.cat([*[truth] * 3, x * along, y * along, x * x, x * y, y * y, x, y * y], 1)
    data, _, turned = unpack("plain", augment("plain", problem, Random(seed)))
    assert data.gradient(turned.contiguous()).abs().max() < 1e-3


@pytest.mark.parametrize(
    ("name", "module", "stop"),
    [("prior", LearnedPrior, 2), ("prior", LearnedPrior, 4), ("laplacian", LaplacianNetwork, 2)],
)
def test_an_interrupted_run_resumes_to_the_same_weights(name, module, stop, tmp_path, monkeypatch):
    pytest.importorskip("skimage")

    def train(run):
        options = "--steps 5 --scenes 1 --size 16 20 --batch-size 1"
        options += " --single-steps 3" if name == "prior" else ""
        main([name, "-o", str(tmp_path / run), *options.split()])
        return torch.load(tmp_path / run / "state.pt", weights_only=True)["model"]

    def interrupted(trainer, *schedule, take_step=Trainer._take_step):
        if trainer.step == stop:
            trainer._save()
            raise KeyboardInterrupt
        return take_step(trainer, *schedule)

    whole = train("whole")
    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "_take_step", interrupted)
        with pytest.raises(KeyboardInterrupt):
            train("resumed")
    half = torch.load(tmp_path / "resumed/state.pt", weights_only=True)["model"]
    assert not all(torch.equal(half[key], whole[key]) for key in whole)
    torch.testing.assert_close(train("resumed"), whole, rtol=0, atol=0)
    loaded = module(weights=tmp_path / "resumed/weights.pt")
    assert all(value.any() for value in loaded.state_dict().values())


def test_a_backbone_adds_a_perceptual_term_to_the_loss(tmp_path):
    pytest.importorskip("skimage")
    from torchvision.models import alexnet

    torch.save(alexnet().features.state_dict(prefix="features."), tmp_path / "alexnet.pth")

    def train(run, *more):
        options = "prior --steps 2 --single-steps 1 --scenes 1 --size 32 32 --batch-size 1 -o"
        main([*options.split(), str(tmp_path / run), *more])
        return torch.load(tmp_path / run / "state.pt", weights_only=True)

    plain, perceptual = train("plain"), train("lpips", f"--lpips-backbone={tmp_path}/alexnet.pth")
    assert abs(perceptual["best"] - plain["best"]) > 1e-3
    changed = {k for k, v in plain["model"].items() if not torch.equal(v, perceptual["model"][k])}
    assert {name.split(".")[1] for name in changed} == {"details"}


def test_a_run_never_mixes_with_other_files(tmp_path, capsys):
    pytest.importorskip("skimage")
    options = ["laplacian", "--steps", "1", "--scenes", "1", "--size", "16", "16", "-o"]
    main([*options, str(tmp_path / "run")])
    for more, message in [
        ([str(tmp_path / "run"), "--seed", "1"], "whose seed is 0"),
        ([str(tmp_path)], "no training run"),
        ([str(tmp_path / "new"), "--size", "9", "9"], "multiples of 4"),
    ]:
        with pytest.raises(SystemExit, match="2"):
            main([*options, *more])
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "words",
    [
        "laplacian --single-steps 1",
        "laplacian --lpips-backbone alexnet.pth",
        "tone --steps 1",
        "tone --single-steps 1",
        "tone --batch-size 1",
        "tone --lpips-backbone alexnet.pth",
        "tone --device cuda",
        "prior --single-steps -1 --steps 2",
        "prior --single-steps 3 --steps 2",
    ],
)
def test_an_option_that_cannot_act_is_refused_by_name(words, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([*words.split(), "--scenes=1", "--size", "16", "16", "-o", str(tmp_path / "run")])
    assert words.split()[1] in capsys.readouterr().err
    assert not (tmp_path / "run").exists()

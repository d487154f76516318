from dataclasses import replace
from random import Random

import numpy as np
import pytest
import torch

import evinv
from evinv import InputError, Settings
from evinv.cli import main
from evinv.operators.gradient import centred_gradient
from evinv.priors import LearnedPrior
from evinv.priors.unet import SHIPPED
from evinv.simulate import Sensor, example
from evinv.simulate.sensor import PixelArray
from evinv.training import Adaptation, AdaptedReconstructor, tuning
from evinv.training.forecasts import mirror, unpack
from evinv.training.self_supervision import image_misfit
from evinv.training.thresholds import estimate_thresholds
from evinv.video import RecordingReconstructor

SIZE, SENSOR = (32, 40), Sensor(mismatch=0.35, threshold_noise=0.2, noise_rate=1)


def store(events, path):
    table = torch.stack([events.t, events.x, events.y, events.p > 0], 1)
    np.savetxt(path, table, fmt="%.7f %d %d %d", header="size {1}x{0}".format(*events.size))
    return path


@pytest.fixture(scope="module")
def shot():
    return example(size=SIZE, duration=1.0, sensor=SENSOR)


@pytest.fixture(scope="module")
def path(shot, tmp_path_factory):
    return store(shot.events, tmp_path_factory.mktemp("camera") / "events.txt")


@pytest.fixture(scope="module")
def adapted(path):
    file = path.with_name("camera.pt")
    assert main(["adapt", str(path), "-o", str(file), "--steps", "6", "--device", "cpu"]) == 0
    return file


def test_thresholds_are_those_of_the_pixels(adapted):
    pixels = PixelArray(SENSOR, torch.ones(SIZE).flatten(), 0, torch.Generator().manual_seed(0))
    true = torch.stack([pixels.rise, pixels.fall]).log().view(2, *SIZE)
    assert (Adaptation.load(adapted).thresholds.log() - true).std() < 0.75 * true.std()


def test_an_even_sensor_keeps_even_thresholds(tmp_path):
    events = example(size=SIZE, duration=0.6).events
    recording = evinv.open_recording(store(events, tmp_path / "events.txt"))
    assert estimate_thresholds(recording).log().std() < 0.05


@torch.no_grad()
def test_adapted_thresholds_bring_new_scenes_closer_to_the_truth(adapted):
    window = example("rotation", SIZE, sensor=SENSOR).window(0.03, 0.1)
    own = AdaptedReconstructor(Adaptation.load(adapted), "tikhonov")
    truth, errors = centred_gradient(window.log_brightness()).flatten(), []
    for model in (evinv.Reconstructor("tikhonov"), own):
        slopes = centred_gradient(model(window.events, window.flow()).log_brightness)
        errors.append(1 - torch.cosine_similarity(slopes.flatten(), truth, dim=0))
    assert errors[1] < 0.97 * errors[0]


def test_the_network_for_detail_is_tuned_and_nothing_else(path, monkeypatch):
    # So few steps may not win on held-out events, and would then be dropped.
    misfits = iter([1.0, 0.5])
    monkeypatch.setattr(tuning, "_mean_misfit", lambda *_: next(misfits))
    prior = tuning.adapt(evinv.open_recording(path), steps=3).adaptation.prior
    assert all(parameter.requires_grad for parameter in prior.parameters())
    own, shipped = prior.state_dict(), LearnedPrior().state_dict()
    changed = {name for name in shipped if not torch.equal(own[name], shipped[name])}
    assert changed == {name for name in shipped if name.startswith("denoiser.details.")} != set()


def test_reconstruct_takes_the_file(adapted, shot, tmp_path):
    path = store(shot.window(0, 0.2).events, tmp_path / "short.txt")
    command = ["reconstruct", str(path), "--fps", "8", "--hdr", "--prior", "tikhonov", "-o"]
    assert main([*command, str(tmp_path / "plain")]) == 0
    assert main([*command, str(tmp_path / "own"), "--adapted", str(adapted)]) == 0
    plain, own = (np.load(max((tmp_path / name).glob("*.npy"))) for name in ("plain", "own"))
    assert 0.02 < (plain - own).std() / plain.std() < 0.7
    # Earlier frames must not pass for those of another adaptation.
    assert main([*command, str(tmp_path / "plain"), "--adapted", str(adapted)]) == 2


def test_the_file_carries_the_prior(tmp_path):
    prior, file = LearnedPrior(weights=None), tmp_path / "camera.pt"
    Adaptation(torch.ones(2, *SIZE), prior).save(file)
    assert torch.load(file, weights_only=True)["adaptation_format"] == 1
    used = RecordingReconstructor(Settings(adapted=str(file), weight=1.5)).reconstructor.prior
    torch.testing.assert_close(used.state_dict(), prior.state_dict())
    assert used.weight == 1.5


def test_tuning_that_harms_is_dropped(path, monkeypatch):
    image, travel = torch.randn(8, 1, 16, 16).cumsum(3) / 4, torch.ones(8, 2, 16, 16)
    monkeypatch.setattr(tuning, "_samples", lambda *_: solved_samples(image, travel))
    monkeypatch.setattr(tuning, "_RATE", 1.0)
    outcome = tuning.adapt(evinv.open_recording(path), steps=2)
    assert outcome.after == outcome.before
    torch.testing.assert_close(outcome.adaptation.prior.state_dict(), LearnedPrior().state_dict())


def solved_samples(image, travel):
    x, y = (travel / travel.norm(dim=1, keepdim=True)).split(1, 1)
    along = (torch.cat([x, y], 1) * centred_gradient(image)).sum(1, keepdim=True)
    iwe = -along * travel.norm(dim=1, keepdim=True)
    known = [image, x * along, y * along, x * x, x * y, y * y, 0 * x + 0.4, 0 * x + 1]
    return torch.cat([*known, iwe, travel], 1)


@pytest.mark.parametrize("seed", range(5))
def test_mirroring_keeps_a_sample_solved(seed):
    image, travel = torch.randn(1, 1, 8, 10), torch.randn(1, 2, 8, 10)
    mirrored = mirror(torch.cat([solved_samples(image, travel), image], 1), Random(seed))
    (data, iwe, travel), image = unpack(mirrored[:, :-1]), mirrored[:, -1:]
    assert data.gradient(image).abs().max() < 1e-4
    assert image_misfit(image, iwe, travel) < 1e-4


def test_mistakes_are_named_and_nothing_is_overwritten(adapted, path, shot, tmp_path, capsys):
    before, new = adapted.read_bytes(), tmp_path / "new.pt"
    brief = store(shot.events.select(slice(300)), tmp_path / "brief.txt")
    other = store(shot.events.select(slice(300)).replace(size=(48, 64)), tmp_path / "other.txt")
    stored = torch.load(adapted, weights_only=True)
    torch.save(stored | {"adaptation_format": torch.tensor(2)}, tmp_path / "later.pt")
    torch.save(stored | {"thresholds": torch.ones(3)}, tmp_path / "damaged.pt")
    use = ["reconstruct", other, "-o", tmp_path / "frames", "--adapted"]
    for command, message in [
        (["adapt", path, "-o", adapted], "exists"),
        (["adapt", path, "-o", tmp_path / "no/new.pt"], "folder is missing"),
        (["adapt", path, "-o", new, "--steps", "-1"], "steps"),
        (["adapt", path, "-o", new, "--device", "abacus"], "device abacus"),
        (["adapt", brief, "-o", new], "too little motion"),
        ([*use, adapted], "sensor of 40x32, not 64x48"),
        ([*use, SHIPPED / "prior.pt"], "not written by `evinv adapt`"),
        ([*use, tmp_path / "later.pt"], "has format 2"),
        ([*use, tmp_path / "damaged.pt"], "damaged"),
        ([*use, tmp_path / "missing.pt"], "missing.pt"),
    ]:
        assert main(list(map(str, command))) == 2
        assert message in capsys.readouterr().err
    assert adapted.read_bytes() == before
    assert not new.exists()
    for clash in ({"bayer": "RGGB"}, {"layers": 2}, {"laplacian": True}):
        with pytest.raises(InputError, match="adaptation"):
            replace(Settings(adapted=str(adapted)), **clash)

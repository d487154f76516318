from dataclasses import replace

import numpy as np
import pytest
import torch

import evinv
from evinv import EvinvWarning, InputError, Settings
from evinv.cli import main
from evinv.operators.gradient import centred_gradient
from evinv.priors import LearnedPrior
from evinv.priors.unet import SHIPPED
from evinv.simulate import Sensor, example
from evinv.simulate.sensor import PixelArray
from evinv.training import Adaptation, AdaptedReconstructor, adapt, tuning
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
    assert main(["adapt", str(path), "-o", str(file), "--device", "cpu"]) == 0
    return file


@pytest.fixture(scope="module")
def outcome(path):
    return adapt(evinv.open_recording(path))


def test_thresholds_are_those_of_the_pixels(adapted):
    pixels = PixelArray(SENSOR, torch.ones(SIZE).flatten(), 0, torch.Generator().manual_seed(0))
    true = torch.stack([pixels.rise, pixels.fall]).log().view(2, *SIZE)
    assert (Adaptation.load(adapted).thresholds.log() - true).std() < 0.75 * true.std()


def test_an_even_sensor_keeps_even_thresholds_and_is_told_of_no_gain(tmp_path, capsys):
    path = store(example(size=SIZE, duration=0.6).events, tmp_path / "events.txt")
    assert main(["adapt", str(path), "-o", str(tmp_path / "even.pt")]) == 0
    assert Adaptation.load(tmp_path / "even.pt").thresholds.log().std() < 0.05
    said = capsys.readouterr().err
    assert "no clear gain" in said
    assert "warning" not in said


@torch.no_grad()
def test_adapted_thresholds_bring_new_scenes_closer_to_the_truth(adapted):
    window = example("rotation", SIZE, sensor=SENSOR).window(0.03, 0.1)
    own = AdaptedReconstructor(Adaptation.load(adapted), "tikhonov")
    truth, errors = centred_gradient(window.log_brightness()).flatten(), []
    for model in (evinv.Reconstructor("tikhonov"), own):
        slopes = centred_gradient(model(window.events, window.flow()).log_brightness)
        errors.append(1 - torch.cosine_similarity(slopes.flatten(), truth, dim=0))
    assert errors[1] < 0.97 * errors[0]


def test_the_thresholds_of_an_uneven_sensor_lower_the_misfit(outcome):
    assert 0 < outcome.after < 0.9 * outcome.before < 0.5


def test_a_window_has_no_say_in_the_thresholds_that_it_is_scored_with(path):
    recording = evinv.open_recording(path)
    counts = tuning.count_events(recording, lambda *_: None)
    model, first = evinv.Reconstructor(), 2 * len(recording) // 8 + 1

    def after(spoilt):
        changed = counts.clone()
        changed[spoilt, :, ::2] *= 3
        return tuning._misfits(recording, first, changed, model, "cpu")[1]

    assert after(2) == after(slice(0)) != after(6)


def test_the_seed_chooses_the_windows_and_steps_only_warn(path, outcome):
    calls = []
    with pytest.warns(EvinvWarning, match="steps=3 .* only the thresholds") as caught:
        other = adapt(
            evinv.open_recording(path), steps=3, seed=1, progress=lambda *c: calls.append(c)
        )
    assert caught[0].filename == __file__
    assert other.before != outcome.before
    assert torch.equal(other.adaptation.thresholds, outcome.adaptation.thresholds)
    assert torch.equal(*(flat(p) for p in (other.adaptation.prior, LearnedPrior())))
    stages = {"counting": 8, "scoring": 24}
    assert calls == [(name, k, total) for name, total in stages.items() for k in range(total)]


def flat(module):
    return torch.cat([value.flatten() for value in module.state_dict().values()])


def test_the_command_reports_the_misfits_and_names_steps(path, outcome, tmp_path, capsys):
    command = ["adapt", str(path), "-o", str(tmp_path / "new.pt"), "--device=cpu", "--steps=200"]
    assert main(command) == 0
    said = capsys.readouterr().err
    assert "warning: steps=200 (--steps) has no effect" in said
    assert f"{outcome.before:.4f}, adapted {outcome.after:.4f}" in said
    assert "no clear gain" not in said


def test_reconstruct_takes_the_file(adapted, shot, tmp_path):
    path = store(shot.window(0, 0.2).events, tmp_path / "short.txt")
    command = ["reconstruct", str(path), "--fps", "8", "--hdr", "--prior", "tikhonov", "-o"]
    assert main([*command, str(tmp_path / "plain")]) == 0
    assert main([*command, str(tmp_path / "own"), "--adapted", str(adapted)]) == 0
    plain, own = (np.load(max((tmp_path / name).glob("*.npy"))) for name in ("plain", "own"))
    assert 0.02 < (plain - own).std() / plain.std() < 0.7
    # Earlier frames must not pass for those of another adaptation.
    assert main([*command, str(tmp_path / "plain"), "--adapted", str(adapted)]) == 2


@torch.no_grad()
def test_a_tuned_prior_in_a_released_file_is_used(shot, tmp_path):
    tuned, file = LearnedPrior(), tmp_path / "camera.pt"
    for parameter in tuned.denoiser.details.parameters():
        parameter.mul_(0.8)
    stored = {f"prior.{name}": value for name, value in tuned.state_dict().items()}
    stored |= {"adaptation_format": torch.tensor(1), "thresholds": torch.ones(2, *SIZE)}
    torch.save(stored, file)
    used = RecordingReconstructor(Settings(adapted=str(file))).reconstructor
    window = shot.window(0.1, 0.2)
    found, expected, shipped = (
        model(window.events, window.flow()).log_brightness
        for model in (used, evinv.Reconstructor(tuned), evinv.Reconstructor("cnn"))
    )
    assert (found - expected).norm() < 0.01 * (shipped - expected).norm()
    heavier = RecordingReconstructor(Settings(adapted=str(file), weight=1.5))
    assert heavier.reconstructor.prior.weight == 1.5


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

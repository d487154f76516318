import importlib
from pathlib import Path

import pytest
import torch
from PIL import Image

from evinv import InputError
from evinv.training._recipes.clips import KINDS, clip

SIZE = (48, 64)


@pytest.mark.parametrize("kind", KINDS)
def test_true_flow_explains_the_events(kind):
    footage = clip(kind, 1, SIZE, severity=0)
    simulation, events = footage.simulation, footage.simulation.events
    times = torch.linspace(-0.5, 0.5, 201, dtype=torch.float64) * footage.duration
    down, across = torch.gradient(simulation.log_brightness(times)[:, 0], dim=(1, 2))
    u, v = simulation.flow(times).unbind(1)
    rise = -(u * across + v * down)
    assert rise.isfinite().all()
    at = (
        ((events.t / footage.duration + 0.5) * 200).round().long(),
        events.y.long(),
        events.x.long(),
    )
    # At an outline, half of the events fall on the layer behind, whose flow is another.
    own = simulation.scene.labels(times)[:, 0][at] == simulation.labels
    assert own.sum() > 1000
    assert (rise[at].sign() == events.p)[own].float().mean() > 0.85


def test_a_seed_fixes_the_clip():
    first, again, other = (clip("pan", seed, SIZE).simulation.events.t for seed in (3, 3, 4))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_severity_changes_the_sensor_alone():
    clean, bad = (clip("shake", 2, SIZE, severity=severity).simulation for severity in (0, 1))
    assert torch.equal(clean.brightness(0.1), bad.brightness(0.1))
    assert (clean.labels >= 0).all()
    assert (bad.labels < 0).any()
    assert clean.sensor.threshold_on == clean.sensor.threshold_off
    assert clean.sensor.mismatch == clean.sensor.refractory_period == 0 < bad.sensor.mismatch


def test_a_creature_outruns_the_view_behind_it():
    footage = clip("two_speeds", 0, SIZE)
    times = torch.linspace(-0.4, 0.4, 9) * footage.duration
    speed = footage.simulation.flow(times).norm(dim=1, keepdim=True)
    is_creature = footage.simulation.scene.labels(times) > 0
    assert speed[is_creature].mean() > 2 * speed[~is_creature].mean() > 0


def test_photographs_come_from_a_folder_or_as_tensors(tmp_path):
    picture = torch.randint(256, (1, 60, 60), generator=torch.Generator().manual_seed(0))
    Image.fromarray(picture[0].byte().numpy()).save(tmp_path / "noise.png")
    read, given, none = (
        clip("layers", 0, SIZE, photos).truth(0.0) for photos in (tmp_path, [picture / 255], None)
    )
    assert torch.equal(read, given)
    assert not torch.equal(read, none)


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="kind"):
        clip("flying", 0)
    with pytest.raises(InputError, match="severity"):
        clip("pan", 0, severity=2)


@pytest.fixture
def validation(monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    return importlib.import_module("validation")


def test_validation_scores_the_truth_as_perfect_and_sees_flicker(validation):
    footage, times = clip("bending", 0, SIZE), validation.TIMES
    now, before = (
        validation.pictures(footage, times - k * validation.FLICKER_STEP) for k in (0, 1)
    )
    perfect = {"mse": 0, "ssim": 1, "detail": 1, "flicker": 0}
    assert validation.score(now, before, footage) == pytest.approx(perfect, abs=1e-4)
    assert validation.score(now, before**2, footage)["flicker"] > 0.02


def test_validation_takes_settings_and_no_other_flags(validation):
    _, settings, _ = validation.parse(["--mode", "causal", "--clips", "1", "--window-seconds", "2"])
    assert (settings.mode, settings.window_seconds) == ("causal", 2)
    with pytest.raises(SystemExit):
        validation.parse(["--fps", "30"])

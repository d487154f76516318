"""What the prior and the display's curve are trained on, and how a checkpoint is chosen."""

from random import Random

import pytest
import torch
from PIL import Image

from evinv import InputError, Reconstructor
from evinv.display import histogram, tone_levels, tone_map
from evinv.operators.gradient import centred_gradient
from evinv.runs.group import Group
from evinv.simulate import Layer, Scene, Sensor, Trajectory, dead_leaves, example, simulate
from evinv.training.__main__ import main
from evinv.training.loop import Trainer
from evinv.training.pool import Recipe, scenes
from evinv.training.problems import Recorder, as_term, draw_problems, pack, unpack, video_terms
from evinv.training.tone import fit_curve, squared_errors


def filmed(sensor, speed=0.0):
    picture = torch.cat([torch.full((1, 24, 16), 0.02), torch.ones(1, 24, 16)], 2)
    picture = dead_leaves((24, 32)) if speed else picture
    return simulate(Scene(Layer(picture, Trajectory((speed, 0))), (24, 32)), 1.0, sensor).events


def test_leaking_pixels_fire_on():
    assert (filmed(Sensor(noise_rate=3, noise_on_share=0.9)).p > 0).float().mean() > 0.85


def test_shot_noise_fires_in_the_dark():
    events = filmed(Sensor(shot_noise=0.02))
    assert (events.x < 15).sum() > 3 * (events.x > 16).sum() > 0


def test_flicker_fires_with_the_lamp():
    events = filmed(Sensor(0.1, 0.1, flicker=0.5, flicker_frequency=2), speed=10)
    assert (events.p * torch.cos(4 * torch.pi * events.t)).mean() > 0.4


def test_a_row_is_read_at_once():
    events = filmed(Sensor(readout_period=0.1), speed=20)
    inside = (events.t > 0) & (events.t < 1)
    assert all(len(events.t[inside & (events.y == row)].unique()) <= 10 for row in range(24))
    assert len(events.t.unique()) > 100


def test_bursts_and_gaps_take_their_shares():
    bursts = filmed(Sensor(burst_rate=4, burst_share=0.5))
    assert len(bursts) == pytest.approx(4 * 0.5 * 24 * 32, rel=0.1)
    assert (bursts.t.diff() > 0.2).sum() == 3
    whole, gapped = (filmed(Sensor(gap_share=share), speed=20) for share in (0, 0.4))
    assert len(gapped) == pytest.approx(0.6 * len(whole), rel=0.1)
    assert gapped.t.diff().max() > 0.039
    with pytest.raises(InputError, match="gap_share is a fraction"):
        Sensor(gap_share=2)


@torch.no_grad()
def test_a_stored_problem_is_the_pipelines_own():
    events = example("shake", duration=0.1, size=(24, 32)).events
    (data,) = video_terms(events, [0.05], Reconstructor(Recorder()))
    stored, image = as_term("plain", pack(data)), torch.randn_like(data.rhs)
    torch.testing.assert_close(stored.gradient(image), data.gradient(image))
    assert torch.equal(stored.certainty, data.certainty)


def test_problems_agree_with_their_truth():
    agreements = []
    for seed in range(4):
        for kind, _, _, planes in draw_problems((40, 48), Random(seed)):
            _, start, truth = unpack(kind, planes[None].float())
            slopes = (centred_gradient(image).flatten() for image in (start, truth))
            agreements.append(torch.cosine_similarity(*slopes, dim=0))
    assert torch.stack(agreements).median() > 0.5


def test_validation_scenes_show_other_photographs(tmp_path):
    pytest.importorskip("skimage")
    for index in range(10):
        Image.new("L", (5, 5), index).save(tmp_path / f"{index}.png")

    def draw_problems(size, random, photographs):
        return {round(255 * float(p.max())) for p in photographs if p.shape == (1, 5, 5)}

    recipe = Recipe(1, 1, (16, 16), 1, photos=tmp_path)
    (trained,), (held_out,) = (
        scenes(draw_problems, recipe, tmp_path / "run", Group(), flag) for flag in (False, True)
    )
    assert (held_out, trained) == ({0, 8}, set(range(10)) - {0, 8})


def test_the_best_checkpoint_is_kept_across_a_restart(tmp_path):
    def train(steps, losses):
        model, losses = torch.nn.Sequential(torch.nn.Conv2d(1, 1, 1)), iter(losses)
        trainer = Trainer(
            model, lambda *_: model(torch.ones(1, 1, 1, 1)).sum(), tmp_path, rate=10.0,
            validate=lambda _: next(losses),
        )  # fmt: skip
        trainer.run(steps, save_every=1)
        return (tmp_path / "weights.pt").read_bytes()

    best = train(1, [2.0])
    assert train(3, [3.0, 2.5]) == best
    assert train(4, [1.0]) != best


def test_fitting_finds_a_better_curve():
    images = torch.cat([dead_leaves((16, 16), seed)[None] for seed in range(12)])
    wanted = tone_map(images, exponentiate=False).flatten(1)
    examples = [*histogram(images.log()), images.log().flatten(1), wanted]
    plain = squared_errors(torch.zeros(2, 7), examples).mean()
    assert squared_errors(fit_curve(examples), examples).mean() < 0.1 * plain


def test_the_command_prints_a_curve(tmp_path, capsys):
    pytest.importorskip("skimage")
    options = [
        "--steps=1",
        "--scenes=2",
        "--size",
        "16",
        "20",
        "--batch-size=1",
        "-o",
        str(tmp_path),
    ]
    main(["prior", *options])
    capsys.readouterr()
    main(["tone", *options])
    rows = [line.split(", ") for line in capsys.readouterr().out.splitlines()]
    assert torch.tensor([[float(v) for v in row] for row in rows]).isfinite().sum() == 14


@pytest.mark.parametrize("sign", [1, -1])
def test_a_wall_with_a_few_marks_keeps_its_tone(sign):
    """Halos overshoot the wall, and a fixed curve would take them for its white."""
    wall = torch.zeros(1, 1, 40, 40)
    wall[..., :4, :], wall[..., 4:8, :] = -1.2 * sign, 0.35 * sign
    shown = float(tone_map(wall)[0, 0, -1, -1])
    assert shown > 0.65 if sign > 0 else shown < 0.3


def test_the_curve_is_steady_and_follows_an_offset():
    image = dead_leaves((60, 80))[None].log()
    moved = tone_levels(image + 5 + 0.02 * torch.randn_like(image)) - torch.tensor([5, 5, 5, 0])
    torch.testing.assert_close(moved, tone_levels(image), atol=0.03, rtol=0)

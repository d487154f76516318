"""What the prior and the display's curve are trained on, and how a checkpoint is chosen."""

from random import Random

import pytest
import torch
from PIL import Image

from evinv import Reconstructor
from evinv.display import histogram, tone_levels, tone_map
from evinv.operators.gradient import centred_gradient
from evinv.runs.group import Group
from evinv.simulate import dead_leaves, example
from evinv.training.__main__ import main
from evinv.training.loop import Trainer
from evinv.training.pool import Recipe, scenes
from evinv.training.problems import Recorder, as_term, draw_problems, pack, unpack, video_terms
from evinv.training.tone import fit_curve, squared_errors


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

"""What the prior and the display's curve are trained on, and how a checkpoint is chosen."""

from random import Random

import pytest
import torch
from PIL import Image

from evinv import Reconstructor
from evinv.imaging.display import Curve, fitted_levels, image_statistics, tone_levels, tone_map
from evinv.operators.gradient import centred_gradient
from evinv.priors import Tikhonov
from evinv.runs.group import Group
from evinv.simulate import dead_leaves, example
from evinv.training.__main__ import main
from evinv.training._recipes.loop import Trainer
from evinv.training._recipes.pool import Recipe, scenes
from evinv.training._recipes.problems import (
    Recorder,
    as_term,
    draw_problems,
    pack,
    unpack,
    video_terms,
)
from evinv.training._recipes.tone import fit_curve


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


def test_fitting_finds_the_curve_that_made_the_pictures():
    images = torch.cat([dead_leaves((16, 16), seed)[None].log() / seed for seed in range(1, 9)])
    statistics, curve = image_statistics(images), torch.tensor([0.2, 0.15, 0.6, 1.5])
    wanted = tone_map(images, fitted_levels(statistics, *curve))
    found = fit_curve([statistics, images.flatten(1), wanted.flatten(1)])
    torch.testing.assert_close(found, curve, atol=0.03, rtol=0.05)


def test_the_command_prints_a_curve(tmp_path, capsys):
    pytest.importorskip("skimage")
    options = ["--scenes=2", "--size", "16", "20", "-o", str(tmp_path)]
    main(["prior", "--steps=1", "--batch-size=1", *options])
    capsys.readouterr()
    main(["tone", *options])
    curves = dict(line.split(": ") for line in capsys.readouterr().out.splitlines())
    assert list(curves) == ["SHARP", "SMOOTH"]
    for values in curves.values():
        assert min(Curve(*map(float, values.split(", ")))) >= 0


def test_bright_rims_do_not_turn_a_wall_grey():
    wall = torch.zeros(1, 1, 60, 80)
    wall[..., 18:42, 28:52] = 0.3
    wall[..., 20:40, 30:50] = -1.5
    level = tone_levels(wall, curve=Tikhonov.curve._replace(drop=0.0))
    plain, shown = (tone_map(wall, v) for v in (level, tone_levels(wall, curve=Tikhonov.curve)))
    assert shown[0, 0, 0, 0] > plain[0, 0, 0, 0] + 0.05


def test_the_curve_is_steady_and_follows_an_offset():
    image = dead_leaves((60, 80))[None].log()
    moved = tone_levels(image + 5 + 0.02 * torch.randn_like(image)) - torch.tensor([5, 5, 5, 0])
    torch.testing.assert_close(moved, tone_levels(image), atol=0.03, rtol=0)

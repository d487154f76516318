import shutil

import numpy as np
import pytest
from PIL import Image

from evinv.cli import benchmark
from evinv.evaluation import PROTOCOLS


def test_the_command_offers_every_protocol():
    assert set(benchmark._PROTOCOLS) == set(PROTOCOLS)


def test_a_dataset_gives_the_papers_table(command, write_sequence, sequence, tmp_path):
    write_sequence(tmp_path / "ecd/boxes_rotation", start=4.85)
    for name in ("slider_close", "urban"):
        shutil.make_archive(tmp_path / "ecd" / name, "zip", sequence)
    status, results, messages = command("ecd", "--protocol", "paper", "--methods", "tikhonov")
    assert status == 0
    frames = {name: row["tikhonov"]["frames"] for name, row in results["sequences"].items()}
    assert frames == {"boxes_rotation": 3, "slider_close": 6}
    assert "urban" in results["notes"][-1]
    assert "LPIPS is left out" in messages
    tables = (tmp_path / "report/tables.md").read_text("utf-8")
    assert "| CNN (paper) | tikhonov |" in tables
    assert "| boxes_rotation | 0.0754 |" in tables
    assert "LPIPS ↓" not in tables


def test_every_kind_of_method(command, sequence, shared, tmp_path):
    (tmp_path / "users_network.py").write_text(
        "import torch\ndef make():\n    return torch.nn.Conv2d(5, 1, 1)\n"
    )
    checks = shared / "weights/layout_checks"
    methods = [
        "tikhonov:independent:paper",
        f"denoiser:independent={checks / 'drunet.pth'}",
        f"e2vid={checks / 'e2vid.pth'}",
        f"FireNet+={shared / 'weights/firenet_plus.pth'}",
        "module=users_network:make",
        f"images={sequence / 'images'}",
    ]
    backbone = shared / "weights/alexnet_features.pth"
    status, results, _ = command(sequence, "--lpips-backbone", backbone, "--methods", *methods)
    assert status == 0
    names = ["drunet:independent", "E2VID", "FireNet+", "users_network:make", "images"]
    assert list(results["overall"])[1:] == names
    assert results["overall"]["images"]["metrics"]["lpips"] == pytest.approx(0, abs=1e-6)


def test_photographs_are_registered_and_grouped_by_class(command, sequence, tmp_path):
    for folder in ("events/ant", "photos/ant"):
        (tmp_path / folder).mkdir(parents=True)
    for name in ("image_0001", "image_0002"):
        shutil.copy(sequence / "events.txt", tmp_path / f"events/ant/{name}.txt")
    frame = Image.open(sequence / "images/frame_00000002.png")
    frame.resize((128, 96), box=(3, 2, 60, 45)).convert("RGB").save("photos/ant/image_0001.jpg")
    options = ("--protocol", "paper-ncaltech", "--references", "photos", "--size", "64x48")
    status, results, messages = command("events", *options, "--methods", "tv")
    assert status == 2
    assert "no folder or photograph photos/ant/image_0002" in messages
    assert results["sequences"]["ant"]["tv"]["metrics"]["eq_ssim"] > 0.6
    (frame,) = results["frames"]
    assert (frame["history"], frame["look_ahead"]) == pytest.approx((0.03, 0.03), abs=1e-3)


def test_frames_can_come_from_a_folder(command, sequence, tmp_path):
    shutil.copy(sequence / "events.txt", "bare.txt")
    shutil.copytree(sequence / "images", "frames")
    arguments = ("bare.txt", "--size", "64x48", "--methods", "images=frames")
    assert "needs a timestamps.txt" in command(*arguments, "--references", "frames")[2]
    np.savetxt("frames/timestamps.txt", np.arange(1, 7) * 0.04)
    assert command(*arguments, "--references", "frames")[1]["overall"]["frames"]["frames"] == 6
    shutil.rmtree("report/parts")  # As an earlier evinv left it.
    assert "already holds" in command(*arguments, "--references", "frames")[2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--methods", "magic"], "unknown method"),
        (["--methods", "tv:quick"], "unknown :quick"),
        (["--methods", "e2vid"], "add --download"),
        (["--methods", "ecnn="], "nothing follows"),
        (["--methods", "drunet:paper"], "drunet_gray.pth"),
        (["--methods", "module=typing:Any"], "failed: TypeError"),
        (["--dataset", "hqf"], "named like those of HQF"),
        (["--sweep", "speed"], "a sweep"),
        (["--sweep", "events=many"], "takes numbers"),
        (["--sweep", "events=0.5"], "whole number"),
        (["--sweep", "dropped=1"], "below 1"),
        (["--sweep", "events", "--protocol", "paper"], "evreal protocol"),
        (["--sweep", "events", "--events", "900"], "no window"),
        (["--sweep", "seconds", "--methods", "cross-fade"], "cannot change the steps"),
        (["--checkerboard", "2x9"], "at least 3"),
        (["--task", "math:pi"], "class or function"),
        (["--methods", "ecnn=absent.pth"], "get it from"),
        (["--methods", "denoiser=absent.pth"], "get it from"),
        (["--methods", "module=no_such_module:make"], "cannot load"),
        (["--methods", "module=pathlib:Path"], "must be an nn.Module"),
        (["--methods", "module=torch.nn:Conv2d"], "needs no argument"),
        (["--methods", "images=absent"], "no folder"),
        (["--methods", "tv", "--lpips-backbone", "absent.pth"], "no AlexNet checkpoint"),
        (["--methods", "tv", "--events", "0"], "must be positive"),
    ],
)
def test_mistakes_get_one_message(command, sequence, options, message):
    status, results, messages = command(sequence, *options)
    assert (status, results) == (2, False)
    assert message in messages

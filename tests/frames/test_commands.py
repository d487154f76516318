import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from filming import SIZE, TIMES, moving, photographs, psnr, save, stored
from PIL import Image

import evinv
from evinv import evaluation
from evinv.cli import main
from evinv.io.frame_folder import read_frame_folder


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("times.txt", [0.12])


def reconstruct(words):
    return main(f"reconstruct {words} -o out --times times.txt --fast".split())


def written():
    pixels = np.atleast_3d(np.array(Image.open("out/frame_000000.png")))
    return torch.from_numpy(pixels).permute(2, 0, 1) / 255


def write_folder(folder, frames, listing, names=("2.png", "10.png", "11.png")):
    folder.mkdir(exist_ok=True)
    for name, frame in zip(names, frames, strict=True):
        Image.fromarray(stored(frame)).save(folder / name)
    if listing:
        (folder / "timestamps.txt").write_text(listing)
    return folder


def test_a_blurred_frame_comes_out_sharp_and_the_response_is_reported(tmp_path, capsys):
    simulation = moving(channels=3)
    frames, truth = photographs(simulation, exposure=0.06), simulation.brightness(0.12)
    save("stated.h5", simulation.events, frames)
    save("silent.h5", simulation.events, frames, state_exposure=False)
    assert reconstruct("--frames stated.h5 --hdr") == 0
    assert "(ON)" in capsys.readouterr().err
    response = json.loads((tmp_path / "out/evinv.json").read_text())["response"]
    assert response["on"] > response["off"] > 0.1
    sharp = written()
    assert psnr(sharp, truth) > psnr(frames[1].image, truth) + 4
    light = torch.from_numpy(np.load("out/log_brightness_000000.npy")).permute(2, 0, 1).exp()
    assert (light.clamp(0, 1) - sharp).abs().max() < 1.1 / 255
    assert reconstruct("silent.h5 --frames --exposure 0.06 --overwrite") == 0
    assert torch.equal(written(), sharp)


def test_resuming_notices_the_frames_options(tmp_path, capsys):
    simulation = moving()
    frames = photographs(simulation)
    save("a.h5", simulation.events, [])
    write_folder(tmp_path / "own", frames, "40000\n120000\n200000\n")
    assert reconstruct("a.h5 --frames own") == 0
    assert "taken to be in us" in capsys.readouterr().err
    assert torch.equal(written(), frames[1].image)
    assert reconstruct("a.h5 --frames own") == 0
    assert "kept the complete" in capsys.readouterr().err
    for words, difference in (("", "frames"), ("--frames own --exposure 0.01", "exposure")):
        assert reconstruct(f"a.h5 {words}") == 2
        assert f"made with {difference}=" in capsys.readouterr().err
    write_folder(tmp_path / "own", frames[::-1], None)
    assert reconstruct("a.h5 --frames own") == 2
    assert "made with frame_folder=" in capsys.readouterr().err


def test_frames_are_not_read_without_the_option(monkeypatch):
    save("a.h5", moving().events, photographs(moving()))
    monkeypatch.setattr("evinv.io.formats.hdf5.Hdf5.frames", lambda _: pytest.fail("read"))
    assert reconstruct("a.h5") == 0


def test_a_mosaic_becomes_colour():
    simulation = moving(channels=3)
    colour = torch.tensor([[0, 1], [1, 2]]).repeat(SIZE[0] // 2, SIZE[1] // 2)[None]
    frames = [replace(f, image=f.image.gather(0, colour)) for f in photographs(simulation)]
    save("a.h5", simulation.events, frames)
    assert reconstruct("a.h5 --frames --bayer rggb") == 0
    truth = simulation.brightness(0.12)
    assert psnr(written(), truth) > psnr(truth.mean(1), truth) + 2


@pytest.mark.parametrize(
    ("change", "words", "message"),
    [
        (lambda f: None, "", "holds no frames"),
        (lambda f: replace(f, image=f.image[:, :-4]), "", "52x36, but the event sensor is 52x40"),
        (lambda f: replace(f, image=f.image.flip(1)), "", "do not correlate"),
        (lambda f: replace(f, time=f.time + 50), "", "on one clock"),
        (lambda f: f, "--invert-polarity", "darken where the events brighten"),
        (lambda f: f, "--exposure 20", "give it in seconds"),
        (lambda f: f, "--laplacian", "uses no frames"),
        (lambda f: f, "absent", "must be a folder of images"),
    ],
)
def test_unfit_frames_get_a_message(change, words, message, tmp_path, capsys):
    save("a.h5", moving().events, list(filter(None, map(change, photographs(moving())))))
    assert reconstruct(f"a.h5 --frames {words}") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_one_frame_is_used_with_a_warning(capsys):
    frames = photographs(moving(), [0.1])
    save("a.h5", moving().events, frames)
    assert reconstruct("a.h5 --frames") == 0
    assert "are assumed" in capsys.readouterr().err
    assert psnr(written(), moving().brightness(0.12)) > 27


@pytest.mark.parametrize(
    ("listing", "names", "exposure"),
    [
        ("0.04\n0.12\n0.2\n", ("2.png", "10.png", "11.png"), None),
        (
            "0.04 images/c.png\n0.12 images/b.png\n0.2 images/a.png",
            ("c.png", "b.png", "a.png"),
            None,
        ),
        (None, ("0.04.png", "0.12.png", "0.20.png"), None),
        (
            "# exposure_start_timestamp_us, exposure_end_timestamp_us\n"
            "35000, 45000\n115000, 125000\n195000, 205000\n",
            ("1.bmp", "2.bmp", "3.bmp"),
            0.01,
        ),
        ("time,exposure_ms\n0.04,5\n0.12,5\n0.2,5\n", ("1.tif", "2.tif", "3.tif"), 0.005),
    ],
)
def test_folders_of_frames(listing, names, exposure, tmp_path):
    frames = photographs(moving())
    found = read_frame_folder(write_folder(tmp_path / "own", frames, listing, names))
    assert found.times == pytest.approx(TIMES)
    assert all((found.load(k) == stored(frame)).all() for k, frame in enumerate(frames))
    assert found.exposures == (exposure and pytest.approx([exposure] * 3))


@pytest.mark.parametrize(
    ("listing", "message"),
    [(None, "needs a timestamps.txt"), ("0.1\n0.2\n", "2 times for 3"), ("0.1 x.png", "no image")],
)
def test_a_folder_must_tell_its_times(listing, message, tmp_path):
    with pytest.raises(evinv.InputError, match=message):
        read_frame_folder(write_folder(tmp_path / "own", photographs(moving()), listing))


def test_the_skip_frame_protocol_ranks_the_methods(tmp_path):
    save("a.h5", moving().events, photographs(moving(), np.arange(1, 6) * 0.04))
    assert main(["benchmark", "a.h5", "-o", "report", "--protocol", "skip-frame"]) == 0
    results = json.loads((tmp_path / "report/results.json").read_text())
    assert {row["frame"] for row in results["frames"]} == {1, 3}
    scores = {name: row["metrics"]["psnr"] for name, row in results["overall"].items()}
    assert scores["cross-fade"] < scores["event-integral"] < scores["default:frames"] < 50


@pytest.mark.parametrize("has_own", [True, False])
@pytest.mark.parametrize(("name", "skip"), [("stretch", 0), ("skip-frame", 1), ("skip-frame", 2)])
def test_no_method_sees_a_frame_that_it_is_scored_on(name, skip, has_own):
    frames, seen = photographs(moving(), np.arange(1, 8) * 0.03), {}
    recording = evinv.open_recording(save("a.h5", moving().events, frames if has_own else []))
    times = [frame.time + 2e-4 for frame in frames]  # As if rounded.
    clip = evaluation.Clip("a", recording, times, lambda k: frames[k].image[None])

    class Spy(evaluation.Method):
        def run(self, clip, frames, protocol, device):
            seen.update(scored=frames, given=(clip.recording.frame_times / 0.03 - 1).round())
            yield evaluation.Output(clip.frame(frames[0]))

    methods = {"spy": Spy()} | ({} if skip else {"frames": evinv.Settings(frames=True)})
    protocol = replace(evaluation.PROTOCOLS[name], skip=skip)
    failures = evaluation.run_benchmark([clip], methods, protocol).failures
    assert seen["given"].tolist() == (list(range(0, 7, skip + 1)) if skip else [])
    assert sorted([*seen["given"], *seen["scored"]]) == list(range(7))
    assert "no method may see it" in failures[0]
    assert skip or "use the skip-frame protocol" in failures[1]

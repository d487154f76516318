import json
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image
from recordings import SIZE, WRITERS, digest, simulated_sample, text, write

from evinv.cli import main
from evinv.cli.reconstruct import _MOTIONS
from evinv.motion.estimator import CHOICES
from evinv.simulate import example

QUICK = "--prior tikhonov --motion translation"


@pytest.fixture(scope="module")
def sample():
    return simulated_sample()


@pytest.fixture
def evinv(tmp_path, monkeypatch, capsys, sample):
    """Runs a command line in a folder that holds the recording ``text``."""
    monkeypatch.chdir(tmp_path)
    write(tmp_path, "text", sample)
    (tmp_path / "middle").write_text("0.05\n")

    def run(line, status=0):
        result = main(line.split())
        output = capsys.readouterr()
        assert result == status, output.err
        return output

    return run


def frame(path):
    with Image.open(path) as image:
        return np.asarray(image)


def likeness(image, truth):
    return np.corrcoef(image.ravel(), np.asarray(truth).ravel())[0, 1]


def test_help_and_info_do_not_import_torch(tmp_path, sample):
    paths = [str(write(tmp_path, kind, sample)) for kind in ("text", "event_utils", "ncaltech")]
    lines = [["--help"], ["reconstruct", "--help"], *(["info", path] for path in paths)]
    script = (
        "import sys; from evinv.cli import main;"
        f"assert not any(map(main, {lines})); assert not {{'torch', 'numba'}} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_info_shows_what_was_read_and_inferred(evinv, sample, tmp_path):
    write(tmp_path, "csv", sample)
    output = evinv("info csv --json")
    summary = json.loads(output.out)
    expected = {"events": len(sample.t), "positive": sample.p.sum(), "width": 64, "height": 48}
    assert summary.items() >= {**expected, "t_last": sample.t[-1] / 1e6}.items()
    assert [line[:20] for line in output.err.splitlines()] == ["evinv: warning: csv:"] * 2
    assert "time unit inferred to be us" in evinv("info csv").out


def test_defaults_cover_the_recording_with_a_likeness(evinv, tmp_path):
    evinv("reconstruct text -o out")
    times = np.loadtxt("out/timestamps.txt", ndmin=1)
    assert len(times) == len(list(tmp_path.glob("out/frame_*.png")))
    assert len(times) == len(np.loadtxt("out/confidence.txt", ndmin=1))
    middle = len(times) // 2
    truth = example("translation", size=SIZE).brightness(float(times[middle]))
    assert likeness(frame(f"out/frame_{middle:06}.png"), truth) > 0.6


def test_every_format_gives_the_same_image(evinv, sample, tmp_path):
    for kind in WRITERS:
        if kind != "text":
            write(tmp_path, kind, sample)
        evinv(f"reconstruct {kind} -o out/{kind} --times middle --size 64x48 {QUICK} --past-only")
    images = {digest(tmp_path / "out" / kind)["frame_000000.png"] for kind in WRITERS}
    assert len(images) == 1
    assert frame("out/bag/frame_000000.png").std() > 20


def test_frames_keep_the_order_of_the_times(evinv, tmp_path):
    (tmp_path / "rising").write_text("0.03\n0.07\n")
    (tmp_path / "mixed").write_text("time\r\n0,07\r\n0,03\r\n0,07\r\n", encoding="utf-16")
    for name in ("rising", "mixed"):
        evinv(f"reconstruct text -o out/{name} --times {name} --mode independent {QUICK}")
    assert (tmp_path / "out/mixed/timestamps.txt").read_text() == "0.07\n0.03\n0.07\n"
    for mixed, rising in enumerate([1, 0, 1]):
        pair = (f"out/mixed/frame_{mixed:06}.png", f"out/rising/frame_{rising:06}.png")
        np.testing.assert_allclose(*map(frame, pair), atol=1)


def test_frame_rate_between_two_times(evinv):
    evinv(f"reconstruct text -o out --fps 100 --start 0.02 --end 0.05 {QUICK}")
    np.testing.assert_allclose(np.loadtxt("out/timestamps.txt"), [0.02, 0.03, 0.04, 0.05])


def test_dataset_at_its_frames_rectified_with_its_gyroscope(evinv, tmp_path):
    simulation = example("camera", size=SIZE)
    events, turn = simulation.events, simulation.scene.layers[0].motion.angular_velocity
    (tmp_path / "set").mkdir()
    np.savetxt("set/events.txt", np.stack([events.t, events.x, events.y, events.p], 1))
    np.savetxt("set/calib.txt", [list(vars(events.camera).values())])
    np.savetxt("set/imu.txt", [[t, 0, 0, 0, *turn] for t in np.linspace(0, 0.1, 50)])
    (tmp_path / "set/images.txt").write_text("-1 a.png\n0.05 b.png\n")
    line = "reconstruct set --at-frames --size 64x48 --prior tikhonov --gyroscope"
    assert "left out 1 of the camera's frames" in evinv(f"{line} -o raw").err
    evinv(f"{line} -o straight --rectify")
    raw, straight = frame("raw/frame_000000.png"), frame("straight/frame_000000.png")
    assert likeness(raw, simulation.brightness(0.05)) > 0.6
    assert 0.3 < likeness(raw, straight) < 0.999


def test_sixteen_bits_log_brightness_and_video(evinv):
    av = pytest.importorskip("av")
    evinv(f"reconstruct text -o out --fps 50 --size 65x49 --bit-depth 16 --hdr --mp4 {QUICK}")
    image, log_brightness = frame("out/frame_000002.png"), np.load("out/log_brightness_000002.npy")
    assert (image.dtype, log_brightness.dtype, image.shape) == (np.uint16, np.float32, (49, 65))
    assert len(np.unique(image)) > 256
    assert likeness(image, np.exp(log_brightness)) > 0.9
    with av.open("out/video.mp4") as video:
        pictures = [picture.to_ndarray(format="gray") for picture in video.decode(video=0)]
        assert video.streams.video[0].average_rate == 50
    assert len(pictures) == len(np.loadtxt("out/timestamps.txt"))
    assert likeness(pictures[2][:49, :65], image) > 0.98


@pytest.mark.parametrize(
    ("options", "name", "shape"),
    [
        ("--scale 2", "frame", (96, 128)),
        ("--bayer rggb", "frame", (*SIZE, 3)),
        ("--layers 2", "layer1", SIZE),
        ("--preset paper --window-events 3000", "frame", SIZE),
        ("--mode causal --fast --window-seconds 0.03", "frame", SIZE),
    ],
)
def test_method_options_reach_the_output(evinv, options, name, shape):
    evinv(f"reconstruct text -o out --times middle {QUICK} {options}")
    assert frame(f"out/{name}_000000.png").shape == shape


def test_flow_as_velocity_or_displacement_and_an_iwe(evinv, tmp_path):
    from evinv import Reconstructor

    simulation = example("translation", size=SIZE)
    np.save("velocity.npy", simulation.flow())
    np.save("displacement.npy", simulation.flow() * 0.08)
    line = "reconstruct text --times middle --window-seconds 0.08 --prior tikhonov"
    for kind in ("velocity", "displacement"):
        evinv(f"{line} -o {kind} --flow {kind}.npy --flow-kind {kind}")
    images = [frame(f"{kind}/frame_000000.png") for kind in ("velocity", "displacement")]
    assert likeness(*images) > 0.999
    assert likeness(images[0], simulation.brightness()) > 0.6
    assert "--flow-kind" in evinv(f"{line} -o unstated --flow velocity.npy", 2).err

    model = Reconstructor()
    np.save("iwe.npy", model.measure(model.window(simulation.events, simulation.flow())).iwe / 0.3)
    evinv("reconstruct --iwe iwe.npy --flow displacement.npy -o warped --prior tikhonov")
    assert likeness(frame("warped/frame_000000.png"), simulation.brightness()) > 0.6


def test_every_motion_model_is_offered():
    assert set(_MOTIONS) == set(CHOICES)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "COMMAND"),
        ("info absent", "no such file"),
        ("info middle", "no rows of events"),
        ("info text --size 64", "WIDTHxHEIGHT"),
        ("info text --size 99999x99999", "limits"),
        ("reconstruct text", "--output"),
        ("reconstruct -o out", "RECORDING"),
        ("reconstruct absent -o out", "no such file"),
        ("reconstruct empty -o out", "no events"),
        ("reconstruct text -o middle", "is a file"),
        ("reconstruct text -o middle/out", "cannot write"),
        ("reconstruct text -o out --times absent", "absent"),
        ("reconstruct text -o out --times text", "one time a line"),
        ("reconstruct text -o out --times late", "outside"),
        ("reconstruct text -o out --start 5", "no frame falls"),
        ("reconstruct text -o out --fps 0", "positive"),
        ("reconstruct text -o out --fps 1e12", "limit"),
        ("reconstruct stray -o out --fps 30", "limit"),
        ("reconstruct text -o out --size 4000x4000 --scale 4", "limit"),
        ("reconstruct text -o out --at-frames", "no frames"),
        ("reconstruct text -o out --rectify", "calibration"),
        ("reconstruct text -o out --gyroscope", "gyroscope"),
        ("reconstruct text -o out --denoiser absent", "absent"),
        ("reconstruct text -o out --device abacus", "abacus"),
        ("reconstruct text -o out --batch-size 0", "from 1"),
        ("reconstruct text -o out --preset paper --mode video", "do not go together"),
        ("reconstruct --iwe text -o out", "--flow"),
    ],
)
def test_mistake_gives_status_2_and_one_message(evinv, tmp_path, sample, line, cause):
    (tmp_path / "late").write_text("7\n")
    (tmp_path / "empty").write_text("64 48\n")
    (tmp_path / "stray").write_text("64 48\n" + text(sample) + "1e9 1 1 1\n")
    lines = evinv(f"{line} -q" if line.startswith("rec") else line, 2).err.splitlines()
    assert len(lines) == 1
    assert lines[0].startswith("evinv: error: ")
    assert cause in lines[0]
    assert not (tmp_path / "out").exists()

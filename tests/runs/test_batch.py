import errno
import json
import os
import signal
import socket
import subprocess
import sys
import time
from dataclasses import replace

import pytest
import torch
from recordings import digest, simulated_sample, write_ncaltech, write_text

from evinv import InputError
from evinv._ops.registry import Operator
from evinv.runs import OutputError, Outputs, Progress, Request, Timing, run_batch
from evinv.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::evinv.EvinvWarning")
QUICK = ["--prior", "tikhonov", "--motion", "translation", "--fps", "200"]


def request(mode="independent", **outputs):
    settings = Settings(prior="tikhonov", motion="translation", mode=mode)
    return Request(settings, timing=Timing(fps=200.0), outputs=Outputs(**outputs))


def run(source, output, wanted=None, **options):
    wanted = wanted or request()
    # Video repeats to the byte only where a frame's companions in the batch do.
    batch_size = 4 if wanted.settings.mode == "independent" else None
    return run_batch([source], output, wanted, device="cpu", batch_size=batch_size, **options)


def words(source, output, mode="independent"):
    options = ["--mode", mode, "--device", "cpu", *QUICK]
    options += ["--batch-size", "4"] if mode == "independent" else []
    return ["reconstruct", str(source), "-o", str(output), *options]


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    root = tmp_path_factory.mktemp("tree")
    for seed, name in enumerate(["cars/1.bin", "cars/2.bin", "faces/1.bin"]):
        (root / name).parent.mkdir(exist_ok=True)
        write_ncaltech(root / name, simulated_sample(seed=seed))
    (root / "cars/0.bin").write_bytes((root / "cars/1.bin").read_bytes()[:1003])
    return root


@pytest.fixture(scope="module")
def reference(tree, tmp_path_factory):
    """What one undisturbed process writes."""
    output = tmp_path_factory.mktemp("reference")
    return output, run(tree, output)


class Stop(Progress):
    def __init__(self, after):
        self.left = after

    def advanced(self):
        self.left -= 1
        if self.left == 0:
            raise KeyboardInterrupt


def test_bad_file_is_reported_and_the_rest_is_done(reference):
    output, report = reference
    assert list(report.written) == ["cars/1", "cars/2", "faces/1"]
    assert "cars/0.bin: truncated at byte 1000" in report.failed["cars/0"]
    assert json.loads((output / "evinv-report.json").read_text())["failed"] == report.failed
    record = json.loads((output / "faces/1/evinv.json").read_text())
    assert (record["version"], record["complete"], record["settings"]["prior"]) == (
        1,
        True,
        "tikhonov",
    )
    assert len(list(output.glob("faces/1/frame_*.png"))) == record["frames"] > 16
    assert not (output / "cars/0").exists()


def test_a_batch_of_small_files_runs_on_the_kernels(tree, tmp_path, monkeypatch):
    calls, launch = set(), Operator.run

    def noted(operator, family, *arguments):
        calls.add((operator.folder, family))
        return launch(operator, family, *arguments)

    monkeypatch.setattr(Operator, "run", noted)
    assert len(run(tree, tmp_path).written) == 3
    assert calls >= {(folder, "numba") for folder in ("contrast", "sampling", "cg")}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def test_two_ranks_write_what_one_process_writes(tree, reference, tmp_path, monkeypatch):
    """They share out a tree's recordings, one recording's frames, and one video's segments."""
    monkeypatch.setattr("evinv.video.segments._SEGMENT_WORK", 9)
    run(tree / "cars/1.bin", tmp_path / "whole", request("video"))
    runs = [
        (free_port(), words(tree, tmp_path / "tree")),
        (free_port(), words(tree / "cars/1.bin", tmp_path / "one")),
        (free_port(), words(tree / "cars/1.bin", tmp_path / "video", "video")),
    ]
    script = (
        "import os; from evinv.cli import main\n"
        "from evinv.video import segments; segments._SEGMENT_WORK = 9\n"
        f"for os.environ['MASTER_PORT'], words in {runs}: print(main(words))"
    )
    place = {**os.environ, "MASTER_ADDR": "127.0.0.1", "WORLD_SIZE": "2"}
    place["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    ranks = [
        subprocess.Popen(
            [sys.executable, "-c", script], env={**place, "RANK": rank}, stdout=subprocess.PIPE
        )
        for rank in "01"
    ]
    try:
        statuses = [rank.communicate(timeout=600)[0].split() for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert statuses == [[b"2", b"0", b"0"], [b"0", b"0", b"0"]]
    assert digest(tmp_path / "video") == digest(tmp_path / "whole")
    assert digest(tmp_path / "tree") == digest(reference[0])
    assert digest(tmp_path / "one") == digest(reference[0] / "cars/1")


def test_killed_run_resumes_to_the_same_result(tree, reference, tmp_path):
    with subprocess.Popen([sys.executable, "-m", "evinv", *words(tree, tmp_path)]) as process:
        while not list(tmp_path.glob("cars/2/frame_*.png")) and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert not (tmp_path / "evinv-report.json").exists()
    assert "cars/1" in run(tree, tmp_path).skipped
    assert digest(tmp_path) == digest(reference[0])


@pytest.mark.parametrize("mode", ["independent", "video"])
def test_resuming_keeps_what_is_written(tree, tmp_path, mode, monkeypatch):
    monkeypatch.setattr("evinv.video.segments._SEGMENT_WORK", 9)
    source, wanted = tree / "cars/1.bin", request(mode, hdr=True, certainty=True)
    run(source, tmp_path / "whole", wanted)
    with pytest.raises(KeyboardInterrupt):
        run(source, tmp_path / "resumed", wanted, progress=Stop(after=10))
    assert not (tmp_path / "resumed/timestamps.txt").exists()
    first = (tmp_path / "resumed/frame_000009.png").stat()
    counter = Stop(after=0)
    frames = run(source, tmp_path / "resumed", wanted, progress=counter).written["1.bin"]
    assert (tmp_path / "resumed/frame_000009.png").stat().st_ino == first.st_ino
    assert -counter.left <= frames - 8
    assert digest(tmp_path / "resumed") == digest(tmp_path / "whole")
    assert len(list(tmp_path.glob("whole/certainty_*.png"))) == frames


def test_threads_of_the_process_do_not_change_the_result(tmp_path):
    """torchrun gives one thread. The image must be large enough for PyTorch to use several."""
    write_text(tmp_path / "events", simulated_sample())
    settings = replace(request().settings, scale=4)
    wanted = Request(settings, timing=Timing(times=(0.05,)), outputs=Outputs(hdr=True))
    for threads in (3, 1):
        torch.set_num_threads(threads)
        run(tmp_path / "events", tmp_path / str(threads), wanted, threads="auto")
        assert torch.get_num_threads() == threads
    assert digest(tmp_path / "3") == digest(tmp_path / "1")


def test_results_are_replaced_only_when_asked(tmp_path):
    source, output = tmp_path / "events", tmp_path / "out"
    write_text(source, simulated_sample())
    run(source, output, request(hdr=True))
    (output / "notes.txt").write_text("mine")
    before = digest(output)
    assert run(source, output, request(hdr=True)).skipped == ["events"]
    with pytest.raises(InputError, match=r"hdr=True instead of False.*--overwrite"):
        run(source, output)
    with pytest.raises(InputError, match="outside"):
        run(source, output, Request(timing=Timing(times=(0.05, 99.0))), overwrite=True)
    write_text(source, simulated_sample(seed=1))
    with pytest.raises(InputError, match="other input"):
        run(source, output, request(hdr=True))
    assert digest(output) == before

    run(source, output, Request(request().settings, timing=Timing(times=(0.05,))), overwrite=True)
    names = ["confidence.txt", "evinv.json", "frame_000000.png", "notes.txt", "timestamps.txt"]
    assert sorted(digest(output)) == names


def test_another_tools_frames_are_not_touched(tree, tmp_path):
    (tmp_path / "frame_000003.png").write_bytes(b"precious")
    with pytest.raises(InputError, match="--overwrite"):
        run(tree / "cars/1.bin", tmp_path)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"precious"]


def test_results_that_appear_during_the_first_frame_are_not_touched(tree, tmp_path):
    class Rival(Progress):
        def started(self, *_):
            (tmp_path / "frame_000000.png").write_bytes(b"precious")

    with pytest.raises(InputError, match="another run"):
        run(tree / "cars/1.bin", tmp_path, progress=Rival())
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"precious"]


def test_deleted_frame_is_made_again(tree, reference, tmp_path):
    run(tree / "cars/1.bin", tmp_path)
    (tmp_path / "frame_000011.png").unlink()
    run(tree / "cars/1.bin", tmp_path)
    assert digest(tmp_path) == digest(reference[0] / "cars/1")


def test_full_disk_stops_the_batch_and_leaves_no_half_file(tree, reference, tmp_path, monkeypatch):
    room = iter(range(6))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OutputError, match=r"frame_000005\.png: the disk is full"):
            run(tree, tmp_path)
    assert len(digest(tmp_path)) == 6
    run(tree, tmp_path)
    assert digest(tmp_path) == digest(reference[0])

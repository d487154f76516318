"""A run loses no input, shares no folder, mixes no recordings and starts nothing too large."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from recordings import SIZE, digest, random_sample, write

from evinv import InputError, Settings
from evinv.runs import digests, memory
from evinv.runs.lock import FolderLocks


@pytest.mark.parametrize(
    "line",
    [
        "scene --times out/timestamps.txt",
        "scene --times link",
        "scene --times middle --frames out",
        "scene --times middle --calibration out/kalibr/camchain.yaml",
        "scene --times middle --flow out/log_brightness_000000.npy --flow-kind velocity",
        "out/confidence.txt --times middle",
        "--iwe out/log_brightness_000000.npy --flow middle",
    ],
)
def test_overwrite_never_replaces_an_input(reconstruct, tmp_path, line):
    Path("lens").write_text("50 50 32 24")
    reconstruct("scene -o out --times middle --hdr --export kalibr --calibration lens")
    Path("link").symlink_to("out/timestamps.txt")
    shutil.copy("scene", "out/confidence.txt")
    before = digest(tmp_path / "out")
    assert "is an input" in reconstruct(f"{line} -o out --overwrite", 2)
    assert digest(tmp_path / "out") == before


def test_a_trees_report_and_folders_spare_the_input_too(reconstruct, tmp_path):
    shutil.copy("scene", "other")
    reconstruct("scene other -o out --times middle")
    reconstruct("scene other -o out --times out/other/timestamps.txt")
    said = reconstruct("scene other -o out --times out/other/timestamps.txt --overwrite", 2)
    assert "1 of 2 recordings failed" in said
    shutil.copy("middle", "out/evinv-report.json")
    assert "is an input" in reconstruct("scene other -o out --times out/evinv-report.json", 2)


@pytest.mark.parametrize(
    ("kind", "output"),
    [
        ("folder", "frames"),
        ("folder", "."),
        ("tables_per_frame", "rgb"),
        ("tables_per_frame", "a/b"),
    ],
)
def test_results_inside_a_recordings_folder_are_not_its_input(
    reconstruct, moving_scene, tmp_path, kind, output
):
    write(tmp_path, kind, moving_scene)
    line = f"{kind} -o {kind}/{output} --times middle --scale 2"
    reconstruct(line)
    before = digest(tmp_path / kind)
    assert "kept the complete" in reconstruct(line)
    reconstruct(f"{line} --overwrite")
    assert digest(tmp_path / kind) == before


def test_a_datasets_own_frames_are_not_replaced(reconstruct, moving_scene, tmp_path):
    (write(tmp_path, "folder", moving_scene) / "images").mkdir()
    Image.new("L", SIZE[::-1]).save("folder/images/frame_00000000.png")
    Path("folder/images.txt").write_text("0.05 images/frame_00000000.png\n")
    assert "is an input" in reconstruct("folder -o folder/images --at-frames --overwrite", 2)


def test_a_folder_is_locked_until_its_process_is_killed(reconstruct, tmp_path):
    holder = (
        "import pathlib; from evinv.runs.lock import FolderLocks\n"
        "locks = FolderLocks(); locks.take(pathlib.Path('out/scene')); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    shutil.copy("scene", "other")
    with subprocess.Popen([sys.executable, "-c", holder], **pipes) as process:
        process.stdout.readline()
        for line in ("scene -o out/scene", "scene other -o out"):
            assert "out/scene is in use" in reconstruct(f"{line} --times middle --overwrite", 2)
        assert list(digest(tmp_path / "out/scene")) == [".evinv-lock"]
        process.kill()
    reconstruct("scene other -o out --times middle")
    assert "scene/frame_000000.png" in digest(tmp_path / "out")
    assert not list(tmp_path.glob("out/**/.evinv-lock"))


def test_a_run_holds_its_lock_while_it_writes(reconstruct, monkeypatch):
    def encode(*_):
        with FolderLocks() as rival:
            rival.take(Path("out"))

    monkeypatch.setattr("evinv.runs.folder.encode_png", encode)
    assert "out is in use" in reconstruct("scene -o out --times middle", 2)


@given(length=st.integers(1, 3000), data=st.data())
def test_every_byte_counts_in_a_digest(tmp_path, monkeypatch, length, data):
    monkeypatch.setattr(digests, "_PIECE_BYTES", 10)
    path, content = tmp_path / "a", bytearray(length)
    path.write_bytes(content)
    before = digests.fingerprint([path])
    assert (before == digests.fingerprint([path], sampled=True)) == (length <= 640)
    content[data.draw(st.integers(0, length - 1))] = 1
    path.write_bytes(content)
    assert digests.fingerprint([path]) != before


def test_every_file_of_a_recording_counts_in_its_digest(tmp_path):
    sequence, arrays, tables = (
        write(tmp_path, kind, random_sample()) for kind in ("vid2e", "evreal", "folder")
    )
    for number in range(5, 200):
        np.savez(sequence / f"{number:010}.npz", x=[], y=[], t=[], p=[])
    np.save(arrays / "images.npy", np.zeros((1, *SIZE)))
    Image.new("L", SIZE).save(tables / "0.png")
    (tables / "frames.csv").write_text("2.001\n")
    for recording, file in (
        (sequence, sequence / "0000000002.npz"),
        (arrays, arrays / "images.npy"),
        (tables, tables / "frames.csv"),
        (tables / "events.txt", tables / "0.png"),
    ):
        before = digests.identify_recording(recording, with_frames=True)
        file.write_bytes(file.read_bytes() + b" ")
        assert digests.identify_recording(recording, with_frames=True) != before, file


def test_edit_between_the_samples_is_noticed_and_sampled_records_still_hold(
    reconstruct, monkeypatch
):
    monkeypatch.setattr(digests, "_PIECE_BYTES", 8)
    source, path, line = Path("scene"), Path("out/evinv.json"), "scene -o out --times middle"
    reconstruct(line)
    content, sampled = source.read_bytes(), digests.sample_recording(source, False)
    source.write_bytes(content[:20] + content[20:].replace(b" 1\n", b" 0\n", 1))
    assert digests.sample_recording(source, False) == sampled
    assert "other input" in reconstruct(line, 2)

    record = json.loads(path.read_text())
    del record["sampled"]
    path.write_text(json.dumps(record | {"input": sampled}))
    assert "kept the complete" in reconstruct(line)
    Path("out/frame_000000.png").unlink()
    assert "begun by" in reconstruct(line, 2)


@pytest.mark.parametrize("size", ["--size 4000x4000", ""])
def test_a_size_that_cannot_fit_is_refused_before_the_events_are_read(
    reconstruct, monkeypatch, size
):
    monkeypatch.setattr(memory, "host_bytes", lambda: 2e9)
    monkeypatch.delattr("evinv.io.Recording.prepare")
    if not size:
        Path("scene").write_text(Path("scene").read_text().replace("64 48", "4000 4000", 1))
    said = reconstruct(f"scene -o out --device cpu {size}", 2)
    assert "4000x4000 needs about 2.9 GB of memory, and this process may use 2.0 GB" in said
    assert not Path("out").exists()


def test_the_limit_is_the_containers_or_the_users(tmp_path, monkeypatch):
    texts = {"cgroup": "0::/job/step\n", "job/memory.max": "3000000000\n", "step/memory.max": "max"}
    monkeypatch.setattr(
        memory, "_text", lambda p: next((v for k, v in texts.items() if p.match(k)), "")
    )
    memory.check_memory((720, 1280), Settings(fast=True), "cpu")
    with pytest.raises(InputError, match=r"at scale 2 needs about .* may use 3\.0 GB"):
        memory.check_memory((720, 1280), Settings(scale=2), "cpu")
    monkeypatch.setenv("EVINV_MEMORY_GB", "64")
    memory.check_memory((720, 1280), Settings(scale=2), "cpu")

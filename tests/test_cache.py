"""Kernels compile in the foreground, once, and a cache that fails costs only a warning."""

import errno
import logging
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from evinv import EvinvWarning, _cache
from evinv.simulate import example

COMPILING = "evinv: compiling kernels"


def doubled(x):
    return 2 * x


@pytest.fixture
def compiles(monkeypatch, tmp_path, caplog):
    """Calls a kernel as a new process would, and tells whether it said that it compiles."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)

    def call():
        monkeypatch.setattr(_cache, "_reported_at", -np.inf)
        caplog.clear()
        with caplog.at_level(logging.WARNING):
            assert _cache.cached_jit(doubled)(3) == 6
        return "compiling kernels" in caplog.text

    return call


def test_a_kernel_is_kept_and_a_damaged_one_is_replaced(compiles, tmp_path):
    assert [compiles(), compiles()] == [True, False]
    (kept,) = tmp_path.glob("evinv/numba/*")
    kept.write_bytes(kept.read_bytes()[:-9])
    assert [compiles(), compiles()] == [True, False]


def test_a_change_to_any_file_beside_a_kernel_compiles_it_again(compiles, monkeypatch):
    assert compiles()
    monkeypatch.setattr(_cache, "source_digest", lambda folder: "another")
    assert compiles()


def test_numbas_own_folder_is_used_if_it_is_set(compiles, monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "mine"))
    assert compiles()
    assert [path.parts[-3] for path in tmp_path.glob("*/numba/*")] == ["mine"]


@pytest.mark.parametrize("fault", [errno.ENOSPC, errno.EROFS])
def test_a_folder_that_cannot_be_written_is_named_once(compiles, monkeypatch, tmp_path, fault):
    def refuse(path, content):
        path.touch()
        raise OSError(fault, os.strerror(fault))

    monkeypatch.setattr(Path, "write_bytes", refuse)
    with pytest.warns(EvinvWarning) as caught:
        assert [compiles(), compiles()] == [True, True]
    (warning,) = caught
    assert f"{tmp_path / 'evinv'} cannot be written ({os.strerror(fault)})" in str(warning.message)
    assert not list(tmp_path.glob("evinv/numba/*"))


def evinv(*words, cache):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-m", "evinv", *map(str, words)]
    environment["XDG_CACHE_HOME"] = str(cache)
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stderr


@pytest.fixture
def reconstruct(tmp_path):
    """Runs the command on a small file, and gives what it said and the bytes of its frames."""
    events, source = example("shake", duration=0.2).events, tmp_path / "in.txt"
    table = np.c_[events.t, events.x, events.y, events.p]
    np.savetxt(source, table, "%.6f %d %d %d", header="size 64x48")

    def run(name):
        said = evinv("reconstruct", source, "-o", tmp_path / name, "--hdr", cache=tmp_path)
        return said, [path.read_bytes() for path in sorted((tmp_path / name).glob("*.npy"))]

    return run


def test_a_first_run_gives_the_bytes_of_the_second(reconstruct):
    (said, first), (said_again, second) = reconstruct("a"), reconstruct("b")
    assert COMPILING in said
    assert COMPILING not in said_again
    assert first == second != []


def test_the_doctor_leaves_nothing_to_compile(reconstruct, tmp_path):
    assert COMPILING in evinv("doctor", "--device", "cpu", "--no-timing", cache=tmp_path)
    kept = set(tmp_path.glob("evinv/*/*"))
    assert COMPILING not in reconstruct("a")[0]
    assert set(tmp_path.glob("evinv/numba/*")) <= kept

"""Long work in a new installation, beside the process that compiles."""

import functools
import itertools
import os
import threading

import pytest
import torch

from evinv import iwe, kernels
from evinv._tensors import threads
from evinv.ops import _first_run, _trust, contrast, operators, smoothing


@pytest.fixture
def compiler(monkeypatch, tmp_path):
    """Stands for the other process, which runs until it is ``finished``."""

    class Compiler:
        finished, started = threading.Event(), threading.Semaphore(0)

        def new_process(self):
            for name, value in (("_left", None), ("_is_settled", False), ("_watcher", None)):
                monkeypatch.setattr(_first_run, name, value)
            monkeypatch.setattr(smoothing.blur, "_kernels", {})
            _first_run.note_compiled.cache_clear()
            _first_run.begin_long_work()

        def run(self, *_, **__):
            self.started.release()
            self.finished.wait()

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(_first_run.subprocess, "run", Compiler().run)
    before = set(threading.enumerate())
    with kernels.choose(""):
        yield Compiler()
    Compiler.finished.set()
    for thread in set(threading.enumerate()) - before:
        thread.join()


def takes_the_kernel():
    iwe.blur(torch.rand(1, 1, 4, 5), 1.0)
    return bool(smoothing.blur._kernels)


def test_plain_torch_serves_until_one_process_has_compiled(compiler):
    for _ in range(2):
        compiler.new_process()
        assert not takes_the_kernel()
    assert compiler.started.acquire()
    compiler.finished.set()
    _first_run.await_kernels()
    assert takes_the_kernel()
    compiler.new_process()
    assert takes_the_kernel()
    assert not compiler.started.acquire(blocking=False)


def test_much_work_waits_for_the_compiler(compiler, monkeypatch):
    monkeypatch.setattr(_first_run.time, "thread_time", itertools.count(step=20).__next__)
    compiler.new_process()
    assert not takes_the_kernel()
    with monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "join", lambda *_: compiler.finished.set())
        assert not takes_the_kernel()
    assert compiler.finished.is_set()
    assert takes_the_kernel()


def test_a_compiler_that_died_is_replaced(compiler):
    _first_run._note("begun")
    os.utime(_first_run._mark("begun"), (0, 0))
    compiler.new_process()
    assert compiler.started.acquire(timeout=60)


def test_a_compiler_that_cannot_start_is_not_waited_for(compiler, monkeypatch):
    def refuse(*_, **__):
        raise FileNotFoundError

    monkeypatch.setattr(_first_run.subprocess, "run", refuse)
    compiler.new_process()
    _first_run.await_kernels()
    assert takes_the_kernel()


@pytest.mark.parametrize("reason", ["asked", "no cache", "compiled ahead"])
def test_no_compiler_is_started(compiler, monkeypatch, reason):
    if reason == "no cache":
        monkeypatch.setattr(_first_run, "cache_folder", lambda: None)
    if reason == "compiled ahead":
        for operator in operators():
            monkeypatch.setattr(operator, "_kernels", {})
        _first_run.note_compiled.cache_clear()
        for operator in (each for each in operators() if each.compiles_slowly):
            operator._kernel("numba", operator._module, operator.name)
    with kernels.choose("numba" if reason == "asked" else ""):
        compiler.new_process()
        assert takes_the_kernel()
    assert _first_run._watcher is None


def test_pointwise_code_is_kept_and_a_damaged_file_is_replaced(monkeypatch, tmp_path):
    from evinv.kernels import pointwise
    from evinv.video.update import following

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    written, write = [], pointwise._module
    monkeypatch.setattr(pointwise, "_module", lambda *given: written.append(1) or write(*given))
    trust = torch.linspace(0, 1, 42).view(1, 1, 6, 7)

    def compilations_after_a_new_start():
        forgetful = functools.cache(pointwise._compiled.__wrapped__)
        monkeypatch.setattr(pointwise, "_compiled", forgetful)
        torch.testing.assert_close(following.run("numba", trust), following.reference(trust))
        return len(written)

    assert [compilations_after_a_new_start() for _ in range(2)] == [1, 1]
    (kept,) = (tmp_path / "evinv" / "pointwise").iterdir()
    kept.write_bytes(kept.read_bytes()[:-9])
    assert [compilations_after_a_new_start() for _ in range(2)] == [2, 2]


@pytest.mark.parametrize("operator", [contrast.tile_sums, contrast.forecast_sums])
def test_standing_in_changes_no_sum(operator, monkeypatch):
    for x, y, weight, *rest in _trust.examples(operator):
        weight[0] = 0
        expected = operator.reference(x, y, weight, *rest)
        with monkeypatch.context() as patch:
            patch.setattr(_first_run, "_left", 100.0)
            torch.testing.assert_close(operator.reference(x, y, weight, *rest), expected)


def test_a_core_is_left_to_the_process_that_compiles(monkeypatch):
    monkeypatch.setattr(_first_run, "_watcher", threading.current_thread())
    with threads(3):
        with _first_run.leaving_a_core():
            assert torch.get_num_threads() == 2
        assert torch.get_num_threads() == 3

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from evinv._ops import operators, smoothing
from evinv.cli import doctor, main


@pytest.mark.skipif(torch.__version__ < "2.14", reason="the stand-in device needs torch 2.14")
def test_on_the_stand_in_device():
    pytest.importorskip("triton")
    checks = Path(__file__).with_name("on_stand_in.py")
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", checks]
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


def test_doctor_checks_and_times_every_operator(capsys, monkeypatch):
    monkeypatch.setattr(doctor, "_SIZE", (16, 16))
    monkeypatch.setattr(doctor, "_SECONDS", 0)
    assert main(["doctor", "--device", "cpu"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines if line.endswith(" ok")] == [
        operator.name for operator in operators() if operator.has_cpu_kernel
    ]
    assert lines[-1].startswith("one E2VID step")
    assert float(lines[-1].split()[-1]) > 0


def test_doctor_names_a_wrong_kernel(capsys, monkeypatch):
    monkeypatch.setattr(smoothing.blur, "_kernels", {"numba": lambda *given: given[-1].fill(0)})
    assert main(["doctor", "--device", "cpu", "--no-timing"]) == 2
    assert "kernels failed: blur;" in capsys.readouterr().err

import json
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image

import evinv
from evinv import downloads
from evinv.cli import main
from evinv.evaluation import Clip
from evinv.simulate import example

FRAME_TIMES = [0.04, 0.08, 0.12, 0.16, 0.2, 0.24]


@pytest.fixture(scope="session")
def write_sequence():
    """Saves a simulation as an Event Camera Dataset folder, with its clock moved on by `start`."""
    simulation = example("translation", duration=0.28)
    events = simulation.events

    def write(folder, start=0.0):
        (folder / "images").mkdir(parents=True)
        columns = np.column_stack([events.t + start, events.x, events.y, events.p > 0])
        np.savetxt(folder / "events.txt", columns, "%.6f %d %d %d")
        listing = {start + time: f"images/frame_{i:08d}.png" for i, time in enumerate(FRAME_TIMES)}
        for time, name in zip(FRAME_TIMES, listing.values(), strict=True):
            frame = simulation.brightness(time)[0, 0].clamp(0, 1)
            Image.fromarray((frame * 255).round().byte().numpy()).save(folder / name)
        (folder / "images.txt").write_text("".join(f"{t:.6f} {n}\n" for t, n in listing.items()))
        return folder

    return write


@pytest.fixture(scope="session")
def sequence(write_sequence, tmp_path_factory):
    return write_sequence(tmp_path_factory.mktemp("data") / "slider_far")


@pytest.fixture(autouse=True)
def _no_real_address(tmp_path, monkeypatch):
    """An empty cache of weights, and addresses that lead to no server."""
    monkeypatch.setattr(downloads, "cache_folder", lambda: tmp_path / "cache")
    for name, entry in downloads.PUBLISHED.items():
        nowhere = (tmp_path / "absent" / entry.url.rpartition("/")[2]).as_uri()
        monkeypatch.setitem(downloads.PUBLISHED, name, replace(entry, url=nowhere))


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `evinv benchmark`, and returns its status, its JSON and its messages."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(torch.hub, "get_dir", lambda: tmp_path / "no cache")
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)  # Slow, and tested elsewhere.

    def run(*arguments):
        status = main(["benchmark", *map(str, arguments), "-o", "report"])
        path = tmp_path / "report/results.json"
        return status, path.exists() and json.loads(path.read_text()), capsys.readouterr().err

    return run


@pytest.fixture
def clip(sequence):
    return Clip.from_recording(evinv.open_recording(sequence))

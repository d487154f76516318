import pytest
from recordings import simulated_sample, write_text

from evinv.cli import main


@pytest.fixture(scope="session")
def moving_scene():
    return simulated_sample()


@pytest.fixture
def reconstruct(tmp_path, monkeypatch, capsys, moving_scene):
    """Runs the command, quickly, in a folder that holds the recording ``scene``."""
    monkeypatch.chdir(tmp_path)
    write_text(tmp_path / "scene", moving_scene)
    (tmp_path / "middle").write_text("0.05\n")

    def run(line, status=0):
        result = main(["reconstruct", "--fast", "--mode", "independent", *line.split()])
        said = capsys.readouterr().err
        assert result == status, said
        return said

    return run

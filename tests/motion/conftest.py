import pytest

from evinv.motion import dense, parametric, segmentation


@pytest.fixture
def few_steps(monkeypatch):
    """Cuts every loop short. Traced operators are slow, and further rounds add no new ones."""
    ascend = parametric.ascend
    monkeypatch.setattr(parametric, "ascend", lambda *a: ascend(*a[:5], 2, *a[6:]))
    monkeypatch.setattr(dense, "_STEPS_PER_LEVEL", 1)
    monkeypatch.setattr(dense, "_SOLVER_STEPS", 1)
    monkeypatch.setattr(segmentation, "_ROUNDS", 1)

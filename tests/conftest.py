import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")

# Test images are small, and parallel workers would fight over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
torch.set_num_threads(1)
if not torch.cuda.is_available():  # Triton reads this as it is imported.
    os.environ.setdefault("TRITON_INTERPRET", "1")

# Importing these changes torch or Triton for good, so the search for doctests must pass them by.
collect_ignore = ["strict_device.py", "compile_kernels.py", "_ops/on_stand_in.py"]


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def quick_interpreter():
    """Triton's interpreter patches its language again at each call of a device function.

    That is most of its time, and once for each module is enough.
    """
    function = pytest.importorskip("triton.runtime.interpreter").InterpretedFunction
    patching, patched = function.__call__, set()

    def call(self, *arguments, **named):
        if self.fn.__module__.startswith("evinv.") or self.fn.__module__ in patched:
            return self.rewrite()(*arguments, **named)
        patched.add(self.fn.__module__)
        return patching(self, *arguments, **named)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(function, "__call__", call)
        yield


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party recordings and weights, which the repository does not hold."""
    folder = Path(os.environ.get("EVINV_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip("third-party recordings and weights are absent: set EVINV_SHARED")
    return folder

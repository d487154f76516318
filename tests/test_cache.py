import os
import subprocess
import sys

import pytest

MODULE = (
    "from evinv._cache import cached_jit\ndef f(x):\n    return x + 1\nassert cached_jit(f)(1) == 2"
)


@pytest.mark.parametrize("writable", [True, False])
def test_compiled_code_is_never_kept_beside_its_source(tmp_path, writable):
    source, cache = tmp_path / "package", tmp_path / "cache"
    source.mkdir()
    (source / "module.py").write_text(MODULE)
    if not writable:
        cache.touch()
    environment = {**os.environ, "XDG_CACHE_HOME": str(cache), "NUMBA_CACHE_DIR": ""}
    subprocess.run([sys.executable, source / "module.py"], env=environment, check=True)
    assert not list(source.rglob("*.nb?"))
    assert bool(list(tmp_path.glob("cache/evinv/*/*.nbi"))) == writable

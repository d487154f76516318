"""The hot operations, each registered with ``torch.library`` as ``evinv::<name>``.

A file here holds an operator's definition in plain torch and its backward rule. Its kernels are
the functions of the same name in the files of the same name in ``kernels/`` and ``kernels/gpu/``.
Those that treat each pixel by itself stand beside their callers, and need no kernel file.
Operators check no shapes and convert no dtypes: the public functions that call them do.
"""

import pkgutil
from importlib import import_module

from evinv.ops._operator import REGISTRY, Operator

__all__: list[str] = []


def operators() -> list[Operator]:
    """Every operator of evinv."""
    for package in ("motion", "priors", "video"):
        import_module(f"evinv.{package}")
    for module in pkgutil.iter_modules(__path__):
        import_module(f"{__name__}.{module.name}")
    return sorted(REGISTRY, key=lambda operator: operator.name)

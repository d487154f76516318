"""The hot operations, each registered with ``torch.library`` as ``evinv::<name>``.

A folder holds one operation. ``reference.py`` has its definition in plain torch and its backward
rule. Its kernels are the functions of the same name in ``cuda.py`` (Triton) and, unless
plain torch is nearly as quick there, in ``cpu.py`` (Numba).

Those that treat each pixel by itself stand beside their callers, and ``pointwise`` writes their
kernels. Operators check no shapes and convert no dtypes: the public functions that call them do.
"""

from evinv._ops.registry import REGISTRY, Operator

__all__: list[str] = []


def operators() -> list[Operator]:
    """The operators of all modules that have been imported. :mod:`evinv.video` imports them all."""
    return sorted(REGISTRY, key=lambda operator: operator.name)

"""A Triton kernel is held against its reference before its first use on a kind of device."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from evinv import kernels
from evinv._cache import recall, remember, source_digest
from evinv._tensors import as_tuple, is_capturing
from evinv.errors import EvinvWarning

Operator = Any  # The registry's, which asks this module before it runs a kernel.

# Odd, and more than one program's share.
SIZE = (2, 19, 29)
TOLERANCE = 1e-4  # Of the largest value. Rounding gives a hundredth of this.
_PASSED = "passed"

_verdicts: dict[tuple[str, torch.device], bool] = {}


def examples(
    operator: Operator, size: tuple[int, int, int] = SIZE, seed: int = 0
) -> Iterator[tuple[Any, ...]]:
    """An operator's example arguments, on the CPU. torch's own random state is left alone."""
    generator = torch.Generator("cpu").manual_seed(seed)

    def draw(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")

    yield from operator.examples(draw, *size)


def deviation(
    operator: Operator, family: str, device: torch.device, size: tuple[int, int, int] = SIZE
) -> float:
    """How far a kernel lies from the reference on the CPU, at worst, as a share of its values."""
    worst = 0.0
    with torch.no_grad(), kernels.disabled():  # A reference may call other operators.
        for arguments in examples(operator, size):
            moved = [v.to(device) if isinstance(v, Tensor) else v for v in arguments]
            results = (operator.run(family, *moved), operator.reference(*arguments))
            for found, expected in zip(*map(as_tuple, results), strict=True):
                share = (found.cpu() - expected).abs().max() / expected.abs().max().clamp(min=1e-6)
                worst = max(worst, float(share.nan_to_num(math.inf, math.inf)))
    return worst


def judge(operator: Operator, family: str, device: torch.device) -> str | None:
    """By how much a kernel is wrong, in words, or None if it is right."""
    error = deviation(operator, family, device)
    return None if error <= TOLERANCE else f"it is off by {error:.1e} of its values"


def check(operator: Operator, device: torch.device, afresh: bool = False) -> str | None:
    """What is wrong with an operator's Triton kernel on a device, or None if nothing is."""
    try:
        key = _identity(operator, device)
        verdict = "" if afresh else (recall("verdicts", key) or b"").decode()
        if not verdict:
            verdict = judge(operator, "triton", device) or _PASSED
            remember("verdicts", key, verdict.encode())
    except torch.OutOfMemoryError:  # Says nothing of the kernel.
        raise
    except Exception as error:  # Not kept, since installing what is missing would mend it.
        return f"{type(error).__name__}: {(str(error).strip().splitlines() or [''])[-1]}"
    return None if verdict == _PASSED else verdict


def is_trusted(operator: Operator, like: Tensor) -> bool:
    """Whether the kernel passes on this tensor's device. The first to fail gives a warning."""
    key = (operator.name, like.device)
    if key not in _verdicts:
        if is_capturing(like):  # The check has to read values.
            return False
        fault, is_first = check(operator, like.device), all(_verdicts.values())
        _verdicts[key] = fault is None
        if fault is not None and is_first:
            warnings.warn(
                f"the Triton kernel of {operator.name} cannot be used on {like.device} ({fault}), "
                "so plain torch stands in, which is slower; `evinv doctor` checks them all",
                EvinvWarning,
                stacklevel=2,
            )
    return _verdicts[key]


def _identity(operator: Operator, device: torch.device) -> str:
    """A verdict holds for one chip, version of torch and of Triton, and state of the source."""
    chip = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    versions = (torch.__version__, import_module("triton").__version__, source_digest())
    return repr((operator.name, chip, *versions, os.environ.get("TRITON_INTERPRET")))

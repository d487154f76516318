"""Checks and precision rules that every stage shares."""

from __future__ import annotations

import contextlib
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from evinv.errors import InputError


def can_inspect(tensor: Tensor) -> bool:
    """Whether reading the values is free: no device to wait for, and real data behind them."""
    return (
        not torch.compiler.is_compiling()
        and tensor.device.type == "cpu"
        and type(tensor) in (Tensor, torch.nn.Parameter)
    )


def has_values(tensor: Tensor) -> bool:
    """Whether the values can be read at all, if need be by waiting for the device."""
    if torch.compiler.is_compiling() or type(tensor) not in (Tensor, torch.nn.Parameter):
        return False
    if tensor.is_cuda:
        return not torch.cuda.is_current_stream_capturing()
    return not tensor.is_meta


def check_shape(name: str, tensor: Tensor, *expected: int | str) -> None:
    """Raise unless the shape matches. A string stands for a dimension of any length."""
    wanted = f"({', '.join(map(str, expected))})"
    if not isinstance(tensor, Tensor):
        raise InputError(f"{name} must be a tensor of shape {wanted}, not {type(tensor).__name__}")
    if tensor.ndim != len(expected) or any(
        not isinstance(length, str) and length != actual
        for length, actual in zip(expected, tensor.shape, strict=False)
    ):
        raise InputError(f"{name} must have shape {wanted}, not {tuple(tensor.shape)}")


def check_finite(name: str, tensor: Tensor) -> None:
    """Raise on NaN or infinity. This waits for the device, and passes tensors without values."""
    if has_values(tensor) and tensor.numel():
        extremes = torch.stack(tensor.detach().aminmax())
        if not extremes.isfinite().all():
            count = int((~tensor.isfinite()).sum())
            raise InputError(f"{name} must be finite, but {count} of its values are NaN or inf")


def full_precision(tensor: Tensor) -> AbstractContextManager[object]:
    """A context that suspends autocast on the tensor's device."""
    kind = tensor.device.type
    if kind in ("cpu", "cuda") and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return contextlib.nullcontext()


def at_least_float32(tensor: Tensor) -> Tensor:
    """Half precision cannot address a pixel, nor carry a solver's sums."""
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def pixel_grid(size: tuple[int, int], like: Tensor) -> Tensor:
    """The coordinates of every pixel centre, ``(1, 2, H, W)``, x then y."""
    rows, columns = (torch.arange(n, device=like.device, dtype=like.dtype) for n in size)
    return torch.stack(torch.meshgrid(columns, rows, indexing="xy")).unsqueeze(0)

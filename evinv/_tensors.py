"""Checks and precision rules that every stage shares."""

from __future__ import annotations

import contextlib
from collections.abc import Collection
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


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Each sample's inner product, with dimensions kept so that it broadcasts."""
    return (first * second).sum(tuple(range(1, first.ndim)), keepdim=True)


def squared_length(vectors: Tensor) -> Tensor:
    """``(B, 1, H, W)`` from ``(B, 2, H, W)``. A sum over so short a dimension would be slower."""
    x, y = vectors.split(1, 1)
    return torch.addcmul(x * x, y, y)


def safe_norm(vectors: Tensor, floor: float) -> Tensor:
    """The length of ``(B, 2, H, W)`` vectors, at least ``floor`` so that gradients are finite."""
    return squared_length(vectors).clamp(min=floor**2).sqrt()


def per_sample(value: Tensor | float, like: Tensor) -> Tensor | float:
    """A number as it is, or one value per sample shaped to broadcast over ``(B, C, H, W)``."""
    if not isinstance(value, Tensor):
        return value
    if value.numel() not in (1, like.shape[0]):
        raise InputError(f"expected one value or {like.shape[0]}, not shape {tuple(value.shape)}")
    return value.to(like).reshape(-1, 1, 1, 1)


def pad_zeros(
    image: Tensor, left: int = 0, right: int = 0, top: int = 0, bottom: int = 0
) -> Tensor:
    """Zeros around the last two dimensions."""
    return torch.nn.functional.pad(image, (left, right, top, bottom))


def check_choice(name: str, value: str, choices: Collection[str]) -> str:
    """The value, if it is one of the choices."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def hold(module: torch.nn.Module, name: str, value: Tensor | float) -> None:
    """Keep a number, a parameter or another tensor on a module, each in its proper way."""
    if isinstance(value, Tensor) and not isinstance(value, torch.nn.Parameter):
        module.register_buffer(name, value, persistent=False)
    else:
        setattr(module, name, value)

"""Checks and precision rules that every stage shares."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager

import torch
from torch import Tensor
from torch.autograd import forward_ad

from evinv.errors import InputError

PLAIN = (Tensor, torch.nn.Parameter)


def is_transformed() -> bool:
    """Whether ``torch.func`` or forward-mode differentiation is at work."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_real(tensor: Tensor) -> bool:
    """Whether there is data behind a tensor, as there is not in tracing or on ``meta``."""
    return not torch.compiler.is_compiling() and type(tensor) in PLAIN and not tensor.is_meta


def is_capturing(tensor: Tensor) -> bool:
    """Whether work on the tensor's device is being recorded into a CUDA graph, and not run."""
    return tensor.is_cuda and torch.cuda.is_current_stream_capturing()


def has_values(tensor: Tensor) -> bool:
    """Whether the values can be read at all, if need be by waiting for the device."""
    return (
        is_real(tensor)
        and not is_capturing(tensor)
        and not torch._C._are_functorch_transforms_active()
    )


def can_inspect(tensor: Tensor) -> bool:
    """Whether reading the values is free: no device to wait for, and real data behind them."""
    return tensor.is_cpu and has_values(tensor)


def is_all(values: Tensor, value: float) -> bool:
    """Whether work on account of these can be skipped. A device is not asked: that would wait."""
    if not can_inspect(values) or values.requires_grad:
        return False
    array = values.numpy()
    return array.item(0) == value and 0 not in (array == value).tobytes()


def wants_gradient(*tensors: Tensor) -> bool:
    """Whether autograd would record an operation on these."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def check_shape(name: str, tensor: Tensor, *expected: int | str) -> None:
    """Raise unless the shape matches. A string stands for a dimension of any length."""
    if isinstance(tensor, Tensor) and tensor.ndim == len(expected):
        for length, actual in zip(expected, tensor.shape, strict=False):
            if not isinstance(length, str) and length != actual:
                break
        else:
            return
    # Only now, because torch.compile cannot format a length that changes from call to call.
    wanted = f"({', '.join(map(str, expected))})"
    if not isinstance(tensor, Tensor):
        raise InputError(f"{name} must be a tensor of shape {wanted}, not {type(tensor).__name__}")
    raise InputError(f"{name} must have shape {wanted}, not {tuple(tensor.shape)}")


def check_finite(name: str, tensor: Tensor) -> None:
    """Raise on NaN or infinity. This waits for the device, and passes tensors without values."""
    if has_values(tensor) and tensor.numel():
        extremes = torch.stack(tensor.detach().aminmax()).tolist()
        if not all(map(math.isfinite, extremes)):
            count = int((~tensor.isfinite()).sum())
            raise InputError(f"{name} must be finite, but {count} of its values are NaN or inf")


def constant(build: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Keep what ``build(*numbers)`` makes on the CPU, for each device and dtype that asks for it.

    The result is called as ``(like, *numbers)``. What it returns is shared, so never write to it.
    """

    def make(device: torch.device, dtype: torch.dtype, *numbers: object) -> Tensor:
        table = build(*numbers)
        if table.is_complex():
            dtype = torch.complex128 if dtype == torch.float64 else torch.complex64
        return table.to(device, table.dtype if table.dtype == torch.long else dtype)

    # A tensor from inference mode could not be saved for a later backward pass.
    kept = functools.lru_cache(maxsize=64)(torch.inference_mode(False)(make))

    @functools.wraps(build)
    def find(like: Tensor, *numbers: object) -> Tensor:
        traced = not is_real(like) or torch._C._are_functorch_transforms_active()
        return (make if traced else kept)(like.device, like.dtype, *numbers)

    return find


def full_precision(tensor: Tensor) -> AbstractContextManager[object]:
    """A context that suspends autocast on the tensor's device."""
    kind = "cpu" if tensor.is_cpu else tensor.device.type
    if kind in ("cpu", "cuda") and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return contextlib.nullcontext()


def at_least_float32(tensor: Tensor) -> Tensor:
    """Half precision cannot address a pixel, nor carry a solver's sums."""
    return tensor if tensor.dtype in (torch.float32, torch.float64) else tensor.float()


def alike(*tensors: Tensor) -> list[Tensor]:
    """The tensors in one dtype: float64 if any has it, or else float32."""
    dtype = torch.float64 if torch.float64 in [v.dtype for v in tensors] else torch.float32
    return [v if v.dtype == dtype else v.to(dtype) for v in tensors]


def as_tuple(result: Tensor | tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return result if isinstance(result, tuple) else (result,)


def pixel_grid(size: tuple[int, int], like: Tensor) -> Tensor:
    """The coordinates of every pixel centre, ``(1, 2, H, W)``, x then y."""
    rows, columns = (torch.arange(n, device=like.device, dtype=like.dtype) for n in size)
    return torch.stack(torch.meshgrid(columns, rows, indexing="xy")).unsqueeze(0)


@constant
def kept_grid(height: int, width: int) -> Tensor:
    """:func:`pixel_grid`, for what asks for it again and again."""
    return pixel_grid((height, width), torch.empty(0, dtype=torch.float32, device="cpu"))


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Each sample's inner product, with dimensions kept so that it broadcasts."""
    return (first * second).sum(tuple(range(1, first.ndim)), keepdim=True)


def squared_length(vectors: Tensor) -> Tensor:
    """``(B, 1, H, W)`` from ``(B, 2, H, W)``. A sum over so short a dimension would be slower."""
    x, y = vectors.split(1, 1)
    return torch.addcmul(x * x, y, y)


def symmetric_product(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each pixel's matrix, as planes that begin with xx, xy and yy, times its vector."""
    return matrices[:, :2] * vectors[:, :1] + matrices[:, 1:3] * vectors[:, 1:]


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


def each_sample(value: Tensor | float, like: Tensor) -> Tensor:
    """A number, or one value per sample, as a ``(B,)`` tensor."""
    value = per_sample(value, like)
    if isinstance(value, Tensor):
        return value.flatten().expand(like.shape[0])
    return like.new_full((like.shape[0],), value)


def magnitude(value: Tensor | float) -> Tensor | float:
    """The absolute value, with a gradient at zero too."""
    return torch.where(value < 0, -value, value) if isinstance(value, Tensor) else abs(value)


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


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """A copy on the device, which the host does not wait for."""
    pinned = tensor.pin_memory() if device.type == "cuda" and tensor.numel() else tensor
    return pinned.to(device, non_blocking=True)


def download(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Tensors of one dtype on the CPU, for the price of one wait."""
    if tensors[0].is_cpu:
        return list(tensors)
    flat = torch.cat([tensor.flatten() for tensor in tensors]).cpu()
    parts = flat.split([tensor.numel() for tensor in tensors])
    return [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]

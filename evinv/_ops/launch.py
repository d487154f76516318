"""How the Triton kernels are declared and launched, and where each program finds its work."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

# Four elements for each of 128 threads. The kernels are bound by memory, so this only has to hide
# its latency, and to give a 240x180 image a program for each of a large GPU's multiprocessors.
BLOCK = tl.constexpr(512)


def kernel(function: Callable[..., None]) -> Any:
    """Compile once for all values of the integers, so that a new length costs no compilation."""
    parameters = inspect.signature(function).parameters.items()
    integers = [name for name, given in parameters if given.annotation in (int, tl.int64)]
    return triton.jit(function, do_not_specialize=integers)


def blocks(length: int) -> int:
    return -(-length // BLOCK.value)


def launch(function: Any, programs: int, first: Tensor, *arguments: Any, warps: int = 4) -> None:
    """Run on the first argument's device. The grid has one axis: the others end at 65,535."""
    with torch.cuda.device(first.device if first.is_cuda else -1):
        function[(programs,)](first, *arguments, num_warps=warps)


def launch_pixels(function: Any, image: Tensor, *arguments: Any) -> None:
    """Cover each plane of ``(B, C, H, W)``. The height and the width become the last arguments."""
    batch, channels, height, width = image.shape[:4]
    launch(function, batch * channels * blocks(height * width), image, *arguments, height, width)


def new_partials(like: Tensor, length: int) -> Tensor:
    """Room for one number from each program that covers ``length`` elements of each sample."""
    return like.new_empty(len(like), blocks(length))


@triton.jit
def locate(length: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """This program's row of an array, and its indices in that row, both in 64 bits."""
    count, program = (length + BLOCK - 1) // BLOCK, tl.program_id(0).to(tl.int64)
    return program // count, program % count * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def locate_pixels(
    height: tl.tensor, width: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """This program's plane in 64 bits, and within it its indices, rows, columns and their mask."""
    plane, index = locate(height * width)
    index = index.to(tl.int32)  # Division in 64 bits is several times slower.
    return plane, index, index // width, index % width, index < height * width

"""Many of ADMM's steps in one call."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from evinv._ops.admm import Parts, retrace
from evinv._ops.admm.driver import Driver, Kernel
from evinv._ops.spectral import cuda as spectral
from evinv._ops.splitting import cuda as splitting
from evinv._ops.stencil import cuda as stencil


def _empty_like(like: Tensor) -> Tensor:
    return like.new_empty(*like.shape)


_kernels = Parts.of(stencil, spectral, splitting)
_driver = Driver(_kernels, _empty_like)
admm_solve, admm_trace = _driver.solve, _driver.trace


def _returning(kernel: Kernel, likes: Sequence[Tensor], *inputs: Any) -> Any:
    results = [_empty_like(like) for like in likes]
    kernel(*inputs, *results)
    return results if len(results) > 1 else results[0]


def admm_retrace(*arguments: Any) -> None:
    given, outputs = arguments[:-6], arguments[-6:]
    image, dual = outputs[:2]

    def add_products(first: Tensor, second: Tensor, total: Tensor | None) -> Any:
        _kernels.products(first, second, total, outputs[-1])
        return outputs[-1]

    likes = [image], [image], [dual, image], [dual], [image, dual, image]
    parts = (functools.partial(_returning, *pair) for pair in zip(_kernels, likes, strict=False))
    found = retrace(Parts._make([*parts, add_products]), *given)
    for out, value in zip(outputs[:-1], found, strict=False):
        out[:] = value

"""One call, with plain torch, a Numba kernel and a Triton kernel behind it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from evinv import kernels
from evinv._ops import trust
from evinv._tensors import PLAIN, as_tuple, is_transformed

# From `draw(*shape)`, which gives normal random numbers, and B, H and W, to lists of arguments.
Examples = Callable[[Callable[..., Tensor], int, int, int], Iterable[tuple[Any, ...]]]
# From which arguments want a gradient, the outputs' gradients, and the arguments themselves, to
# the gradients of the leading arguments.
Rule = Callable[..., Sequence[Tensor | None]]

NUMBERS = (int, float, bool)
_FLOAT32, _has_storage = torch.float32, torch._C._has_storage
REGISTRY: list[Operator] = []
_library = torch.library.Library("evinv", "FRAGMENT")


class Operator:
    """An operation on tensors of one dtype and device, which changes none of them.

    Its first argument is a tensor.

    Args:
        reference: Its definition in plain torch, with annotations. It serves wherever no kernel
            does: float64, ``torch.func`` and forward mode among them.
        outputs: From the same arguments, the empty outputs. A kernel takes the arguments, then
            these, all contiguous, and fills them.
        examples: Arguments that reach every variant of the kernels. The tests, the compile check
            and the check on first use all run on them.
        atomic: Whether the Triton kernel adds in no fixed order.
        differentiable: False if it serves only where no gradient is taken.
        folder: Where its kernels are; by default beside its definition. A folder has no ``cpu.py``
            if plain torch is nearly as quick there.
    """

    def __init__(
        self,
        reference: Callable[..., Any],
        outputs: Callable[..., Any],
        examples: Examples,
        atomic: bool = False,
        differentiable: bool = True,
        folder: str | None = None,
    ) -> None:
        self.differentiable = differentiable
        self.reference, self.outputs, self.examples = reference, outputs, examples
        self.name, self.atomic, self.__doc__ = reference.__name__, atomic, reference.__doc__
        self.folder = folder or reference.__module__.split(".")[-2]
        self.has_cpu_kernel = Path(__file__).with_name(self.folder).joinpath("cpu.py").exists()
        self.rule: Rule = functools.partial(pull_back, reference)
        self._kernels: dict[str, Callable[..., None]] = {}
        _library.define(self.name + torch.library.infer_schema(reference, mutates_args=()))
        _library.impl(self.name, self._dispatched, "CompositeExplicitAutograd")
        self.registered = getattr(torch.ops.evinv, self.name).default
        torch.library.register_fake(self.registered, outputs, lib=_library)
        torch.library.register_autograd(
            self.registered, self._backward, setup_context=_save, lib=_library
        )
        REGISTRY.append(self)

    def backward(self, rule: Rule) -> Rule:
        """Give the backward rule. Without one, the reference is run again and differentiated.

        A rule made of operators and torch functions can be differentiated in its turn.
        """
        self.rule = rule
        return rule

    def __call__(self, *arguments: Any) -> Any:
        if is_transformed():
            return self.reference(*arguments)
        if torch.compiler.is_compiling():
            return self.registered(*arguments)
        if torch._C._len_torch_dispatch_stack() and kernels.enabled():  # A mode must see the call.
            return self.registered(*arguments)
        family, is_recorded = self._choose(arguments)
        if family is None:
            return self.reference(*arguments)
        if is_recorded:
            return self.registered(*arguments)
        return self.run(family, *arguments)  # The dispatcher would double a small call's time.

    def run(self, family: str, *arguments: Any) -> Any:
        """Run the ``numba`` or the ``triton`` kernel, with no question asked."""
        outputs = self.outputs(*arguments)
        if family == "numba":
            given = [_to_array(v) if type(v) in PLAIN else v for v in arguments]
            given += [v.numpy() for v in as_tuple(outputs)]
        else:
            given = [v.contiguous() if type(v) in PLAIN else v for v in arguments]
            given += as_tuple(outputs)
        self._kernel(family, self.name)(*given)
        return outputs

    def _kernel(self, family: str, name: str) -> Callable[..., None]:
        if family not in self._kernels:
            file = "cpu" if family == "numba" else "cuda"
            self._kernels[family] = getattr(import_module(f"evinv._ops.{self.folder}.{file}"), name)
        return self._kernels[family]

    def _choose(self, arguments: tuple[Any, ...]) -> tuple[str | None, bool]:
        """Whose kernel can take the call, and whether autograd would record it."""
        first, requires_grad = arguments[0], False
        family = None if torch._C._is_tracing() else kernels.family(first)
        if family is None or (family == "numba" and not self.has_cpu_kernel):
            return None, False
        device = first.device
        for value in arguments:
            if type(value) in PLAIN:
                if value.dtype is not _FLOAT32 or value.device != device:
                    return None, False
                if not _has_storage(value) or not value.numel():
                    return None, False
                requires_grad = requires_grad or value.requires_grad
            elif type(value) not in NUMBERS and isinstance(value, Tensor):
                return None, False
        if family == "triton":
            is_barred = self.atomic and torch.are_deterministic_algorithms_enabled()
            family = None if is_barred or not trust.is_trusted(self, first) else family
        return family, requires_grad and torch.is_grad_enabled()

    def _dispatched(self, *arguments: Any) -> Any:
        family, _ = self._choose(arguments)
        if family is not None:
            return self.run(family, *arguments)
        result = self.reference(*arguments)
        # Compiled code relies on the strides of `outputs`.
        fresh = tuple(v.clone(memory_format=torch.contiguous_format) for v in as_tuple(result))
        return fresh if isinstance(result, tuple) else fresh[0]

    def _backward(self, ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        saved = zip(ctx.saved_tensors, ctx.numbers, strict=True)
        arguments = [number if tensor is None else tensor for tensor, number in saved]
        if all(value is None for value in upstream):
            return (None,) * len(arguments)
        if any(value is None for value in upstream):
            pairs = zip(upstream, self.outputs(*arguments), strict=True)
            upstream = tuple(empty.zero_() if value is None else value for value, empty in pairs)
        gradients = self.rule(
            ctx.needs_input_grad, upstream if len(upstream) > 1 else upstream[0], *arguments
        )
        kept = (v if w else None for v, w in zip(gradients, ctx.needs_input_grad, strict=False))
        return (*kept, *[None] * (len(arguments) - len(gradients)))


def operator(
    outputs: Callable[..., Any],
    examples: Examples,
    atomic: bool = False,
    differentiable: bool = True,
) -> Callable[[Callable[..., Any]], Operator]:
    """Make an :class:`Operator` of the function that defines it."""
    return lambda reference: Operator(reference, outputs, examples, atomic, differentiable)


def pull_back(
    function: Callable[..., Any], wanted: Sequence[bool], upstream: Any, *arguments: Any
) -> list[Tensor | None]:
    """A backward rule for any function: run it again, and let autograd differentiate that."""
    higher_order = torch.is_grad_enabled()
    with torch.enable_grad():
        # Aliases keep the derivatives partial where one argument was computed from another.
        inputs = [v.view_as(v) if w else v for v, w in zip(arguments, wanted, strict=True)]
        pairs = zip(as_tuple(function(*inputs)), as_tuple(upstream), strict=True)
        reached = [pair for pair in pairs if pair[0].requires_grad]
    if not reached:  # As when only the condition of a `where` wants a gradient.
        return [None] * len(wanted)
    outputs, seeds = zip(*reached, strict=True)
    leaves = [value for value, want in zip(inputs, wanted, strict=True) if want]
    found = iter(
        torch.autograd.grad(outputs, leaves, seeds, create_graph=higher_order, allow_unused=True)
    )
    return [next(found) if want else None for want in wanted]


def like_first(first: Tensor, *_: Any) -> Tensor:
    """The ``outputs`` of an operator whose result is shaped like its first argument."""
    return torch.empty_like(first, memory_format=torch.contiguous_format)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*(value if isinstance(value, Tensor) else None for value in inputs))
    ctx.numbers = [None if isinstance(value, Tensor) else value for value in inputs]


def _to_array(tensor: Tensor) -> Any:
    array = (tensor.detach() if tensor.requires_grad else tensor).numpy()
    return array if array.flags.c_contiguous else array.copy()

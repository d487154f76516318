"""Objects that hold tensors, and behave as PyTorch users expect of a tensor."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from evinv import camera
from evinv.errors import InputError

_LENSES = {name: getattr(camera, name) for name in camera.__all__}
torch.serialization.add_safe_globals(list(_LENSES.values()))


def check_device(device: torch.device | str | int | None) -> None:
    """Refuse Apple's GPUs by name, before torch refuses a dtype."""
    if isinstance(device, str | torch.device) and torch.device(device).type == "mps":
        raise InputError(
            "evinv does not run on Apple's MPS, which has no float64 for the events' times: "
            "keep them on the CPU"
        )


class TensorContainer:
    """A subclass is a pytree, which ``torch.func`` and ``torch.export`` take and return.

    It also loads with ``torch.load``'s defaults. Dataclasses need to do no more than inherit.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        pytree.register_pytree_node(
            cls,
            cls._flatten,
            lambda children, context: cls._unflatten(list(children), context),
            serialized_type_name=f"{cls.__module__}.{cls.__qualname__}",
            to_dumpable_context=_dump,
            from_dumpable_context=_load,
            flatten_with_keys_fn=_flatten_with_keys,
        )
        if cls.__module__.startswith("evinv."):  # What else may be unpickled is the user's call.
            torch.serialization.add_safe_globals([cls])

    def _flatten(self) -> tuple[list[Any], list[Any]]:
        """The fields that are present, and a context that starts with their names.

        A context holds lists, plain values and lenses only, so that an export can be saved.
        """
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        names = [field.name for field in fields if getattr(self, field.name) is not None]
        return [getattr(self, name) for name in names], [names]

    @classmethod
    def _unflatten(cls, children: list[Any], context: list[Any]) -> Self:
        absent = {field.name: None for field in dataclasses.fields(cls)}  # type: ignore[arg-type]
        return cls(**absent | dict(zip(context[0], children, strict=True)))

    def _apply(self, change: Callable[[Tensor], Tensor]) -> Self:
        return pytree.tree_map_only(Tensor, change, self)

    def to(self, device: torch.device | str | None = None, *, non_blocking: bool = False) -> Self:
        """A copy on a device."""
        return self._apply(lambda tensor: tensor.to(device, non_blocking=non_blocking))

    def cpu(self) -> Self:
        return self.to("cpu")

    def cuda(self, device: torch.device | int | None = None, non_blocking: bool = False) -> Self:
        return self._apply(lambda tensor: tensor.cuda(device, non_blocking))

    def detach(self) -> Self:
        """A copy that shares its memory, and is cut off from autograd."""
        return self._apply(Tensor.detach)


def _flatten_with_keys(container: TensorContainer) -> tuple[list[tuple[Any, Any]], list[Any]]:
    children, context = container._flatten()
    return list(zip(map(pytree.GetAttrKey, context[0]), children, strict=True)), context


def _dump(context: list[Any]) -> str:
    return json.dumps(
        context, default=lambda lens: {type(lens).__name__: dataclasses.astuple(lens)}
    )


def _load(text: str) -> list[Any]:
    def lens(entry: dict[str, list[float]]) -> camera.Camera:
        ((name, numbers),) = entry.items()
        return _LENSES[name](*numbers)

    return json.loads(text, object_hook=lens)

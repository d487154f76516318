"""Read other people's checkpoints without running any code that they hold."""

from __future__ import annotations

import os
import pickle
import re
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import TypeVar

import torch
from torch import Tensor, nn

from evinv.errors import InputError

__all__ = ["assign_weights", "read_weights", "rename_weights", "weight_shape"]

ModuleT = TypeVar("ModuleT", bound=nn.Module)


class _Inert:
    """Receives the attributes of a pickled training configuration, and does nothing with them."""


# ECNN and FireNet+ were saved along with their trainer's configuration object.
_STAND_INS = [(_Inert, "parse_config.ConfigParser"), (PurePosixPath, "pathlib.PosixPath")]


def read_weights(path: str | os.PathLike[str], what: str, source: str) -> dict[str, Tensor]:
    """The tensors of a bare or wrapped state dict, on the CPU, without DataParallel's prefix.

    Args:
        path: The checkpoint.
        what: The network's name, for messages.
        source: Where to get the file, for when it is missing.
    """
    path = Path(path)
    if not path.is_file():
        raise InputError(f"no {what} checkpoint at {path}: get it from {source}")
    try:
        with torch.serialization.safe_globals(list(_STAND_INS)):
            content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # A damaged file fails with whatever its bytes happen to trip.
        refused = re.search(r"GLOBAL (\S+)", str(error))
        if isinstance(error, pickle.UnpicklingError) and refused:
            reason = f"it holds a pickled {refused[1]}, and only tensors and plain data are loaded"
        elif isinstance(error, PermissionError):
            reason = "permission denied"
        else:
            reason = f"it is damaged, or no PyTorch file. Get it from {source}"
        raise InputError(f"cannot read the {what} checkpoint {path}: {reason}") from error
    if isinstance(content, Mapping):
        content = content.get("state_dict", content)
    if not isinstance(content, Mapping) or not any(isinstance(v, Tensor) for v in content.values()):
        raise InputError(f"{path} holds no state dict, so it is no {what} checkpoint")
    weights = {
        str(name).removeprefix("module."): value
        for name, value in content.items()
        if isinstance(value, Tensor)
    }
    for name, value in weights.items():
        if not value.isfinite().all():
            raise InputError(f"the {what} checkpoint {path} holds NaN or infinity in {name}")
    return weights


def rename_weights(
    weights: Mapping[str, Tensor], rules: Sequence[tuple[str, str]]
) -> dict[str, Tensor]:
    r"""Apply regular-expression substitutions, in order, to every name.

    >>> list(rename_weights({"m_head.weight": torch.zeros(1)}, [(r"^m_", "")]))
    ['head.weight']
    """
    renamed = dict(weights)
    for pattern, replacement in rules:
        renamed = {re.sub(pattern, replacement, name): value for name, value in renamed.items()}
    return renamed


def weight_shape(weights: Mapping[str, Tensor], name: str, what: str) -> torch.Size:
    """The shape of a convolution's kernel, from which a loader learns a network's widths."""
    if name not in weights or weights[name].ndim != 4:
        raise InputError(f"this is no {what} checkpoint: its first weight is {next(iter(weights))}")
    return weights[name].shape


def assign_weights(module: ModuleT, weights: Mapping[str, Tensor], what: str) -> ModuleT:
    """Load every weight or raise, so that no layer stays random. Returns the frozen module."""
    own, given = (
        {name: value.shape for name, value in state.items() if "num_batches_tracked" not in name}
        for state in (module.state_dict(), weights)
    )
    misfits = sorted(name for name in own.keys() | given.keys() if own.get(name) != given.get(name))
    if misfits:
        raise InputError(
            f"this is no {what} checkpoint: {len(misfits)} weights are missing, unknown or of "
            f"another shape, such as {misfits[0]}"
        )
    module.load_state_dict(weights, strict=False)
    return module.eval().requires_grad_(False)


def merge_keys(state: dict[str, Tensor], prefix: str, renamed: Mapping[str, str]) -> None:
    """Give a state dict's entries their present names, in place. Those that have them prevail."""
    for old, new in renamed.items():
        for key in [key for key in state if key.startswith(prefix + old)]:
            state.setdefault(prefix + new + key.removeprefix(prefix + old), state.pop(key))

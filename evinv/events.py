"""A packet of events, or a batch of packets padded to one length."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from evinv._containers import TensorContainer, check_device
from evinv._tensors import check_finite, check_shape, has_values
from evinv.camera import Camera
from evinv.errors import InputError

__all__ = ["Events"]

_PER_EVENT = ("t", "x", "y", "p", "weight", "valid")
_TENSORS = (*_PER_EVENT, "span")


class Events(TensorContainer):
    """Events as tensors of shape ``(N,)``, or ``(B, N)`` for a batch.

    Args:
        t: Seconds on the recording's clock. Kept as float64.
        x, y: Column and row, which may be fractional and may require gradients. Kept as
            float32, unless they are float64 and need it: fractional, or with gradients or a float64
            weight. :meth:`to` gives float64 in any case.
        p: Polarity as bool, 0/1 or -1/+1. Kept as -1/+1.
        size: The sensor's ``(H, W)``.
        weight: How much each event counts; 1 if omitted.
        valid: False where a batch is padded. :meth:`stack` sets it.
        span: Start and end of the window in seconds, ``(2,)`` or ``(B, 2)``. By default, the
            times of the first and last event.
        camera: The lens, if it is known.
        validate: Refuse NaN, and coordinates outside the sensor. On a GPU, that waits for it.

    >>> events = Events(torch.tensor([0.0, 0.5]), torch.tensor([1, 2]), torch.tensor([0, 1]),
    ...                 torch.tensor([True, False]), size=(2, 3))
    >>> Events.stack([events, events.select(slice(1))]).signed_weight
    tensor([[ 1., -1.],
            [ 1.,  0.]])
    """

    def __init__(
        self,
        t: Tensor,
        x: Tensor,
        y: Tensor,
        p: Tensor,
        size: tuple[int, int],
        *,
        weight: Tensor | None = None,
        valid: Tensor | None = None,
        span: Tensor | tuple[float, float] | None = None,
        camera: Camera | None = None,
        validate: bool = True,
    ) -> None:
        t, x, y, p = (torch.as_tensor(column) for column in (t, x, y, p))
        check_device(x.device)
        if t.ndim not in (1, 2):
            raise InputError(f"t must have shape (N,) or (B, N), not {tuple(t.shape)}")
        for name, column in zip(_PER_EVENT[1:], (x, y, p, weight, valid), strict=True):
            if column is not None:
                check_shape(f"{name}, like t,", column, *t.shape)
                if column.device != t.device:
                    raise InputError(f"t is on {t.device}, but {name} is on {column.device}")
        if len(size) != 2 or min(size) < 1:
            raise InputError(f"size must be (height, width), both positive, not {size}")
        dtype = torch.float64 if _needs_float64(x, y, weight, validate) else torch.float32
        self.t = t.to(torch.float64)
        self.x, self.y = x.to(dtype), y.to(dtype)
        self.p = (p.to(dtype) > 0).to(dtype) * 2 - 1
        self.size = (int(size[0]), int(size[1]))
        self.weight = None if weight is None else weight.to(dtype)
        self.valid = valid
        self.span = None
        if span is not None:
            self.span = torch.as_tensor(span, dtype=torch.float64, device=t.device)
            check_shape("span", self.span, *t.shape[:-1], 2)
        self.cameras: tuple[Camera | None, ...] = (camera,) * self.batch_size
        if validate and has_values(self.x) and self.x.numel():
            self._check_values()

    def _check_values(self) -> None:
        columns = {name: getattr(self, name) for name in ("t", "x", "y", "weight")}
        columns = {name: column.detach() for name, column in columns.items() if column is not None}
        ends = torch.stack([end for column in columns.values() for end in column.aminmax()])
        ranges = dict(zip(columns, ends.view(-1, 2).tolist(), strict=True))  # One wait for all.
        for name, extremes in ranges.items():
            if not all(map(math.isfinite, extremes)):
                check_finite(name, columns[name])
        for name, length in (("x", self.size[1]), ("y", self.size[0])):
            low, high = ranges[name]
            if low <= -1 or high >= length:
                raise InputError(
                    f"{name} runs from {low:g} to {high:g}, outside a sensor of "
                    f"size=(height, width)={self.size}"
                )

    @property
    def batch_size(self) -> int:
        """The number of packets: 1 for a single one."""
        return self.t.shape[0] if self.t.ndim == 2 else 1

    @property
    def device(self) -> torch.device:
        """Where the events' tensors are."""
        return self.x.device

    @property
    def dtype(self) -> torch.dtype:
        """The type of coordinates, polarities and weights."""
        return self.x.dtype

    @property
    def camera(self) -> Camera | None:
        """The lens that all packets share, if they do."""
        return self.cameras[0] if len(set(self.cameras)) == 1 else None

    @property
    def mask(self) -> Tensor:
        """True for events, False for padding."""
        return torch.ones_like(self.x, dtype=torch.bool) if self.valid is None else self.valid

    @property
    def signed_weight(self) -> Tensor:
        """Polarity times weight, and 0 for padding."""
        signed = self.p if self.weight is None else self.p * self.weight
        return signed if self.valid is None else torch.where(self.valid, signed, 0)

    def __len__(self) -> int:
        """The number of events in a packet, or of packets in a batch."""
        return self.t.shape[0]

    def __repr__(self) -> str:
        return f"Events(shape={tuple(self.t.shape)}, size={self.size}, device={self.device})"

    def window(self) -> tuple[Tensor, Tensor]:
        """Each packet's start and end in seconds, float64. Both are 0 for an empty packet."""
        if self.span is not None:
            return self.span.select(-1, 0), self.span.select(-1, 1)
        if self.t.shape[-1] == 0:
            nothing = self.t.new_zeros(self.t.shape[:-1])
            return nothing, nothing
        if self.valid is None:
            return self.t.amin(-1), self.t.amax(-1)
        start = torch.where(self.valid, self.t, torch.inf).amin(-1)
        end = torch.where(self.valid, self.t, -torch.inf).amax(-1)
        return start.nan_to_num(posinf=0), end.nan_to_num(neginf=0)

    def reference_time(self, t_ref: Tensor | float | None = None) -> Tensor:
        """``t_ref`` as float64 of shape ``(B,)``; by default the middle of each window."""
        if t_ref is None:
            start, end = self.window()
            return ((start + end) / 2).reshape(-1)
        if not isinstance(t_ref, Tensor):
            return self.t.new_full((self.batch_size,), t_ref)
        if t_ref.numel() not in (1, self.batch_size):
            raise InputError(f"t_ref must hold 1 or {self.batch_size} times, not {t_ref.numel()}")
        return t_ref.to(self.t).reshape(-1).expand(self.batch_size)

    def replace(self, **fields: Any) -> Events:
        """A copy with some attributes swapped, without conversion or checks."""
        unknown = fields.keys() - vars(self).keys()
        if unknown:
            raise InputError(f"Events has no attribute {sorted(unknown)[0]!r}")
        events = object.__new__(type(self))  # `copy.copy` takes several times as long.
        vars(events).update(vars(self), **fields)
        return events

    def _map(self, change: Callable[[Tensor], Tensor], names: Sequence[str]) -> Events:
        present = {name: getattr(self, name) for name in names}
        return self.replace(**{k: change(v) for k, v in present.items() if v is not None})

    def _flatten(self) -> tuple[list[Any], list[Any]]:
        names = [name for name in _TENSORS if getattr(self, name) is not None]
        cameras = self.cameras[:1] if len(set(self.cameras)) == 1 else self.cameras
        return [getattr(self, name) for name in names], [names, list(self.size), list(cameras)]

    @classmethod
    def _unflatten(cls, children: list[Any], context: list[Any]) -> Self:
        names, size, lenses = context
        events = cls.__new__(cls)
        for name, value in (
            dict.fromkeys(_TENSORS) | dict(zip(names, children, strict=True))
        ).items():
            setattr(events, name, value)
        events.size = (size[0], size[1])
        cameras = tuple(lenses)
        # vmap takes the batch apart, and a pytree's leaves need not be tensors at all.
        count = events.batch_size if isinstance(events.t, Tensor) else len(cameras)
        shared = cameras[:1] if len(cameras) == 1 else (None,)
        events.cameras = cameras if len(cameras) == count else shared * int(count)
        return events

    def to(
        self,
        device: torch.device | str | torch.dtype | None = None,
        dtype: torch.dtype | None = None,
        non_blocking: bool = False,
    ) -> Events:
        """Move to a device, or change the dtype of everything but time.

        Half precision cannot address a pixel, so asking for it gives float32.
        """
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        check_device(device)
        dtype = dtype if dtype in (None, torch.float64) else torch.float32
        moved = self._map(lambda v: v.to(device, non_blocking=non_blocking), _TENSORS)
        return moved._map(lambda v: v.to(dtype=dtype), ("x", "y", "p", "weight"))

    def pin_memory(self) -> Events:
        """Page-locked copies, for ``DataLoader(pin_memory=True)``."""
        return self._map(Tensor.pin_memory, _TENSORS)

    def batched(self) -> Events:
        """A batch: itself, or a single packet as a batch of one."""
        if self.t.ndim == 2:
            return self
        return self._map(lambda v: v.unsqueeze(0), _TENSORS)

    def select(self, index: Tensor | slice) -> Events:
        """Some of each packet's events, by slice, indices or a mask of shape ``(N,)``."""
        return self._map(lambda v: v[..., index], _PER_EVENT).replace(span=None)

    def repeat_packets(self, times: int) -> Events:
        """A batch in which each packet stands ``times`` times in a row."""
        repeated = self.batched()._map(lambda v: v.repeat_interleave(times, 0), _TENSORS)
        return repeated.replace(cameras=tuple(c for c in self.cameras for _ in range(times)))

    def unbind(self) -> list[Events]:
        """The packets of a batch, without their padding."""
        batch = self.batched()
        packets = []
        for index, camera in enumerate(batch.cameras):
            row = batch._map(lambda v, i=index: v[i], _TENSORS)  # type: ignore[misc]
            kept = row if row.valid is None else row.select(row.valid)
            packets.append(kept.replace(valid=None, span=row.span, cameras=(camera,)))
        return packets

    @staticmethod
    def stack(packets: Sequence[Events]) -> Events:
        """One batch from single packets of any lengths."""
        first = _check_alike(packets)
        length = max(map(len, packets))

        def padded(columns: list[Tensor]) -> Tensor:
            return torch.stack([pad(column, (0, length - len(column))) for column in columns])

        fields = {name: padded(columns) for name, columns in _columns(packets).items()}
        if any(len(packet) < length for packet in packets):
            fields["valid"] = padded([packet.mask for packet in packets])
        if any(packet.span is not None for packet in packets):
            fields["span"] = torch.stack([torch.stack(packet.window()) for packet in packets])
        return first.replace(**fields, cameras=tuple(packet.camera for packet in packets))

    @staticmethod
    def concatenate(packets: Sequence[Events]) -> Events:
        """One packet from consecutive ones."""
        first = _check_alike(packets)
        joined = {name: torch.cat(columns) for name, columns in _columns(packets).items()}
        return first.replace(**joined, span=None)


def _needs_float64(x: Tensor, y: Tensor, weight: Tensor | None, may_wait: bool) -> bool:
    """A table's columns are float64 whatever they hold, and no kernel takes that."""
    if torch.float64 not in (x.dtype, y.dtype):
        return False
    if x.requires_grad or y.requires_grad or (weight is not None and weight.dtype == torch.float64):
        return True
    if not has_values(x) or not (x.is_cpu or may_wait):
        return True
    return bool((x % 1).any() | (y % 1).any())


def _check_alike(packets: Sequence[Events]) -> Events:
    if not packets:
        raise InputError("at least one packet of events is needed")
    for packet in packets:
        if packet.t.ndim != 1:
            raise InputError("only single packets can be joined: unbind() a batch first")
        if packet.size != packets[0].size:
            raise InputError(f"packets differ in sensor size: {packets[0].size} and {packet.size}")
    return packets[0]


def _columns(packets: Sequence[Events]) -> dict[str, list[Tensor]]:
    """Each attribute across packets, with defaults where only some of them have it."""
    columns = {name: [getattr(packet, name) for packet in packets] for name in "txyp"}
    if any(packet.weight is not None for packet in packets):
        columns["weight"] = [
            torch.ones_like(packet.x) if packet.weight is None else packet.weight
            for packet in packets
        ]
    if any(packet.valid is not None for packet in packets):
        columns["valid"] = [packet.mask for packet in packets]
    return columns

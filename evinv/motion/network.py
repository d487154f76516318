"""Flow from a neural network."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from evinv._tensors import at_least_float32, check_choice, check_shape
from evinv.errors import InputError
from evinv.events import Events
from evinv.motion.result import Motion

Encoder = Callable[[Events], Tensor | Sequence[Tensor]]


class NetworkMotion(nn.Module):
    """Adapts any flow network to the pipeline. Gradients reach its parameters.

    Args:
        network: Returns ``(B, 2, H, W)``, x then y. Of nested lists or tuples, such as a
            pyramid or RAFT's iterates, the last entry is taken.
        kind: What it returns: ``"displacement"`` in pixels over the window, or ``"velocity"`` in
            pixels per second.
        encode: Turns a batch of events into the network's input ``(B, C, H, W)``, or into
            several. If omitted, the network is given the events.
        multiple: Encoded inputs are padded with zeros, below and to the right, to a multiple of
            this, and the flow is cropped again.

    >>> from evinv.evaluation import voxel_grid
    >>> from evinv.simulate import example
    >>> source = NetworkMotion(nn.Conv2d(5, 2, 3, padding=1), "displacement", voxel_grid)
    >>> source(example().events).flow.shape
    torch.Size([1, 2, 48, 64])
    """

    def __init__(
        self, network: nn.Module, kind: str, encode: Encoder | None = None, multiple: int = 1
    ) -> None:
        super().__init__()
        if multiple < 1 or (multiple > 1 and encode is None):
            raise InputError(f"multiple must be 1, or more with an encoder, not {multiple}")
        self.network, self.encode, self.multiple = network, encode, multiple
        self.kind = check_choice("kind", kind, ("velocity", "displacement"))

    def forward(self, events: Events, t_ref: Tensor | float | None = None) -> Motion:
        events = events.batched()
        height, width = events.size
        below, right = -height % self.multiple, -width % self.multiple
        if self.encode is None:
            flow = self.network(events)
        else:
            encoded = self.encode(events)
            inputs = [encoded] if isinstance(encoded, Tensor) else encoded
            flow = self.network(*(pad(each, (0, right, 0, below)) for each in inputs))
        while isinstance(flow, list | tuple) and flow:
            flow = flow[-1]
        check_shape("the network's flow", flow, events.batch_size, 2, height + below, width + right)
        flow = at_least_float32(flow[..., :height, :width])
        if self.kind == "displacement":
            start, end = events.window()
            per_second = torch.where(end > start, 1 / (end - start), 0)
            flow = flow * per_second.to(flow.dtype).view(-1, 1, 1, 1)
        return Motion(flow, flow.new_ones(len(flow)), events.reference_time(t_ref))

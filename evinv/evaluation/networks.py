"""The recurrent networks that evinv is compared with, and their published checkpoints."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar, Literal, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from evinv._tensors import check_shape
from evinv.checkpoints import assign_weights, read_weights, rename_weights, weight_shape
from evinv.downloads import PUBLISHED, fetch_weights
from evinv.errors import InputError, warn_unused
from evinv.evaluation.intensity import stretch
from evinv.evaluation.layers import Convolution, GruCell, LstmCell, Residual, Upsampling
from evinv.evaluation.voxels import standardise_voxels

__all__ = [
    "BTEB",
    "E2VID",
    "ECNN",
    "NETWORKS",
    "FireNet",
    "FireNetPlus",
    "PIENet",
    "RecurrentNetwork",
]

Memory = tuple[Tensor, ...]

_BINS = 5
_LEVELS = 3
_LAYER_NAMES = [
    (r"\.(transposed_)?conv2d\.", ".conv."),
    (r"\.norm_layer\.", ".norm."),
    (r"\.conv1\.", ".first.conv."),
    (r"\.conv2\.", ".second.conv."),
    (r"\.bn1\.", ".first.norm."),
    (r"\.bn2\.", ".second.norm."),
    (r"^pred\.", "tail."),
]


class RecurrentNetwork(nn.Module):
    """A network from voxel grids to images. It holds no state: pass each step's memory on.

    ``forward`` is the bare network, and :meth:`step` adds its pre- and post-processing.
    The constructors give the published widths with random weights; :meth:`load` reads real ones.
    """

    title: ClassVar[str]
    source: ClassVar[str]
    multiple: ClassVar[int] = 1
    standardises: ClassVar[bool] = False

    @classmethod
    def load(cls, path: str | os.PathLike[str] | None = None, download: bool = False) -> Self:
        """The frozen network in a published checkpoint, on the CPU.

        Args:
            path: By default the makers' own weights, from evinv's cache.
            download: Fetch those if they are absent.
        """
        if path is None:
            path = fetch_weights(cls.title.lower(), download)
        else:
            warn_unused(["download"] * download, "a file is given")
        weights = read_weights(path, cls.title, cls.source)
        # ECNN and BTEB share a layout, so only the checksum tells one from the other.
        for other in {ECNN.title: ["bteb"], BTEB.title: ["ecnn"]}.get(cls.title, ()):
            if PUBLISHED[other].matches(Path(path)):
                raise InputError(f"{path} is the {other.upper()} checkpoint, not {cls.title}'s")
        try:
            return cls.from_published(weights)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error

    @classmethod
    def from_published(cls, weights: Mapping[str, Tensor]) -> Self:
        """The frozen network for a state dict with the published names."""
        raise NotImplementedError

    @classmethod
    def _holding(cls, weights: Mapping[str, Tensor], *layout: int) -> Self:
        with torch.random.fork_rng(devices=[]):  # Loading must not move the user's random numbers.
            return assign_weights(cls(*layout), weights, cls.title)

    def finish(self, output: Tensor) -> Tensor:
        """The network's own post-processing."""
        return output

    def step(
        self,
        voxels: Tensor,
        memory: Memory = (),
        padding: Literal["constant", "reflect"] = "constant",
    ) -> tuple[Tensor, Memory]:
        """A ``(B, 1, H, W)`` image in [0, 1] and the new memory, from raw ``(B, 5, H, W)`` voxels.

        EVREAL pads with zeros, and E2VID's own code by reflection.
        """
        check_shape("voxels", voxels, "B", _BINS, "H", "W")
        if self.standardises:
            voxels = standardise_voxels(voxels)
        height, width = voxels.shape[2:]
        rows, columns = -height % self.multiple, -width % self.multiple
        top, left = (rows + 1) // 2, (columns + 1) // 2
        output, memory = self(pad(voxels, (left, columns - left, top, rows - top), padding), memory)
        return self.finish(output[..., top : top + height, left : left + width]).clamp(0, 1), memory


class _RecurrentUNet(RecurrentNetwork):
    """Three strided encoders with an LSTM each, two residual blocks, and summed skips."""

    multiple = 2**_LEVELS
    batch_norm: ClassVar[bool] = False
    transposed: bool = False
    outputs: ClassVar[int] = 1

    def __init__(
        self, width: int = 32, outputs: int | None = None, transposed: bool | None = None
    ) -> None:
        super().__init__()
        if transposed is not None:
            self.transposed = transposed
        widths, norm = [width * 2**level for level in range(1, _LEVELS + 1)], self.batch_norm
        self.head = Convolution(_BINS, width, 5)
        self.encoders = nn.ModuleList(Convolution(w // 2, w, 5, 2, norm) for w in widths)
        self.cells = nn.ModuleList(LstmCell(w) for w in widths)
        self.body = nn.Sequential(Residual(widths[-1], norm), Residual(widths[-1], norm))
        self.decoders = nn.ModuleList(Upsampling(w, self.transposed, norm) for w in widths[::-1])
        self.tail = Convolution(width, outputs or self.outputs, 1, batch_norm=norm)

    @classmethod
    def from_published(cls, weights: Mapping[str, Tensor]) -> Self:
        rules = [
            (r"^unet(recurrent|flow)\.", ""),
            (r"^encoders\.(\d)\.recurrent_block\.Gates", r"cells.\1.gates"),
            (r"^encoders\.(\d)\.conv\.", r"encoders.\1."),
            (r"^resblocks\.", "body."),
        ]
        ours = rename_weights(weights, rules + _LAYER_NAMES)
        outputs, width, *_ = weight_shape(ours, "tail.conv.weight", cls.title)
        return cls._holding(ours, width, outputs, any("transposed" in name for name in weights))

    def forward(self, voxels: Tensor, memory: Memory = ()) -> tuple[Tensor, Memory]:
        """The raw ``(B, 1, H, W)`` output and the new memory. H and W must divide by 8."""
        skips = [self.head(voxels).relu()]
        remembered: Memory = ()
        for level, (encoder, cell) in enumerate(zip(self.encoders, self.cells, strict=True)):
            remembered += cell(encoder(skips[-1]).relu(), memory[2 * level : 2 * level + 2])
            skips.append(remembered[-2])
        features = self.body(skips[-1])
        for decoder in self.decoders:
            features = decoder(features + skips.pop())
        return self.tail(features + skips.pop())[:, :1], remembered


class E2VID(_RecurrentUNet):
    """Rebecq et al. 2019. Standardised input; a sigmoid and a 1-99% stretch on the output.

    Its decoders are transposed convolutions, or else they upsample. Both kinds of file load.
    """

    title = "E2VID"
    source = PUBLISHED["e2vid"].url
    standardises = batch_norm = transposed = True

    def forward(self, voxels: Tensor, memory: Memory = ()) -> tuple[Tensor, Memory]:
        output, memory = super().forward(voxels, memory)
        return output.sigmoid(), memory

    def finish(self, output: Tensor) -> Tensor:
        return stretch(output)


class ECNN(_RecurrentUNet):
    """Stoffregen et al. 2020, also called E2VID+. Its two channels of flow are dropped."""

    title = "ECNN"
    source = PUBLISHED["ecnn"].url
    outputs = 3


class BTEB(_RecurrentUNet):
    """Paredes-Valles and de Croon 2021, also called SSL-E2VID. It gives log brightness."""

    title = "BTEB"
    source = PUBLISHED["bteb"].url

    def finish(self, output: Tensor) -> Tensor:
        return stretch(output.exp())


class _FireNet(RecurrentNetwork):
    """Two pairs of a GRU and a residual block, all at full resolution."""

    published_names: ClassVar[list[tuple[str, str]]]

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.head = Convolution(_BINS, width, 3)
        self.cells = nn.ModuleList([GruCell(width), GruCell(width)])
        self.blocks = nn.ModuleList([Residual(width), Residual(width)])
        self.tail = Convolution(width, 1, 1)

    @classmethod
    def from_published(cls, weights: Mapping[str, Tensor]) -> Self:
        ours = rename_weights(weights, [*cls.published_names, (r"_gate\.", "."), *_LAYER_NAMES])
        width = weight_shape(ours, "cells.0.out.weight", cls.title)[0]
        return cls._holding(ours, width)

    def forward(self, voxels: Tensor, memory: Memory = ()) -> tuple[Tensor, Memory]:
        """The raw ``(B, 1, H, W)`` output and the new memory."""
        features = self.head(voxels).relu()
        remembered: Memory = ()
        for index, (cell, block) in enumerate(zip(self.cells, self.blocks, strict=True)):
            remembered += (cell(features, memory[index] if memory else None),)
            features = block(remembered[-1])
        return self.tail(features), remembered


class FireNet(_FireNet):
    """Scheerlinck et al. 2020. Standardised input.

    >>> network, memory = FireNet(), ()
    >>> for voxels in torch.randn(2, 1, 5, 9, 14):
    ...     image, memory = network.step(voxels, memory)
    >>> image.shape
    torch.Size([1, 1, 9, 14])
    """

    title = "FireNet"
    source = PUBLISHED["firenet"].url
    multiple = 16
    standardises = True
    published_names: ClassVar[list[tuple[str, str]]] = [
        (r"^net\.head\.recurrent_block", "cells.0"),
        (r"^net\.head\.conv\.", "head."),
        (r"^net\.resblocks\.0\.recurrent_block", "cells.1"),
        (r"^net\.resblocks\.(\d)(\.conv)?\.", r"blocks.\1."),
        (r"^net\.", ""),
    ]


class FireNetPlus(_FireNet):
    """FireNet as retrained by Stoffregen et al. 2020, on raw input."""

    title = "FireNet+"
    source = PUBLISHED["firenet+"].url
    published_names: ClassVar[list[tuple[str, str]]] = [
        (r"^G1", "cells.0"),
        (r"^G2", "cells.1"),
        (r"^R1", "blocks.0"),
        (r"^R2", "blocks.1"),
    ]


class PIENet(nn.Module):
    """Qu's PIE-Net, with the code and weights of ``event-pienet``.

    Unlike the others, it keeps its own state between steps.
    """

    title = "PIE-Net"
    credit = "PIE-Net's code and weights are by Vincent Qu (event-pienet). Licence: MIT."

    def __init__(self) -> None:
        super().__init__()
        try:
            import pie_net
        except ImportError as error:
            raise InputError("PIE-Net needs its package: pip install 'evinv[pienet]'") from error
        with torch.random.fork_rng(devices=[]):
            self.network = pie_net.load_model(pretrained=True, device="cpu")
        self.eval().requires_grad_(False)

    def reset_states(self) -> None:
        """Forget the recording so far."""
        self.network.reset_states()

    def forward(self, voxels: Tensor) -> Tensor:
        """A ``(B, 1, H, W)`` image from the next raw ``(B, 5, H, W)`` voxels."""
        return self.network(voxels)["image"]


NETWORKS: Mapping[str, type[RecurrentNetwork]] = {
    network.title.lower(): network for network in (E2VID, ECNN, BTEB, FireNet, FireNetPlus)
}

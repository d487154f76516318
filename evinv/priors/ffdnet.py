"""FFDNet (Zhang et al. 2018), a light denoiser that works at half resolution."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn.functional import pixel_shuffle, pixel_unshuffle

from evinv._tensors import check_shape
from evinv.checkpoints import assign_weights, rename_weights, weight_shape
from evinv.errors import InputError
from evinv.priors.drunet import noise_map, pad_to_multiple

__all__ = ["FFDNet"]

_IPOL_PREFIX = "intermediate_dncnn.itermediate_dncnn."  # The checkpoint spells it so.
_KAIR_PREFIX = "model."
_BATCH_NORM_EPSILON = 1e-5


class FFDNet(nn.Module):
    """A plain stack of convolutions. Its weights are random: see ``load_denoiser``.

    Args:
        width: Channels of the inner layers. 64 as published.
        depth: The number of convolutions. 15 as published.
        predicts_noise: Whether the stack gives the noise, or else the clean image.

    >>> FFDNet(width=4, depth=3)(torch.rand(2, 1, 7, 8), torch.tensor([0.1, 0.2])).shape
    torch.Size([2, 1, 7, 8])
    """

    def __init__(self, width: int = 64, depth: int = 15, predicts_noise: bool = True) -> None:
        super().__init__()
        self.predicts_noise = predicts_noise
        widths = [5, *[width] * (depth - 1), 4]
        self.layers = nn.ModuleList(
            nn.Conv2d(widths[index], widths[index + 1], 3, padding=1) for index in range(depth)
        )

    @classmethod
    def from_published(cls, weights: Mapping[str, Tensor]) -> FFDNet:
        """The frozen network for the gray weights of the ``ffdnet`` package, or of KAIR."""
        from_kair = f"{_KAIR_PREFIX}0.weight" in weights
        prefix = _KAIR_PREFIX if from_kair else _IPOL_PREFIX
        width, inputs, *_ = weight_shape(weights, f"{prefix}0.weight", "FFDNet")
        if inputs != 5:
            raise InputError("this is no FFDNet checkpoint for gray images")
        layers = _fold_batch_norm(rename_weights(weights, [(f"^{prefix}", "")]))
        if from_kair:  # There the noise level is the last channel, and here the first.
            layers["layers.0.weight"] = layers["layers.0.weight"].roll(1, 1)
        return assign_weights(cls(width, len(layers) // 2, not from_kair), layers, "FFDNet")

    def forward(self, image: Tensor, sigma: Tensor | float) -> Tensor:
        """Denoise ``(B, 1, H, W)`` images in [0, 1]. ``sigma`` is one level, or ``(B,)``."""
        check_shape("image", image, "B", 1, "H", "W")
        phases = pixel_unshuffle(pad_to_multiple(image, 2), 2)
        features = torch.cat([noise_map(sigma, phases), phases], 1)
        for index, layer in enumerate(self.layers):
            features = layer(features.relu() if index else features)
        output = pixel_shuffle(features, 2)[..., : image.shape[2], : image.shape[3]]
        return image - output if self.predicts_noise else output


def _fold_batch_norm(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A Sequential's convolutions, each merged with the batch normalisation that follows it."""
    folded: dict[str, Tensor] = {}
    try:
        slots = sorted(int(name.split(".")[0]) for name in weights if weights[name].ndim == 4)
        for index, slot in enumerate(slots):
            kernel = weights[f"{slot}.weight"]
            bias = weights.get(f"{slot}.bias", kernel.new_zeros(len(kernel)))
            if any(name.startswith(f"{slot + 1}.") for name in weights):
                scale, shift, mean, variance = (
                    weights[f"{slot + 1}.{name}"]
                    for name in ("weight", "bias", "running_mean", "running_var")
                )
                gain = scale / (variance + _BATCH_NORM_EPSILON).sqrt()
                kernel, bias = kernel * gain.view(-1, 1, 1, 1), (bias - mean) * gain + shift
            folded |= {f"layers.{index}.weight": kernel, f"layers.{index}.bias": bias}
    except (KeyError, ValueError) as error:
        raise InputError(f"this is no FFDNet checkpoint: a layer does not fit ({error})") from error
    return folded

"""Image metrics. Each takes ``(B, C, H, W)`` in [0, 1], gives ``(B,)`` and can serve as a loss."""

from __future__ import annotations

import os
import warnings
from typing import Self

import pytorch_msssim
import torch
from torch import Tensor, nn
from torch.nn.functional import grid_sample

from evinv._tensors import at_least_float32, check_shape, constant, full_precision, pixel_grid
from evinv.checkpoints import assign_weights, read_weights, rename_weights
from evinv.downloads import PUBLISHED, fetch_weights
from evinv.errors import EvinvWarning, InputError
from evinv.imaging.grid import blur

__all__ = ["LPIPS", "detail", "mse", "psnr", "ssim", "temporal_consistency"]

_SSIM_WINDOW, _SSIM_SIGMA = 11, 1.5
_ALEXNET_SMALLEST_SIDE = 31
_OCCLUSION_SHARPNESS = 50.0
_DETAIL_BAND = (1.0, 4.0)  # Gaussians, in pixels.


def _check_pair(images: Tensor, references: Tensor, metric: str = "", smallest: int = 0) -> None:
    check_shape("images", images, "B", "C", "H", "W")
    check_shape("references, like the images,", references, *images.shape)
    if not (images.is_floating_point() and references.is_floating_point()):
        raise InputError("metrics take floating-point images in [0, 1]: divide 8-bit ones by 255")
    if min(images.shape[2:]) < smallest:
        raise InputError(
            f"{metric} needs {smallest} pixels each way, not {images.shape[3]}x{images.shape[2]}"
        )


def mse(images: Tensor, references: Tensor) -> Tensor:
    """The mean squared error.

    >>> mse(torch.zeros(2, 1, 4, 4), torch.full((2, 1, 4, 4), 0.5))
    tensor([0.2500, 0.2500])
    """
    _check_pair(images, references)
    return (images - references).square().mean((1, 2, 3))


def psnr(images: Tensor, references: Tensor) -> Tensor:
    """The peak signal-to-noise ratio in dB. Equal images score 120, so that means stay finite.

    >>> psnr(torch.zeros(1, 1, 4, 4), torch.full((1, 1, 4, 4), 0.1))
    tensor([20.])
    """
    return -10 * at_least_float32(mse(images, references)).clamp(min=1e-12).log10()


@constant
def _ssim_window(channels: int) -> Tensor:
    """The library's own is rounded to float32, and is copied to the device in every call."""
    offsets = torch.arange(_SSIM_WINDOW, dtype=torch.float64, device="cpu") - _SSIM_WINDOW // 2
    return (-0.5 * (offsets / _SSIM_SIGMA) ** 2).softmax(0).repeat(channels, 1, 1, 1)


def ssim(images: Tensor, references: Tensor) -> Tensor:
    """Structural similarity in a Gaussian window of sigma 1.5, with population covariances."""
    _check_pair(images, references, "SSIM", _SSIM_WINDOW)
    images = at_least_float32(images)
    # A GPU convolves float32 as TF32, which would lose the small variances.
    wide = images if images.is_cpu or images.is_mps else images.double()
    with full_precision(wide):
        window = _ssim_window(wide, wide.shape[1])
        scores = pytorch_msssim.ssim(wide, references.to(wide), 1, size_average=False, win=window)
    return scores.to(images.dtype)


def detail(images: Tensor, references: Tensor, mask: Tensor | None = None) -> Tensor:
    """The correlation of fine structure. A blur, which MSE and SSIM forgive, scores near 0.

    Args:
        mask: ``(B, 1, H, W)``: 1 for the pixels that count, such as those where events fired.

    >>> image = torch.rand(1, 1, 24, 24)
    >>> detail(image / 2 + 0.2, image).round(decimals=3)
    tensor([1.])
    """
    _check_pair(images, references)
    weight = torch.ones_like(images[:, :1]) if mask is None else mask.to(images.dtype)
    check_shape("mask", weight, len(images), 1, *images.shape[2:])
    weight = at_least_float32(weight).expand_as(images)
    weight = weight / weight.sum((1, 2, 3), keepdim=True).clamp(min=1)

    def structure(pictures: Tensor) -> Tensor:
        band = blur(pictures, _DETAIL_BAND[0]) - blur(pictures, _DETAIL_BAND[1])
        band = band - (band * weight).sum((1, 2, 3), keepdim=True)
        return band * ((band * band * weight).sum((1, 2, 3), keepdim=True) + 1e-12).rsqrt()

    return (structure(images) * structure(references.to(images)) * weight).sum((1, 2, 3))


def temporal_consistency(
    images: Tensor,
    previous_images: Tensor,
    references: Tensor,
    previous_references: Tensor,
    displacement: Tensor | None = None,
) -> Tensor:
    """Flicker: the mean absolute change along the motion that the references do not show.

    This is the warping error of Lai et al. (2018), less the references' own. Pixels count less
    where the references change along the motion, which leaves out occlusions and wrong flow.

    Args:
        displacement: ``(B, 2, H, W)`` pixels from each current pixel to its place in the previous
            frame, x then y. Zero if omitted.

    >>> still = torch.full((1, 1, 4, 4), 0.5)
    >>> temporal_consistency(still + 0.25, still, still, still)
    tensor([0.2500])
    """
    for other in (previous_images, references, previous_references):
        _check_pair(images, other)
    in_view = torch.ones_like(images)
    if displacement is not None:
        height, width = images.shape[2:]
        check_shape("displacement", displacement, len(images), 2, height, width)
        x, y = (pixel_grid((height, width), images) + displacement + 0.5).unbind(1)
        grid = torch.stack([x / width, y / height], -1) * 2 - 1
        previous_images, previous_references = (
            grid_sample(frames, grid, padding_mode="border", align_corners=False)
            for frames in (previous_images, previous_references)
        )
        in_view = in_view * (grid.abs() <= 1).all(-1).unsqueeze(1)
    true_change = references - previous_references
    weight = in_view * (-_OCCLUSION_SHARPNESS * true_change.square()).exp()
    error = weight * (images - previous_images - true_change).abs()
    return error.sum((1, 2, 3)) / weight.sum((1, 2, 3)).clamp(min=1e-12)


class LPIPS(nn.Module):
    """Perceptual distance (Zhang et al. 2018, version 0.1) on a frozen ImageNet AlexNet.

    Without the backbone's weights this raises: it never scores with a random network.

    Args:
        backbone: torchvision's AlexNet checkpoint, or its ``features.*`` part. By default, the
            copy in torch's download cache.
        download: Fetch that copy (233 MB) if it is absent.
    """

    def __init__(
        self, backbone: str | os.PathLike[str] | None = None, download: bool = False
    ) -> None:
        super().__init__()
        if backbone is None:
            backbone = fetch_weights("alexnet", download)
        elif download:
            warnings.warn("download is not used, since a backbone is given", EvinvWarning, 2)
        weights = read_weights(backbone, "AlexNet", PUBLISHED["alexnet"].url)
        import lpips

        with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
            warnings.simplefilter("ignore")  # lpips calls torchvision by a deprecated name.
            self.network = lpips.LPIPS(net="alex", pnet_rand=True, verbose=False)
        slices = [
            (rf"^features\.{n}\.", f"slice{i}.{n}.") for i, n in enumerate((0, 3, 6, 8, 10), 1)
        ]
        features = {name: w for name, w in weights.items() if name.startswith("features.")}
        assign_weights(self.network.net, rename_weights(features, slices), "AlexNet")
        self.eval().requires_grad_(False)

    def train(self, mode: bool = True) -> Self:
        """Stay in evaluation mode, so that dropout never makes the loss random."""
        return super().train(False)

    def forward(self, images: Tensor, references: Tensor) -> Tensor:
        """The distance between gray or RGB images."""
        _check_pair(images, references, "LPIPS", _ALEXNET_SMALLEST_SIDE)
        if images.shape[1] not in (1, 3):
            raise InputError(f"LPIPS takes 1 or 3 channels, not {images.shape[1]}")
        own_dtype = next(self.parameters()).dtype
        pair = (x.to(own_dtype).expand(-1, 3, -1, -1) for x in (images, references))
        return self.network(*pair, normalize=True).flatten().to(images.dtype)

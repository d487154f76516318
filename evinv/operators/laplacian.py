"""The five-point Laplacian, and the transforms that make it diagonal."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from evinv._ops.spectral import mode_pairs, scale_modes
from evinv._tensors import check_choice, check_shape
from evinv.operators.base import LinearOperator

__all__ = ["Laplacian"]

# Mirrored, wrapped around, or zero beyond the border.
_PADDING = {"neumann": "replicate", "periodic": "circular", "dirichlet": "constant"}


def second_difference_spectrum(length: int, boundary: str, like: Tensor) -> Tensor:
    """The eigenvalues of minus the second difference, in :func:`filter_spectrum`'s order."""
    index = torch.arange(length, device=like.device, dtype=like.dtype)
    if boundary == "dirichlet":
        index, length = index + 1, length + 1
    step = math.pi / length if boundary == "periodic" else math.pi / (2 * length)
    return 4 * (index * step).sin().square()


def _dst(rows: Tensor) -> Tensor:
    """Orthonormal DST-I along the last dimension: its own inverse."""
    length = rows.shape[-1]
    spectrum = torch.view_as_real(torch.fft.rfft(pad(rows, (1, 0)), 2 * length + 2))
    return spectrum[..., 1:-1, 1] * -math.sqrt(2 / (length + 1))


def filter_spectrum(image: Tensor, gain: Tensor, boundary: str) -> Tensor:
    """Scale each eigenmode of the Laplacian, by DCT, FFT or DST as the boundary requires.

    Args:
        image: ``(B, 1, H, W)``.
        gain: ``(..., H, W)``, with the y modes down and the x modes across.
    """
    if boundary == "periodic":
        half = gain[..., : image.shape[-1] // 2 + 1]
        return torch.fft.irfft2(torch.fft.rfft2(image) * half, image.shape[-2:])
    if boundary == "neumann":
        return scale_modes(image, gain[..., mode_pairs(image, image.shape[-1])])
    return _dst(_dst(_dst(_dst(image).mT) * gain.mT).mT)


class Laplacian(LinearOperator):
    """The five-point Laplacian with a ``neumann``, ``periodic`` or ``dirichlet`` boundary.

    >>> Laplacian()(torch.tensor([[[[0.0, 1.0, 0.0]]]]))
    tensor([[[[ 1., -2.,  1.]]]])
    """

    def __init__(self, boundary: str = "neumann") -> None:
        super().__init__()
        self.boundary = check_choice("boundary", boundary, _PADDING)

    def forward(self, image: Tensor) -> Tensor:
        check_shape("image", image, "B", 1, "H", "W")
        padded = pad(image, (1, 1, 1, 1), mode=_PADDING[self.boundary])
        sideways = padded[..., 1:-1, :-2] + padded[..., 1:-1, 2:]
        return sideways + padded[..., :-2, 1:-1] + padded[..., 2:, 1:-1] - 4 * image

    def adjoint(self, values: Tensor) -> Tensor:
        return self(values)

    def spectrum(self, like: Tensor) -> Tensor:
        """The eigenvalues of minus the Laplacian on images like this one, ``(H, W)``."""
        down, across = (second_difference_spectrum(n, self.boundary, like) for n in like.shape[-2:])
        return down.unsqueeze(1) + across

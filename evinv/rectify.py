"""Undoing lens distortion in finished images."""

from __future__ import annotations

from torch import Tensor, nn

from evinv._tensors import check_shape, pixel_grid
from evinv.camera import Camera

__all__ = ["Rectify", "rectify"]


def rectify(image: Tensor, camera: Camera, target: Camera | None = None) -> Tensor:
    """What a pinhole camera would have seen in place of ``(B, C, H, W)`` images.

    Args:
        camera: The lens, on the image's own grid.
        target: The output's intrinsics; by default those of ``camera`` without distortion.
    """
    from kornia.geometry.transform import remap

    check_shape("image", image, "B", "C", "H", "W")
    target = target or Camera(camera.fx, camera.fy, camera.cx, camera.cy)
    x, y = pixel_grid((image.shape[2], image.shape[3]), image).unbind(1)
    source_x, source_y = camera.project(*target.unproject(x, y))
    return remap(image, source_x, source_y, padding_mode="border", align_corners=True)


class Rectify(nn.Module):
    """:func:`rectify` as a module."""

    def __init__(self, camera: Camera, target: Camera | None = None) -> None:
        super().__init__()
        self.camera, self.target = camera, target

    def forward(self, image: Tensor) -> Tensor:
        return rectify(image, self.camera, self.target)

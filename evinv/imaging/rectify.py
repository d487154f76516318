"""Undoing lens distortion in finished images."""

from __future__ import annotations

from torch import Tensor, nn

from evinv._tensors import at_least_float32, check_shape, pixel_grid
from evinv.camera import Camera
from evinv.imaging.grid import sample

__all__ = ["Rectify", "rectify"]


def rectify(image: Tensor, camera: Camera, target: Camera | None = None) -> Tensor:
    """What a pinhole camera would have seen in place of ``(B, C, H, W)`` images.

    Args:
        camera: The lens, on the image's own grid.
        target: The output's intrinsics; by default those of ``camera`` without distortion.
    """
    check_shape("image", image, "B", "C", "H", "W")
    target = target or Camera(camera.fx, camera.fy, camera.cx, camera.cy)
    field = at_least_float32(image)
    x, y = pixel_grid((image.shape[2], image.shape[3]), field).flatten(2).unbind(1)
    sources = (v.expand(image.shape[0], -1) for v in camera.project(*target.unproject(x, y)))
    return sample(field, *sources).view(image.shape).to(image.dtype)


class Rectify(nn.Module):
    """What a pinhole camera would have seen in place of ``(B, C, H, W)`` images.

    Args:
        camera: The lens, on the image's own grid.
        target: The output's intrinsics; by default those of ``camera`` without distortion.
    """

    def __init__(self, camera: Camera, target: Camera | None = None) -> None:
        super().__init__()
        self.camera, self.target = camera, target

    def forward(self, image: Tensor) -> Tensor:
        return rectify(image, self.camera, self.target)

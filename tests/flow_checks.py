"""Wrong flows, and descent, which the tests of the event loss share with its benchmark."""

import torch
from motion_checks import in_the_authors_convention, published_rotation
from torch.nn.functional import interpolate

import evinv
from evinv._tensors import pixel_grid
from evinv.motion.models import rotation_basis
from evinv.training import event_loss


def rivals(flow):
    return {
        "zero": 0 * flow,
        "half": flow / 2,
        "double": 2 * flow,
        "four times": 4 * flow,
        "reversed": -flow,
        "perpendicular": torch.stack([-flow[:, 1], flow[:, 0]], 1),
    }


def collapsing(events, rates=(-32, -8, -4, -2, 2, 4, 8, 32)):
    """Displacements that squeeze the events of some instant into a point, a column or a row."""
    height, width = events.size
    outwards = pixel_grid(events.size, events.x) - torch.tensor([[[width / 2]], [[height / 2]]])
    for axes in torch.tensor([[1, 1], [1, 0], [0, 1]]):
        for rate in rates:
            yield (rate * outwards * axes.view(2, 1, 1)).expand(events.batch_size, -1, -1, -1)


def descend(events, steps=60, rate=0.5):
    """The displacement that Adam finds from zero, as a sum of ever finer grids."""
    grids = [torch.zeros(events.batch_size, 2, n, n, requires_grad=True) for n in (1, 3, 6, 12)]
    optimizer = torch.optim.Adam(grids, rate)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = rate * (1 - step / steps)
        travel = sum(
            interpolate(grid, events.size, mode="bilinear", align_corners=True) / 2**level
            for level, grid in enumerate(grids)
        )
        optimizer.zero_grad()
        event_loss(events, travel, flow_kind="displacement").sum().backward()
        optimizer.step()
    return travel.detach()


def error_at_events(events, travel, flow):
    """``(B,)``: the mean distance in pixels from a true flow's displacement, where events fired."""
    events = events.batched()
    start, end = events.window()
    miss = (travel - flow * (end - start).float().view(-1, 1, 1, 1)).norm(dim=1, keepdim=True)
    at_events = evinv.imaging.grid.sample(miss, events.x, events.y)[:, 0]
    return (at_events * events.mask).sum(1) / events.mask.sum(1)


def rotating_camera(folder):
    """A real packet, and the flow of the angular velocity that the paper's authors published."""
    events = evinv.open_recording(folder / "recording").read()
    published, rectified = published_rotation(folder)
    convention = [in_the_authors_convention(axis, events, rectified) for axis in torch.eye(3)]
    rate = torch.linalg.solve(torch.stack(convention, 1), published)
    x, y = pixel_grid(events.size, published)[0]
    return events, torch.tensordot(rate, rotation_basis(events.camera, x, y), 1)[None].float()

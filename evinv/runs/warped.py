"""One image from a stored image of warped events and its flow."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from evinv.errors import InputError, warn_unused
from evinv.io.source import ReadOptions, blame
from evinv.runs.digests import fingerprint
from evinv.runs.folder import Picture, ResultFolder
from evinv.runs.group import choose_device
from evinv.runs.lock import FolderLocks
from evinv.runs.memory import check_memory
from evinv.runs.request import Request, Timing
from evinv.settings import Settings

# The settings that still mean something once the events are warped and summed.
_APPLICABLE = ("prior", "weight", "denoiser", "preset", "threshold", "scale", "fast", "layout")


def run_iwe(path: Path, output: Path, request: Request, device: str, overwrite: bool) -> int:
    """Write the frame for an IWE of signed counts. Returns 0 if it was there already, else 1."""
    settings, flow = request.settings, request.flow
    if flow is None or flow.kind == "velocity":
        raise InputError("an IWE needs --flow FILE, as the displacement over the IWE's window")
    defaults = vars(Settings())
    for name, value in vars(settings).items():
        if name not in _APPLICABLE and value not in (defaults[name], "independent"):
            raise InputError(f"the setting {name} needs events, and does not apply to an IWE")
    if request.timing != Timing() or request.outputs.mp4 or request.outputs.export:
        raise InputError("an IWE gives one frame, so times, video and exports do not apply")
    unread = [
        name
        for name, value in vars(request.reading).items()
        if value != getattr(ReadOptions(), name)
    ]
    warn_unused(
        unread + ["flow_timestamps"] * bool(flow.timestamps), "an IWE has no events to read"
    )
    iwe = _read_iwe(path)
    request = replace(request, settings=replace(settings, mode="independent"))
    check_memory((iwe.shape[0], iwe.shape[1]), request.settings, device)

    def identity(sampled: bool) -> dict[str, Any]:
        return {"input": fingerprint([path], sampled), **request.describe(sampled)}

    with FolderLocks() as locks:
        locks.take(output)
        folder = ResultFolder(
            output,
            identity(False),
            request.outputs,
            overwrite,
            lambda: identity(True),
            lambda: [path, *request.files()],
        )
        if folder.is_complete:
            return 0
        picture = _solve(iwe, flow.path, request.settings, device)
        folder.begin(1, {})
        folder.add(0, picture)
        folder.account_for({0: 1.0})
        folder.finish([0.0], {})
    return 1


def _solve(iwe: np.ndarray, flow: Path, settings: Settings, device: str) -> Picture:
    import torch

    from evinv.io.flow import read_flow
    from evinv.video import RecordingReconstructor

    target = choose_device(device)
    model = RecordingReconstructor(settings).reconstructor.to(target)
    with torch.no_grad():
        counts = torch.from_numpy(iwe)[None, None].to(target)
        result = model.from_iwe(counts, read_flow(flow).to(target))
    image, log_brightness = (x[0].cpu().numpy() for x in (result.image, result.log_brightness))
    certainty = None if result.certainty is None else result.certainty[0].cpu().numpy()
    return Picture(image, log_brightness, 1.0, certainty=certainty)


def _read_iwe(path: Path) -> np.ndarray:
    with blame(path):
        stored = np.lib.format.open_memmap(path, "r").squeeze()
    if stored.ndim != 2 or stored.dtype.kind not in "if":
        raise InputError(
            f"{path}: an IWE is one image of signed counts, not {stored.dtype} {stored.shape}"
        )
    return np.array(stored, np.float32)

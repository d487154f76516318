"""Other people's trained weights: whose they are, and fetching them when the user asks."""

from __future__ import annotations

import contextlib
import hashlib
import logging
import os
import time
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path
from typing import IO
from urllib.parse import quote
from urllib.request import urlopen

from evinv._cache import cache_folder
from evinv.errors import InputError

__all__ = ["fetch_weights"]

logger = logging.getLogger("evinv.downloads")

_SILENCE_SECONDS = 30.0
_TOTAL_SECONDS = 1800.0
_EVREAL = (
    "https://raw.githubusercontent.com/ercanburak/EVREAL/"
    "398f03551b7f5d150ae10aa89e4e731557fce240/pretrained/{}/model.pth"
)
_ECNN_MAKERS = "Stoffregen et al. 2020 (github.com/TimoStoff/event_cnn_minimal)"
_UNKNOWN = "none that evinv knows of, so ask the makers"


@dataclass(frozen=True)
class Published:
    """A checkpoint. ``checksum`` is git's hash of it as a blob, or a prefix of its SHA-256."""

    title: str
    makers: str
    licence: str
    url: str
    checksum: str | None

    @property
    def credit(self) -> str:
        return f"{self.title}'s weights are by {self.makers}. Licence: {self.licence}."

    def matches(self, path: Path) -> bool:
        """Whether a file has the checksum, if one is published."""
        if self.checksum is None:
            return True
        header = b"blob %d\0" % path.stat().st_size
        digest = hashlib.sha1(header) if len(self.checksum) == 40 else hashlib.sha256()
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, lambda: digest).hexdigest().startswith(self.checksum)


PUBLISHED: Mapping[str, Published] = {
    entry.title.lower(): entry
    for entry in (
        Published(
            "E2VID",
            "Rebecq et al. 2019 (github.com/uzh-rpg/rpg_e2vid)",
            "GPL-3",
            _EVREAL.format("E2VID"),
            "21b384198806a89c7b8426522e4b439f49def5c1",
        ),
        Published(
            "ECNN",
            _ECNN_MAKERS,
            _UNKNOWN,
            _EVREAL.format(quote("E2VID+")),
            "787f90c7eea3222e5287cd2e5eb7ef2d342b22ae",
        ),
        Published(
            "BTEB",
            "Paredes-Valles and de Croon 2021 (github.com/tudelft/ssl_e2vid)",
            _UNKNOWN,
            _EVREAL.format("SSL-E2VID"),
            "5cfc1a087c5474f914e0f86e36fe26da6947b5dc",
        ),
        Published(
            "FireNet",
            "Scheerlinck et al. 2020 (github.com/cedric-scheerlinck/rpg_e2vid)",
            "assume GPL-3, since its code is a fork of E2VID's",
            _EVREAL.format("FireNet"),
            "b7c5d3a31c6571c7d58c362c277fc2d044d6fa45",
        ),
        Published(
            "FireNet+",
            _ECNN_MAKERS,
            _UNKNOWN,
            _EVREAL.format(quote("FireNet+")),
            "353522b00dd5dabc610971dedd3ecddcbb07bd4e",
        ),
        Published(
            "DRUNet",
            "Zhang et al. 2021 (github.com/cszn/KAIR)",
            "MIT",
            "https://github.com/cszn/KAIR/releases/download/v1.0/drunet_gray.pth",
            None,
        ),
        Published(
            "AlexNet",
            "torchvision's authors, who trained it on ImageNet",
            "BSD-3 for torchvision, and ImageNet's terms may apply",
            "https://download.pytorch.org/models/alexnet-owt-7be5be79.pth",
            "7be5be79",
        ),
    )
}


def fetch_weights(name: str, download: bool = False) -> Path:
    """The checked file of a published network, in the cache.

    Args:
        name: ``e2vid``, ``ecnn``, ``bteb``, ``firenet``, ``firenet+``, ``drunet`` or ``alexnet``.
        download: Fetch it if it is absent. Without this, nothing leaves the machine.
    """
    if name not in PUBLISHED:
        raise InputError(f"no weights are known as {name!r}: choose from {', '.join(PUBLISHED)}")
    entry, path = PUBLISHED[name], cache_folder() / "weights" / f"{name}.pth"
    if name == "alexnet":  # Shared with torchvision.
        from torch import hub

        path = Path(hub.get_dir(), "checkpoints", entry.url.rpartition("/")[2])
    by_hand = f"get it from {entry.url} and save it as {path}"
    if path.exists():
        if not entry.matches(path):
            raise InputError(f"{path} fails {entry.title}'s checksum: delete it, or {by_hand}")
    elif not download:
        absent = f"there is no {entry.title} checkpoint in the cache"
        raise InputError(f"{absent}: add --download, or {by_hand}. {entry.credit}")
    else:
        unchecked = " No checksum is published." * (entry.checksum is None)
        # Only a warning is shown where logging has not been set up.
        logger.warning("downloading %s. %s%s", entry.url, entry.credit, unchecked)
        try:
            _download(entry, path)
        except (OSError, HTTPException, InputError) as error:
            raise InputError(f"cannot download {entry.title} ({error}): {by_hand}") from error
    return path


def denoiser_file(denoiser: str | os.PathLike[str], download: bool = False) -> Path:
    """The text ``drunet`` stands for the published weights, unless a file has that name."""
    named = denoiser == "drunet" and not Path(denoiser).is_file()
    return fetch_weights("drunet", download) if named else Path(denoiser)


def _download(entry: Published, path: Path) -> None:
    from evinv.checkpoints import read_weights

    if path.parts[0] == "~":
        raise FileNotFoundError("there is no home folder: set XDG_CACHE_HOME")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with partial.open("xb") as stream:
            _receive(entry, stream)
        if not entry.matches(partial):
            raise InputError("what arrived fails the checksum")
        if entry.checksum is None:  # At least it must not be a proxy's error page.
            read_weights(partial, entry.title, entry.url)
        partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _receive(entry: Published, stream: IO[bytes]) -> None:
    from tqdm import tqdm

    deadline = time.monotonic() + _TOTAL_SECONDS
    with urlopen(entry.url, timeout=_SILENCE_SECONDS) as response:
        total = response.length
        with tqdm(desc=entry.title, total=total, unit="B", unit_scale=True, mininterval=1) as bar:
            while chunk := response.read1(1 << 20):
                bar.update(stream.write(chunk))
                if time.monotonic() > deadline:
                    raise TimeoutError(f"timed out after {_TOTAL_SECONDS:g} s")
    if total is not None and stream.tell() != total:
        raise ConnectionError(f"it broke off after {stream.tell()} of {total} bytes")

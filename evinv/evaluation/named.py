"""Methods and tasks from the words of a command line."""

from __future__ import annotations

import importlib
import inspect
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from evinv.downloads import PUBLISHED, fetch_weights
from evinv.errors import InputError
from evinv.evaluation.interpolation import CrossFade, EventIntegral
from evinv.evaluation.methods import ImageFolder, Inverse, Method, Network
from evinv.evaluation.networks import NETWORKS, PIENet
from evinv.evaluation.scoring import cause
from evinv.settings import MODES, PRIORS, Settings

_ALIASES = {"e2vid+": "ecnn", "ssl-e2vid": "bteb", "pienet": "pie-net"}


def named_methods(
    texts: Sequence[str], exposure: float | None = None, download: bool = False
) -> dict[str, Method]:
    """By their short names, or as they were typed where two would share one."""
    parsed = {text: _method(text, exposure, download) for text in texts}
    names = [name for name, _ in parsed.values()]
    return {name if names.count(name) == 1 else text: m for text, (name, m) in parsed.items()}


def credits_of(texts: Sequence[str]) -> list[str]:
    """Whose weights the methods that are given without a file use."""
    known = {name: entry.credit for name, entry in PUBLISHED.items()} | {"pie-net": PIENet.credit}
    kinds = dict.fromkeys(_kind(text) for text in texts if "=" not in text)
    return [known[kind] for kind in kinds if kind in known]


def _kind(text: str) -> str:
    kind = text.partition("=")[0].partition(":")[0].lower()
    return _ALIASES.get(kind, kind)


def _method(text: str, exposure: float | None, download: bool) -> tuple[str, Method]:
    head, given, value = text.partition("=")
    kind, modifiers, path = _kind(text), head.lower().split(":")[1:], Path(value).expanduser()
    if given and not value:
        raise InputError(f"nothing follows {text}")
    if kind in ("default", *PRIORS) and not value:
        settings = Settings(None if kind == "default" else kind)
        return head, Inverse(_modified(settings, modifiers, exposure))
    if text.lower() in ("cross-fade", "event-integral"):
        return kind, CrossFade() if kind == "cross-fade" else EventIntegral(exposure)
    if (kind == "denoiser" and value) or (kind == "drunet" and not value):
        path = path if value else fetch_weights(kind, download)
        settings = _modified(Settings(denoiser=str(path)), modifiers, exposure)
        return ":".join([path.stem, *modifiers]), Inverse(settings)
    if kind in NETWORKS and not modifiers:
        network = NETWORKS[kind].load(path) if value else NETWORKS[kind].load(download=download)
        return network.title, Network(network)
    if kind == "pie-net" and not value and not modifiers:
        return PIENet.title, Network(PIENet())
    if kind == "images" and value and not modifiers:
        return path.resolve().name, ImageFolder(path)
    if kind in ("module", "events-module") and ":" in value and not modifiers:
        return value, Network(_make(value), "voxels" if kind == "module" else "events")
    raise InputError(f"unknown method {text!r}: evinv benchmark --help lists them")


def _modified(settings: Settings, modifiers: list[str], exposure: float | None) -> Settings:
    if len(modes := [modifier for modifier in MODES if modifier in modifiers]) > 1:
        raise InputError(f"a method has one mode, not :{' and :'.join(modes)}")
    for modifier in modifiers:
        if modifier in MODES:
            settings = replace(settings, mode=modifier)
        elif modifier == "paper":
            settings = replace(settings, preset="paper")
        elif modifier == "fast":
            settings = replace(settings, fast=True)
        elif modifier == "frames":
            settings = replace(settings, frames=True, exposure=exposure)
        else:
            known = ", ".join((*MODES, "paper", "fast", "frames"))
            raise InputError(f"unknown :{modifier}: choose from {known}")
    return settings


def imported(target: str) -> Any:
    """The user's ``module:name``, which may lie in the working directory."""
    module, _, name = target.partition(":")
    place = len(sys.path)
    sys.path.append(str(Path.cwd()))
    try:
        found = getattr(importlib.import_module(module), name)
    except Exception as error:
        raise InputError(f"cannot load {target}: {cause(error)}") from error
    finally:
        # The same folder may stand earlier in the list, and must keep its rank there.
        del sys.path[sys.path.index(str(Path.cwd()), place)]
    if not callable(found):
        raise InputError(f"{target} must be a class or function")
    return found


def _make(target: str) -> Any:
    make = imported(target)
    try:
        inspect.signature(make).bind()
    except (TypeError, ValueError) as error:
        raise InputError(f"{target} must be a class or function that needs no argument") from error
    try:
        return make()
    except Exception as error:
        raise InputError(f"{target} failed: {cause(error)}") from error

"""YAML, JSON and XML as nested mappings, in the spellings of OpenCV, ROS and Kalibr."""

from __future__ import annotations

import contextlib
import itertools
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any
from xml.etree import ElementTree

import numpy as np

from evinv.errors import InputError

_DEEPEST = 4
# YAML's aliases can make a short file stand for any number of sections.
_MOST_SECTIONS = 1000
_MOST_NUMBERS = 64


def parse_document(text: str) -> object:
    """Values stay strings, and no tag makes an object."""
    text = re.sub(r"(?m)^```.*", "", re.sub(r"\r\n?", "\n", text).replace("\u00a0", " ")).strip()
    if text.startswith("<"):
        return _from_xml(ElementTree.fromstring(re.sub(r"^<\?xml[^>]*>", "", text)))
    with contextlib.suppress(ValueError):
        return json.loads(re.sub(r"(?m)^\s*//.*", "", text))
    from ruamel.yaml import YAML

    # OpenCV's directive is not YAML, and its old versions leave out the space after a key.
    text = re.sub(r"(?m)^%YAML.*", "", text.expandtabs(2))
    text = re.sub(r"(?m)^( *\w+):(?=\S)", r"\1: ", text)
    return next(filter(None, YAML(typ="base", pure=True).load_all(text)), None)


def _from_xml(element: ElementTree.Element) -> object:
    if len(element):
        return {child.tag: _from_xml(child) for child in element}
    return (element.text or "").strip()


def sections(document: object) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each mapping with its path. Keys lose their case and separators.

    A section inherits the single values of those around it, such as a rig's choice of model.
    """

    def walk(node: object, path: tuple[str, ...], outer: dict[str, Any]) -> Iterator[Any]:
        if isinstance(node, list) and all(isinstance(item, Mapping) for item in node):
            node = dict(enumerate(node))
        if not isinstance(node, Mapping) or len(path) > _DEEPEST:
            return
        own = {re.sub(r"[\W_]", "", str(key).lower()): value for key, value in node.items()}
        yield "/".join(path), outer | own
        shared = {key: value for key, value in own.items() if "fisheye" in key}
        for key, child in node.items():
            yield from walk(child, (*path, str(key)), outer | shared)

    return itertools.islice(walk(document, (), {}), _MOST_SECTIONS)


def is_array(value: object) -> bool:
    """Whether a value is several numbers, and not one or a further section."""
    if isinstance(value, Mapping):
        return "data" in value
    return (
        len(value.split()) > 1 if isinstance(value, str) else isinstance(value, list | np.ndarray)
    )


def numbers_in(value: object, key: str) -> list[float]:
    """The numbers of a list, a list of rows, a matrix with ``data``, or a string."""
    if isinstance(value, Mapping):
        value = value.get("data", list(value.values()))
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist()
    rows = value if isinstance(value, list) else str(value).split() or [""]
    items = (item for row in rows for item in (row if isinstance(row, list) else [row]))
    numbers = []
    for item in itertools.islice(items, _MOST_NUMBERS):
        try:
            numbers.append(float(item.replace("\u2212", "-") if isinstance(item, str) else item))
        except (TypeError, ValueError):
            shown = repr(item[:40]) if isinstance(item, str) else type(item).__name__
            raise InputError(f"{key} must hold numbers, not {shown}") from None
    return numbers

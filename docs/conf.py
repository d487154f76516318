"""Builds the manual as a site: ``sphinx-build -W docs OUT``. It needs no network.

The pages are plain Markdown, so that they also read well on a git host. What only a site needs is
added here: the navigation, the API pages, and copies of the measured results.
"""

from __future__ import annotations

import inspect
import re
import shutil
from importlib import import_module
from pathlib import Path

from sphinx.application import Sphinx

import evinv

DOCS = Path(__file__).parent
GENERATED = DOCS / "generated"
RESULTS = DOCS.parent / "benchmarks" / "results"
PACKAGE_ROW = re.compile(r"^\| `(evinv[\w.]*)` \|", re.MULTILINE)
RESULT_LINK = re.compile(r"\]\(\.\./benchmarks/results/(\w+)\.md")

project = "evinv"
author = "The evinv authors"
copyright = f"2026, {author}"
release = evinv.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
html_theme = "furo"
html_title = f"evinv {release}"
html_copy_source = False

autodoc_member_order = "bysource"
autodoc_typehints = "signature"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
napoleon_custom_sections = [("Attributes", "params_style")]  # A row may name several.
add_module_names = False
python_maximum_signature_line_length = 88
toc_object_entries_show_parents = "hide"


def packages() -> list[str]:
    """The public packages, which are the rows of the reference's table."""
    return PACKAGE_ROW.findall((DOCS / "reference.md").read_text("utf-8"))


def api_page(package: str, homes: dict[int, str]) -> str:
    """Each name in ``__all__``. One that an earlier page has described is only linked."""
    module = import_module(package)
    lines = [package, "=" * len(package), "", f".. automodule:: {package}", ""]
    elsewhere = []
    for name in module.__all__:
        if module is not evinv and name not in vars(module):
            continue  # It has moved, and is exported for old programs only.
        value = getattr(module, name)
        if id(value) in homes:
            elsewhere.append(f":py:obj:`~{homes[id(value)]}`")
            continue
        homes[id(value)] = f"{package}.{name}"
        if inspect.isclass(value):
            lines += [f".. autoclass:: {name}", "   :members:", "   :show-inheritance:"]
            if "__call__" in vars(value):
                lines.append("   :special-members: __call__")
            if "forward" in vars(value) and not value.forward.__doc__:
                lines += ["", "   .. automethod:: forward"]
        elif callable(value):
            lines.append(f".. autofunction:: {name}")
        else:
            lines += [f".. py:data:: {name}", "", "   " + ", ".join(f"``{key}``" for key in value)]
        lines.append("")
    if elsewhere:
        lines.insert(5, f"It also exports {', '.join(elsewhere)}.\n")
    return "\n".join(lines)


def generate(app: Sphinx) -> None:
    shutil.rmtree(GENERATED, ignore_errors=True)
    shutil.copytree(RESULTS, GENERATED)
    for page in GENERATED.glob("*.md"):  # Their tables have third-level headings.
        page.write_text(page.read_text("utf-8").replace("\n### ", "\n## "), "utf-8")
    homes: dict[int, str] = {}
    for package in packages():
        (GENERATED / f"{package}.rst").write_text(api_page(package, homes), "utf-8")


def toctree(pages: list[str], caption: str = "") -> str:
    options = ":hidden:\n" + (f":caption: {caption}\n" if caption else "")
    return "\n```{toctree}\n" + options + "\n" + "\n".join(pages) + "\n```\n"


def prepare(app: Sphinx, name: str, source: list[str]) -> None:
    """Make the navigation from the pages' own lists, and point links at the generated pages."""
    text = source[0]
    if name == "index":
        for section in text.split("\n## ")[1:]:
            links = re.findall(r"^- \[(.+?)\]\((.+?)\.md\)", section, re.MULTILINE)
            text += toctree([f"{title} <{page}>" for title, page in links], section.split("\n")[0])
    elif name == "reference":
        text = PACKAGE_ROW.sub(r"| [`\1`](generated/\1.rst) |", text)
        text += toctree([f"generated/{package}" for package in packages()])
    elif name == "results":
        pages = sorted(page.stem for page in RESULTS.glob("*.md"))
        text += toctree([f"{page} <generated/{page}>" for page in pages])
    source[0] = RESULT_LINK.sub(r"](generated/\1.md", text)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", generate)
    app.connect("source-read", prepare)

"""Every example in the README, the docs and the notebooks runs, each page in an empty folder."""

import re
import shlex
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
import torch

from evinv.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
BRIEF_TRAINING = {"SIZE": 16, "PACKETS": 4, "UNSEEN": 2, "STEPS": 10, "WEIGHT_STEPS": 1}
FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


@pytest.fixture
def namespace(tmp_path, monkeypatch):
    """One page's globals. What an example changes in torch or pyplot is put back afterwards."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: plt.gcf().canvas.draw())
    threads = torch.get_num_threads()
    with torch.enable_grad():
        yield {"__name__": "__main__"}
    torch.set_num_threads(threads)
    plt.close("all")


def run_commands(block):
    for line in block.replace("\\\n", " ").splitlines():
        if command := re.match(r"\$ (?:python -m )?evinv\b(.*)", line):
            assert main(shlex.split(command[1], comments=True)) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page_runs(page, namespace):
    text = page.read_text("utf-8")
    for match in FENCED.finditer(text):
        language, block = match[1], textwrap.dedent(match[2])
        if language == "python":
            # Padding makes a traceback's line numbers those of the page.
            padding = "\n" * text.count("\n", 0, match.start(2))
            exec(compile(padding + block, str(page), "exec"), namespace)
        elif language == "console":
            run_commands(block)


@pytest.mark.parametrize(
    "page", PAGES + sorted(ROOT.glob("benchmarks/results/*.md")), ids=lambda path: path.name
)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`]*`", "", FENCED.sub("", page.read_text("utf-8")))
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_contents_and_the_readme_list_every_page():
    pages = {page.name for page in PAGES[1:]}
    contents = re.findall(r"^- \[.+?\]\((.+?)\)", (ROOT / "docs/index.md").read_text("utf-8"), re.M)
    assert sorted(contents) == sorted(pages - {"index.md"})
    linked = set(re.findall(r"\((?:docs|notebooks)/([\w.-]+)", PAGES[0].read_text("utf-8")))
    assert pages | {path.name for path in NOTEBOOKS} <= linked


def test_the_reference_lists_every_public_package():
    listed = re.findall(
        r"^\| `evinv\.(\w+)`", (ROOT / "docs/reference.md").read_text("utf-8"), re.M
    )
    packages = {path.parent.name for path in ROOT.glob("evinv/[a-z]*/__init__.py")}
    assert packages - {"cli"} <= set(listed)


def test_the_command_line_page_has_every_option(capsys):
    assert main(["reconstruct", "--help"]) == 0
    options = set(re.findall(r"--[a-z][\w-]+", capsys.readouterr().out)) - {"--help", "--output"}
    assert options <= set(re.findall(r"--[\w-]+", (ROOT / "docs/cli.md").read_text("utf-8")))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook_runs_and_holds_small_outputs(path, namespace):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert path.stat().st_size < 400_000
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    for cell in cells:
        assert not any(o.output_type == "error" or o.get("name") == "stderr" for o in cell.outputs)
        exec(compile(cell.source, f"{path.name}, cell {cell.execution_count}", "exec"), namespace)
        if "parameters" in cell.metadata.get("tags", ()):
            namespace.update(BRIEF_TRAINING)

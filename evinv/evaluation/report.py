"""The files that a benchmark leaves: CSV, JSON, Markdown, LaTeX, plots and one HTML page."""

from __future__ import annotations

import base64
import csv
import io
import json
import math
import os
from contextlib import ExitStack
from dataclasses import asdict
from importlib import resources
from pathlib import Path
from typing import NamedTuple

from PIL import Image
from torch import Tensor

import evinv
from evinv.errors import EvinvError, InputError
from evinv.evaluation.plots import curve_plots, violin_plots
from evinv.evaluation.protocols import Cut, Protocol
from evinv.evaluation.results import FrameScore, Point, Results
from evinv.evaluation.tables import (
    difference_tables,
    evreal_tables,
    markdown_text,
    paper_tables,
    printable,
    summary_tables,
    sweep_tables,
)
from evinv.runs.files import atomic_file, writing

__all__ = ["check_report_folder", "read_results", "write_report"]

FORMAT_VERSION = 2

_FILES = (
    "frames.csv",
    "results.json",
    "tables.md",
    "tables.tex",
    "violins.png",
    "curves.png",
    "report.html",
)


class _Picture(NamedTuple):
    name: str
    source: str
    caption: str


def check_report_folder(folder: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Raise now if :func:`write_report` would refuse the folder after a long run."""
    folder = Path(folder)
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"cannot write to {folder}: {existing} is not a writable folder")
    taken = [name for name in _FILES if (folder / name).exists()]
    if taken and not overwrite:
        raise InputError(
            f"{folder} already holds {taken[0]}: choose another folder, or --overwrite"
        )


def write_report(
    results: Results, folder: str | os.PathLike[str], overwrite: bool = False
) -> list[Path]:
    """Write every form of the results, and return the paths. Plots need matplotlib."""
    check_report_folder(folder, overwrite)
    if not results.scores:
        raise InputError(f"nothing was scored: {results.describe_failures()}")
    preamble = _preamble(results)
    violins = curves = b""
    try:
        curves = curve_plots(results) if results.curves else b""
        violins = violin_plots(results)
    except EvinvError as error:
        preamble.append(f"Left out: {error}.")
    tables, published = summary_tables(results), paper_tables(results) + evreal_tables(results)
    differences, sweeps = difference_tables(results), sweep_tables(results)
    every = [*published, *tables[:1], *differences, *sweeps, *tables[1:]]
    lines = [*preamble, *(f"Not scored: {failure}" for failure in results.failures)]
    markdown = [f"{markdown_text(line)}\n" for line in lines]
    markdown += [table.markdown() for table in every]
    latex = [f"% {printable(line)}" for line in lines]
    latex += [table.latex() for table in every]
    page = _render_page(
        results=results,
        preamble=preamble,
        tables=tables,
        published=published,
        violins=violins and _data_uri(violins),
        differences=differences,
        sweeps=sweeps,
        curves=curves and _data_uri(curves),
        gallery=_gallery(results),
    )
    texts = (_csv(results), _json(results), "\n".join(markdown), "\n".join(latex))
    contents = (*texts, violins, curves, page)
    return _write_all(Path(folder), dict(zip(_FILES, contents, strict=True)))


def _write_all(folder: Path, contents: dict[str, str | bytes]) -> list[Path]:
    """Replace no file until all are written, so that a full disk spoils no earlier report."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as files:
        for name, content in contents.items():
            if content:
                stream = files.enter_context(atomic_file(folder / name))
                stream.write(
                    content.encode(errors="replace") if isinstance(content, str) else content
                )
                stream.flush()
    for name in (name for name, content in contents.items() if not content):
        (folder / name).unlink(missing_ok=True)  # It would describe the run before.
    return [folder / name for name, content in contents.items() if content]


def _preamble(results: Results) -> list[str]:
    return [
        f"Protocol: {results.protocol.name}. {results.protocol.summary}",
        f"evinv {evinv.__version__} on {results.hardware}. Times include reading and the warm-up.",
        *results.notes,
    ]


def _spreadsheet_text(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _csv(results: Results) -> str:
    text, metrics = io.StringIO(), results.metrics
    # With quotes, a name stays whole where semicolons separate cells.
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    fields = ("frame", "time", "history", "look_ahead", "seconds")
    writer.writerow(["method", "recording", *fields, *map(_spreadsheet_text, metrics)])
    for score in results.scores:
        names = map(_spreadsheet_text, (score.method, score.recording))
        facts = (getattr(score, name) for name in fields)
        writer.writerow([*names, *facts, *map(score.metrics.get, metrics)])
    return text.getvalue()


def _json(results: Results) -> str:
    protocol = {k: None if v == math.inf else v for k, v in asdict(results.protocol).items()}
    overall = results.overall()
    document = {
        "format": "evinv-benchmark",
        "version": FORMAT_VERSION,
        "evinv": evinv.__version__,
        "hardware": results.hardware,
        "protocol": protocol,
        "methods": results.methods,
        "recordings": results.recordings,
        "notes": results.notes,
        "failures": results.failures,
        "overall": overall,
        "sequences": results.by_sequence(),
        "differences": {name: results.differences(name) for name in list(overall)[:1]},
        "curves": results.curves,
        "frames": results.scores,
    }
    return json.dumps(document, indent=1, default=asdict) + "\n"


def read_results(path: str | os.PathLike[str]) -> Results:
    """A ``results.json`` of this or an earlier evinv. It holds all but the sample images."""
    try:
        document = json.loads(Path(path).read_text("utf-8"))
        if document["format"] != "evinv-benchmark" or document["version"] > FORMAT_VERSION:
            raise ValueError(f"it is {document['format']}, version {document['version']}")
        stored = document["protocol"]
        stored["cuts"] = tuple(Cut(**cut) for cut in stored["cuts"])
        scores = [FrameScore(**score) for score in document["frames"]]
        return Results(
            Protocol(**{name: value for name, value in stored.items() if value is not None}),
            document.get("methods") or list(dict.fromkeys(score.method for score in scores)),
            document.get("recordings") or list(dict.fromkeys(score.recording for score in scores)),
            document["hardware"],
            scores,
            notes=document["notes"],
            failures=document["failures"],
            curves=[Point(**point) for point in document.get("curves", ())],
        )
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"cannot read {path} as a benchmark's results: {error!r}") from error


def _data_uri(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _picture(name: str, image: Tensor, caption: str = "") -> _Picture:
    png = io.BytesIO()
    Image.fromarray(image.numpy()).save(png, "PNG")
    return _Picture(name, _data_uri(png.getvalue()), caption)


def _gallery(results: Results) -> list[tuple[str, list[_Picture]]]:
    scores = {(score.recording, score.frame, score.method): score for score in results.scores}
    sequences = results.by_sequence()
    gallery = []
    for sample in results.samples:
        pictures = [] if sample.reference is None else [_picture("reference", sample.reference)]
        for method, image in sample.images.items():
            metric = "q" if sample.reference is None else "ssim"
            figure = scores[sample.recording, sample.frame, method].metrics[metric]
            caption = f"{metric.upper()} {figure:.3f}"
            seconds = sequences[results.protocol.sequence_of(sample.recording)][method].seconds
            if seconds is not None:
                caption += f", {1000 * seconds:.0f} ms per frame"
            pictures.append(_picture(method, image, caption))
        gallery.append(
            (f"{sample.recording}, frame {sample.frame} at {sample.time:.3f} s", pictures)
        )
    return gallery


def _render_page(**fields: object) -> str:
    import jinja2

    template = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(template).render(fields)

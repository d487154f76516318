"""Violin plots of the scores of single frames."""

from __future__ import annotations

import io
import warnings
from collections import defaultdict
from typing import TYPE_CHECKING

from evinv.errors import EvinvError
from evinv.evaluation.results import FrameScore, Results
from evinv.evaluation.tables import metric_title, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["violin_plots"]

_FEWEST_FRAMES = 5
_MOST_SEQUENCES = 8
_LONGEST_LABEL = 32


def violin_plots(results: Results) -> bytes:
    """A PNG with a column per metric: all frames, then the first few sequences on their own."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise EvinvError("violin plots need matplotlib: pip install 'evinv[plot]'") from error

    sequences = defaultdict(list)
    for score in results.scores:
        sequences[results.protocol.sequence_of(score.recording)].append(score)
    enough = _FEWEST_FRAMES * len(results.methods)
    rows = [("all frames", results.scores)]
    if len(sequences) > 1:
        rows += [row for row in sequences.items() if len(row[1]) >= enough][:_MOST_SEQUENCES]
    metrics = [name for name in results.metrics if name.endswith(("mse", "ssim", "lpips"))]
    size = (1.6 + 2.1 * len(metrics), len(rows) * (0.9 + 0.32 * len(results.methods)))
    figure = Figure(size, dpi=110, layout="tight")
    grid = figure.subplots(len(rows), len(metrics), squeeze=False, sharey=True)
    for (sequence, scores), panels in zip(rows, grid, strict=True):
        for metric, panel in zip(metrics, panels, strict=True):
            _draw(panel, scores, results.methods, metric)
        panels[0].set_title(_label(sequence), loc="left", parse_math=False, fontsize=10)
        labels = [_label(method) for method in results.methods]
        panels[0].set_yticks(range(len(labels)), labels, parse_math=False)
    grid[0, 0].set_ylim(len(results.methods) - 0.5, -0.5)
    png = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # The tables show what the font lacks.
        figure.savefig(png, format="png")
    return png.getvalue()


def _label(name: str) -> str:
    return printable(name if len(name) <= _LONGEST_LABEL else f"…{name[1 - _LONGEST_LABEL :]}")


def _draw(panel: Axes, scores: list[FrameScore], methods: list[str], metric: str) -> None:
    for position, method in enumerate(methods):
        values = [score.metrics[metric] for score in scores if score.method == method]
        colour = f"C{position % 10}"
        if len(set(values)) < _FEWEST_FRAMES:  # Too few for a density: show them as they are.
            panel.plot(values, [position] * len(values), "o", color=colour, markersize=4)
            continue
        parts = panel.violinplot(
            values, [position], orientation="horizontal", widths=0.8, showmedians=True
        )
        for artist in (*parts.pop("bodies"), *parts.values()):  # type: ignore[misc]
            artist.set_color(colour)
    panel.set_xlabel(metric_title(metric))
    panel.locator_params("x", nbins=3)
    panel.spines[["top", "right"]].set_visible(False)

"""Violin plots of the scores of single frames, and the curves of sweeps."""

from __future__ import annotations

import io
import warnings
from collections import defaultdict
from typing import TYPE_CHECKING

from evinv.errors import EvinvError
from evinv.evaluation.protocols import SWEEPS
from evinv.evaluation.results import FrameScore, Results
from evinv.evaluation.tables import curve_metrics, metric_title, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["curve_plots", "violin_plots"]

_FEWEST_FRAMES = 5
_MOST_SEQUENCES = 8
_LONGEST_LABEL = 32


def violin_plots(results: Results) -> bytes:
    """A PNG with a column per metric: all frames, then the first few sequences on their own."""
    sequences = defaultdict(list)
    for score in results.scores:
        sequences[results.protocol.sequence_of(score.recording)].append(score)
    enough = _FEWEST_FRAMES * len(results.methods)
    rows = [("all frames", results.scores)]
    if len(sequences) > 1:
        rows += [row for row in sequences.items() if len(row[1]) >= enough][:_MOST_SEQUENCES]
    metrics = [name for name in results.metrics if name.endswith(("mse", "ssim", "lpips"))]
    metrics += [name for name in results.metrics if name in ("q", "idle_flicker")]
    size = (1.6 + 2.1 * len(metrics), len(rows) * (0.9 + 0.32 * len(results.methods)))
    figure = _figure(size, "violin plots")
    grid = figure.subplots(len(rows), len(metrics), squeeze=False, sharey=True)
    for (sequence, scores), panels in zip(rows, grid, strict=True):
        for metric, panel in zip(metrics, panels, strict=True):
            _draw(panel, scores, results.methods, metric)
        panels[0].set_title(_label(sequence), loc="left", parse_math=False, fontsize=10)
        labels = [_label(method) for method in results.methods]
        panels[0].set_yticks(range(len(labels)), labels, parse_math=False)
    grid[0, 0].set_ylim(len(results.methods) - 0.5, -0.5)
    return _png(figure)


def curve_plots(results: Results) -> bytes:
    """A PNG with a row for each sweep, a column for each metric, and a line for each method."""
    sweeps, metrics = list(dict.fromkeys(p.sweep for p in results.curves)), curve_metrics(results)
    figure = _figure((1.6 + 3.2 * len(metrics), 2.6 * len(sweeps)), "curves")
    grid = figure.subplots(len(sweeps), len(metrics), squeeze=False)
    for sweep, panels in zip(sweeps, grid, strict=True):
        for metric, panel in zip(metrics, panels, strict=True):
            points = [p for p in results.curves if p.sweep == sweep and metric in p.metrics]
            for method in results.methods:
                own = [point for point in points if point.method == method]
                panel.plot([p.value for p in own], [p.metrics[metric] for p in own], "o-")
            panel.set(xlabel=SWEEPS[sweep][1], ylabel=metric_title(metric))
            panel.locator_params("x", nbins=4)
            panel.spines[["top", "right"]].set_visible(False)
    labels, last = [_label(method) for method in results.methods], grid[0, -1]
    for text in last.legend(last.lines, labels, loc=(1.03, 0), frameon=False).get_texts():
        text.set_parse_math(False)
    return _png(figure)


def _figure(size: tuple[float, float], what: str) -> Figure:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise EvinvError(f"{what} need matplotlib: pip install 'evinv[plot]'") from error
    return Figure(size, dpi=110, layout="tight")


def _png(figure: Figure) -> bytes:
    png = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # The tables show what the font lacks.
        figure.savefig(png, format="png")
    return png.getvalue()


def _label(name: str) -> str:
    return printable(name if len(name) <= _LONGEST_LABEL else f"…{name[1 - _LONGEST_LABEL :]}")


def _draw(panel: Axes, scores: list[FrameScore], methods: list[str], metric: str) -> None:
    for position, method in enumerate(methods):
        values = [s.metrics[metric] for s in scores if s.method == method and metric in s.metrics]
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

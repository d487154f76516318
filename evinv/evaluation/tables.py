"""Tables of results, as Markdown and LaTeX. Names are escaped, so they stay text."""

from __future__ import annotations

import csv
import re
import statistics
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import PurePosixPath

from evinv.evaluation.datasets import DATASETS, PUBLISHED_FIGURES, sequence_name
from evinv.evaluation.protocols import PROTOCOLS, SWEEPS
from evinv.evaluation.results import IMAGE_METRICS, Results, Summary

__all__ = ["Cell", "Table", "paper_tables", "summary_tables"]

_LATEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # After a row's closing \\, these would be read as its options.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "↑": r"$\uparrow$",
        "↓": r"$\downarrow$",
    }
)
# An underscore inside a word is no markup, and sequence names are full of them.
_MARKDOWN_MARKUP = re.compile(r"[\\`*\[\]<>|&~$#]|(?<![^\W_])_|_(?![^\W_])")


@dataclass(frozen=True)
class Cell:
    """Plain text, and whether it is the best figure among its rivals."""

    text: str
    best: bool = False


@dataclass(frozen=True)
class Table:
    """A titled table whose first column holds names.

    >>> print(Table("Scores", ["method", "MSE"], [[Cell("a|b"), Cell("0.1", True)]]).markdown())
    ### Scores
    <BLANKLINE>
    | method | MSE |
    |:--|--:|
    | a\\|b | **0.1** |
    <BLANKLINE>
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    def markdown(self) -> str:
        def line(cells: Sequence[Cell]) -> str:
            texts = (("**{}**" if c.best else "{}").format(markdown_text(c.text)) for c in cells)
            return f"| {' | '.join(texts)} |"

        rule = "|:--|" + "--:|" * (len(self.header) - 1)
        lines = [line([Cell(name) for name in self.header]), rule, *map(line, self.rows)]
        return "\n".join([f"### {markdown_text(self.title)}", "", *lines, ""])

    def latex(self) -> str:
        """A ``table`` environment that needs no package."""

        def line(cells: Sequence[Cell]) -> str:
            texts = ((r"\textbf{{{}}}" if c.best else "{}").format(_latex(c.text)) for c in cells)
            return " & ".join(texts) + r" \\"

        return "\n".join(
            [
                r"\begin{table}",
                r"\centering\scriptsize\setlength{\tabcolsep}{3pt}",
                rf"\caption{{{_latex(self.title)}}}",
                rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}",
                line([Cell(name) for name in self.header]) + r" \hline",
                *map(line, self.rows),
                r"\end{tabular}",
                "\\end{table}\n",
            ]
        )


def printable(text: str) -> str:
    """The text on one line, without control characters or undecodable bytes of a file name."""
    return "".join(character if character.isprintable() else " " for character in text)


def markdown_text(text: str) -> str:
    return _MARKDOWN_MARKUP.sub(r"\\\g<0>", printable(text))


def _latex(text: str) -> str:
    return printable(text).translate(_LATEX_ESCAPES)


def _best_of(metric: str) -> Callable[[list[float]], float] | None:
    """None for the figure of a user's task, whose direction is unknown."""
    if metric not in (*IMAGE_METRICS, "board_found", "board_error"):
        return None
    return max if metric.endswith(("psnr", "ssim", "detail", "q", "found")) else min


def metric_title(metric: str) -> str:
    """The heading of a metric's column.

    >>> metric_title("eq_ssim")
    'eq. SSIM ↑'
    """
    if (best := _best_of(metric)) is None:
        return metric
    is_word = metric.endswith(("flicker", "detail", "found", "error"))
    name = metric.replace("_", " ") if is_word else metric.upper().replace("EQ_", "eq. ")
    return f"{name} {'↑' if best is max else '↓'}"


def ranked(metric: str, values: Sequence[float | None]) -> list[Cell]:
    """Rival figures as cells, with the best marked unless all are equal."""
    digits = 2 if metric.endswith("psnr") else 4
    known = [round(value, digits) for value in values if value is not None]
    choose = _best_of(metric)
    best = choose(known) if choose and len(set(known)) > 1 else None
    return [
        Cell("-") if value is None else Cell(f"{value:.{digits}f}", round(value, digits) == best)
        for value in values
    ]


def method_table(
    title: str, summaries: Mapping[str, Summary], metrics: Sequence[str], timed: bool = True
) -> Table:
    """One row for each method."""
    rows = list(summaries.values())
    future = {True: "yes", False: "no", None: "unknown"}
    columns = {
        "method": [Cell(name) for name in summaries],
        "frames": [Cell(str(row.frames)) for row in rows],
        "future events": [Cell(future[row.saw_future]) for row in rows],
        "warm-up (s)": [Cell("unknown" if r.warm_up is None else f"{r.warm_up:.3f}") for r in rows],
    }
    if timed:
        times = (None if row.seconds is None else 1000 * row.seconds for row in rows)
        columns["ms per frame"] = [Cell("-" if ms is None else f"{ms:.1f}") for ms in times]
    for metric in metrics:
        if any(metric in row.metrics for row in rows):
            columns[metric_title(metric)] = ranked(metric, [r.metrics.get(metric) for r in rows])
    return Table(title, list(columns), list(zip(*columns.values(), strict=True)))


def summary_tables(results: Results) -> list[Table]:
    """The methods over all sequences, then on each."""
    groups, metrics = list(results.by_sequence().items()), results.metrics
    if len(groups) > 1:
        groups.insert(0, ("All sequences", results.overall()))
    return [method_table(title, summaries, metrics) for title, summaries in groups]


def difference_tables(results: Results) -> list[Table]:
    """The other methods less the first that was scored. Marked where the interval leaves out 0."""
    baseline = next(iter(results.overall()), None)
    differences = {} if baseline is None else results.differences(baseline)
    rows = [
        [Cell(metric_title(metric))]
        + [
            Cell(f"{d.mean:+.4f} [{d.low:+.4f}, {d.high:+.4f}] n={d.sequences}", d.low * d.high > 0)
            if (d := column.get(metric))
            else Cell("-")
            for column in differences.values()
        ]
        for metric in results.metrics
        if any(metric in column for column in differences.values())
    ]
    title = f"Each minus {baseline}, with 95% intervals over n sequences; bold if 0 is outside"
    return [Table(title, ["metric", *differences], rows)] if rows else []


def curve_metrics(results: Results) -> list[str]:
    """Those that EVREAL reports, or their stand-ins without frames."""
    shown = ("mse", "ssim", "lpips", "q", "idle_flicker")
    return [name for name in shown if any(name in point.metrics for point in results.curves)]


def sweep_tables(results: Results) -> list[Table]:
    """The points of each sweep's curves."""
    metrics, rows = curve_metrics(results), defaultdict(list)
    for point in results.curves:
        figures = (ranked(name, [point.metrics.get(name)])[0] for name in metrics)
        names = (f"{point.value:g}", point.method, str(point.frames))
        rows[SWEEPS[point.sweep][1]].append([*map(Cell, names), *figures])
    header = ["method", "frames", *map(metric_title, metrics)]
    return [Table(f"By {axis}", [axis, *header], cells) for axis, cells in rows.items()]


def evreal_tables(results: Results) -> list[Table]:
    """Published figures beside ours, for each set that was scored whole and by EVREAL's rules."""
    if results.protocol != PROTOCOLS["evreal"]:
        return []
    tables, metrics = [], ("mse", "ssim", "lpips")
    scored = {score.recording for score in results.scores if "mse" in score.metrics}
    for number, (dataset, sequences) in enumerate(DATASETS.items()):
        names = [name for name in scored if sequence_name(name) in sequences]
        if sorted(map(sequence_name, names)) != sorted(sequences):
            continue
        rows: list[tuple[str, str, Sequence[float | None]]] = [
            (method, source, figures[number]) for method, source, figures in PUBLISHED_FIGURES
        ]
        for method, summary in results.of(names).overall().items():
            if not summary.saw_future:
                rows.append((method, "this run", [summary.metrics.get(m) for m in metrics]))
        columns = [ranked(m, [row[2][k] for row in rows]) for k, m in enumerate(metrics)]
        cells = [[Cell(a), *b, Cell(c)] for (a, c, _), *b in zip(rows, *columns, strict=True)]
        header = ["method", *map(metric_title, metrics), "source"]
        tables.append(Table(f"{dataset}: published and this run", header, cells))
    return tables


def published_scores(protocol: str) -> dict[tuple[str, str], dict[str, float]]:
    """The tables of Zhang, Yezzi and Gallego (2022), by sequence and metric, then by method."""
    text = resources.files(__package__).joinpath("paper_scores.csv").read_text("utf-8")
    header, *rows = csv.reader(text.splitlines())
    return {
        (sequence, metric): dict(zip(header[3:], map(float, figures), strict=True))
        for source, sequence, metric, *figures in rows
        if source == protocol
    }


def paper_tables(results: Results) -> list[Table]:
    """The paper's tables with this run's columns added, for the sequences that both have."""
    published = published_scores(results.protocol.name)
    sequences = results.by_sequence()
    tables = []
    for metric in results.metrics:
        rows: dict[str, list[float | None]] = {}
        for sequence, summaries in sequences.items():
            if theirs := published.get((PurePosixPath(sequence).name.lower(), metric)):
                ours = (
                    summaries[m].metrics.get(metric) if m in summaries else None
                    for m in results.methods
                )
                rows[sequence] = [*theirs.values(), *ours]
                header = ["sequence", *(f"{name} (paper)" for name in theirs), *results.methods]
        if not rows:
            continue
        rows["Average"] = [
            None if None in column else statistics.fmean(column)
            for column in zip(*rows.values(), strict=True)
        ]
        cells = [[Cell(name), *ranked(metric, values)] for name, values in rows.items()]
        title = f"Median {metric_title(metric)}: Zhang, Yezzi and Gallego (2022), and this run"
        tables.append(Table(title, header, cells))
    return tables

"""Tables of results, as Markdown and LaTeX. Names are escaped, so they stay text."""

from __future__ import annotations

import csv
import re
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import PurePosixPath

from evinv.evaluation.results import Results, Summary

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


def _higher_is_better(metric: str) -> bool:
    return metric.endswith(("psnr", "ssim", "detail"))


def metric_title(metric: str) -> str:
    """The heading of a metric's column.

    >>> metric_title("eq_ssim")
    'eq. SSIM ↑'
    """
    name = metric if metric in ("flicker", "detail") else metric.upper().replace("EQ_", "eq. ")
    return f"{name} {'↑' if _higher_is_better(metric) else '↓'}"


def ranked(metric: str, values: Sequence[float | None]) -> list[Cell]:
    """Rival figures as cells, with the best marked."""
    digits = 2 if metric.endswith("psnr") else 4
    known = [round(value, digits) for value in values if value is not None]
    best = (max if _higher_is_better(metric) else min)(known) if len(known) > 1 else None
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
                    summaries[m].metrics[metric] if m in summaries else None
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
        tables.append(
            Table(f"Median {metric_title(metric)}: published and this run", header, cells)
        )
    return tables

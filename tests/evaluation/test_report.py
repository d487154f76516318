import csv
import errno
import json
import re
import sys
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from evinv.errors import EvinvError, InputError
from evinv.evaluation import PROTOCOLS, Results, read_results, write_report
from evinv.evaluation.results import FrameScore, Sample
from evinv.evaluation.tables import Cell, Table, paper_tables, published_scores, ranked

ODD = '=1+1 <b title="x">a|b</b> $\\frac$ 50% & {{ 7*7 }}'


def make_results(methods=("plain", ODD), recordings=(ODD,), protocol="stretch"):
    scores = [
        FrameScore(
            method, name, i, i / 10, 0.5, rank / 10, 0.01, {"mse": rank + i / 100, "ssim": 0.5}
        )
        for name in recordings
        for rank, method in enumerate(methods)
        for i in range(5)
    ]
    image = torch.zeros(4, 6, dtype=torch.uint8)
    sample = Sample(recordings[0], 1, 0.1, image, dict.fromkeys(methods, image))
    return Results(PROTOCOLS[protocol], list(methods), list(recordings), "a CPU", scores, [sample])


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    write_report(replace(make_results(), failures=[ODD]), folder)
    return folder


@pytest.fixture
def no_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)


def test_page_is_self_contained_and_shows_names_as_text(report):
    page = Page((report / "report.html").read_text("utf-8"))
    assert page.tags.count("img") == 4
    assert all(link.startswith("data:") for link in page.links)
    assert not {"b", "script"} & set(page.tags)
    assert ODD in page.texts
    assert "SSIM 0.500, 10 ms per frame" in page.texts


def test_csv_and_json_hold_every_frame(report):
    rows = list(csv.DictReader((report / "frames.csv").read_text("utf-8").splitlines()))
    assert [float(row["mse"]) for row in rows[:3]] == [0, 0.01, 0.02]
    assert (rows[-1]["method"], rows[-1]["recording"]) == (f"'{ODD}",) * 2
    document = json.loads((report / "results.json").read_text(), parse_constant=pytest.fail)
    assert (document["version"], len(document["frames"]), len(rows)) == (2, 10, 10)
    assert document["overall"][ODD]["saw_future"] is True
    assert document["overall"]["plain"]["metrics"]["mse"] == pytest.approx(0.02)


def test_results_are_read_back(report, tmp_path):
    written = replace(make_results(), failures=[ODD], samples=[])
    assert read_results(report / "results.json") == written
    later = (report / "results.json").read_text().replace('"version": 2', '"version": 3')
    for text, message in [(later, "version 3"), ("[]", "TypeError"), ("{", "JSON")]:
        (tmp_path / "other.json").write_text(text)
        with pytest.raises(InputError, match=message):
            read_results(tmp_path / "other.json")


def test_released_results_open_and_give_their_own_figures(tmp_path, no_matplotlib):
    path = Path(__file__).with_name("results_v1.json")
    results, stored = read_results(path), json.loads(path.read_text())
    assert (stored["version"], results.protocol.tolerance) == (1, None)
    write_report(results, tmp_path)
    assert json.loads((tmp_path / "results.json").read_text())["overall"] == stored["overall"]


def test_the_report_gives_differences_with_intervals(tmp_path, no_matplotlib):
    write_report(make_results(("a", "b"), ("one", "two")), tmp_path)
    assert "+1.0000 [+1.0000, +1.0000] n=2" in (tmp_path / "report.html").read_text("utf-8")
    differences = json.loads((tmp_path / "results.json").read_text())["differences"]
    assert differences["a"]["b"]["ssim"] == {"mean": 0, "low": 0, "high": 0, "sequences": 2}


def test_tables_mark_the_best(report):
    markdown, latex = ((report / name).read_text("utf-8") for name in ("tables.md", "tables.tex"))
    assert "| plain | 5 | no | 0.500 | 10.0 | **0.0200** |" in markdown
    assert r"plain & 5 & no & 0.500 & 10.0 & \textbf{0.0200}" in latex


def test_a_tie_of_all_marks_no_best():
    assert [cell.best for cell in ranked("board_found", [0, 0, None])] == [False] * 3
    assert [cell.best for cell in ranked("board_found", [1, 1, 0])] == [True, True, False]


@given(st.text(st.sampled_from("a_ \n\\|&%$#{}[]*`<>^~\x00\udc80")))
def test_no_name_can_change_a_tables_structure(name):
    table = Table("title", ["name", "value"], [[Cell(name), Cell("1")]])
    row = re.sub(r"\\.", "", table.markdown().splitlines()[4])
    assert re.findall(r"[|*`<\[$]", row) == ["|"] * 3
    row = re.sub(r"\\text\w+\{\}|\\[#$%&_{}]|\{[\[\]*]\}", "", table.latex().splitlines()[5])
    assert re.fullmatch(r"[a `]* & 1 \\\\", row)


def test_an_earlier_report_is_kept_unless_asked(tmp_path, no_matplotlib):
    (tmp_path / "violins.png").write_text("earlier")
    with pytest.raises(InputError, match="already holds"):
        write_report(make_results(), tmp_path)
    with pytest.raises(InputError, match="not a writable folder"):
        write_report(make_results(), tmp_path / "violins.png" / "below")
    paths = write_report(make_results(), tmp_path, overwrite=True)
    assert sorted(paths) == sorted(tmp_path.iterdir())
    assert "violin plots need matplotlib" in (tmp_path / "report.html").read_text("utf-8")


def test_a_full_disk_spoils_no_earlier_report(tmp_path, no_matplotlib, monkeypatch):
    before = {path: path.read_bytes() for path in write_report(make_results(), tmp_path)}
    open_file, opened = Path.open, []

    def fill_up(path, mode="r", *arguments, **options):
        opened.append(mode)
        if opened.count("xb") == 4 and mode == "xb":
            raise OSError(errno.ENOSPC, "No space left on device")
        return open_file(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", fill_up)
    with pytest.raises(EvinvError, match="No space left"):
        write_report(make_results(["other"]), tmp_path, overwrite=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_published_figures_stand_beside_ours_and_average_as_in_the_paper():
    names = sorted({sequence for sequence, _ in published_scores("paper")})
    mse, ssim = paper_tables(make_results(["ours"], [*names, "unlisted"], "paper"))
    assert mse.header[1::3] == ["E2VID (paper)", "Tikhonov (paper)", "ours"]
    assert [cell.text for cell in mse.rows[0][:3]] == ["boxes_rotation", "0.0754", "0.0392"]
    printed_averages = [0.4543, 0.4999, 0.4177, 0.4649, 0.4829, 0.5190, 0.5]
    averages = [float(cell.text) for cell in ssim.rows[-1][1:]]
    assert averages == pytest.approx(printed_averages, abs=1.1e-4)
    assert len(ssim.rows) == 7

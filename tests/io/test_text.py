import codecs
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from recordings import SIZE, assert_holds, random_sample, text

from evinv import EvinvWarning, InputError, open_recording
from evinv.io.formats import text as text_reader
from evinv.io.formats.dialect import Dialect
from evinv.io.formats.text_kernel import parse_compiled

pytestmark = pytest.mark.filterwarnings("ignore::evinv.EvinvWarning")
SAMPLE = random_sample(800)
CLEAN = text(SAMPLE)
CSV = text(SAMPLE, "{s:.6f},{x},{y},{p}")

FORMS = {
    "commas": CSV,
    "commas and spaces": CSV.replace(",", ", "),
    "semicolons": CLEAN.replace(" ", ";"),
    "tabs": CLEAN.replace(" ", "\t"),
    "trailing delimiters": CSV.replace("\n", ",,\n"),
    "aligned": text(SAMPLE, " {s:12.6f} {x:4} \t{y:4} {p:2} "),
    "decimal commas": CLEAN.replace(" ", ";").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(".", ","),
    "quoted decimal commas": text(SAMPLE, '"{s:.6f}",{x},{y},{p}').replace(".", ","),
    "all quoted": '"t","x","y","p"\n' + text(SAMPLE, '"{s:.6f}","{x}","{y}","{p}"'),
    "thousands": text(SAMPLE, "{us:,};{x};{y};{p}"),
    "savetxt": text(SAMPLE, "{s:.18e} {x:.18e} {y:.18e} {p:.18e}"),
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "mark and header": codecs.BOM_UTF8 + b"x,y,p,t\n" + text(SAMPLE, "{x},{y},{p},{us}").encode(),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CSV.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "code page": ("Zeit [\u00b5s];X;Y;Polarity\n" + text(SAMPLE, "{us};{x};{y};{p}")).encode(
        "cp1252"
    ),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "blank lines": "\n\n" + CLEAN.replace("1\n", "1\n\n").replace("0\n", "0\n  \n"),
    "empty rows": CSV.replace("1\n", "1\n,,,\n"),
    "comments": "# 1 2 3 4\n% by hand\n" + CLEAN.replace("1\n", "1 # on\n// 5 6 7 1\n"),
    "title": "Run 3 of 12, 2024-05-06\n\nt,x,y,p\n" + CSV,
    "title of a spreadsheet": "sep=,\nEvents,,,\n,,,\nT,X,Y,P\n" + CSV,
    "header in a comment": "# y x t p\n" + text(SAMPLE, "{y} {x} {s:.6f} {p}"),
    "names in any order": "Polarity;Y;Timestamp;X\n" + text(SAMPLE, "{p};{y};{s:.6f};{x}"),
    "names with units": "time (ms) x (px) y (px) p\n" + text(SAMPLE, "{ms:.3f} {x} {y} {p}"),
    "numbered columns": "0,1,2,3\n" + CSV,
    "long preamble": "# bias\n" * 600 + text(SAMPLE, "{x},{y},{p},{us}"),
    "index column": ",t,x,y,p\n" + text(SAMPLE, "7,{s:.6f},{x},{y},{p}"),
    "text column": "t,x,y,p,camera\n" + text(SAMPLE, "{s:.6f},{x},{y},{p},left eye"),
    "x y p t": text(SAMPLE, "{x} {y} {p} {s:.6f}"),
    "x y p t in microseconds": text(SAMPLE, "{x},{y},{p},{us}"),
    "x y t p": text(SAMPLE, "{x} {y} {us} {sign}"),
    "milliseconds": text(SAMPLE, "{ms:.3f} {x} {y} {p}"),
    "microseconds": text(SAMPLE, "{us} {x} {y} {p}"),
    "microseconds as floats": text(SAMPLE, "{us:.4f} {x} {y} {p}"),
    "nanoseconds": text(SAMPLE, "{ns} {x} {y} {p}"),
    "signs": text(SAMPLE, "{s:.6f} {x} {y} {sign:+}"),
    "true and false": text(SAMPLE, "{s:.6f},{x},{y},{on}"),
    "TRUE and FALSE": text(SAMPLE, "{x};{y};{on};{us}").upper(),
    "size line": "64 48\n" + CLEAN,
    "size line, swapped": "48 64\n" + CLEAN,
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "events.dat"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture(params=["small", "large"])
def _either_parser(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(text_reader, "LARGE_BYTES", 0)
        monkeypatch.setattr(text_reader, "PIECE_BYTES", 5001)


@pytest.mark.usefixtures("_either_parser")
@pytest.mark.parametrize("form", FORMS)
def test_text_as_people_save_it(saved, form):
    events = open_recording(saved(FORMS[form])).read()
    assert events.size == SIZE
    assert_holds(events.replace(t=events.t.round(decimals=9)), SAMPLE)


@pytest.mark.parametrize("row", ["{ms:.3f}", "{ns}"])
def test_short_excerpt_keeps_its_unit(saved, row):
    excerpt = SAMPLE.take(slice(250))
    events = open_recording(saved(text(excerpt, row + " {x} {y} {p}"))).read()
    np.testing.assert_allclose(events.t, excerpt.t / 1e6, rtol=1e-12)


@pytest.mark.parametrize("row", ["{s:.6f}", "{ms:.3f}", "{us}", "{ns}"])
def test_epoch_times_in_any_unit(saved, row):
    sample = random_sample(start=1_700_000_000_000_000)
    events = open_recording(saved(text(sample, row + " {x} {y} {p}"))).read()
    np.testing.assert_allclose(events.t, sample.t / 1e6, rtol=0, atol=5e-7)


@pytest.mark.parametrize(
    ("form", "option"),
    [("x y p t", "--columns"), ("nanoseconds", "--time-unit"), ("commas", "--size")],
)
def test_no_inference_is_silent(saved, form, option):
    with pytest.warns(EvinvWarning, match=option):
        notes = open_recording(saved(FORMS[form])).notes
    assert any(option in note for note in notes)


def test_stated_options_leave_nothing_to_warn_about(saved):
    path = saved(text(SAMPLE, "9 {y} {x} {p} {ms:.3f}"))
    with warnings.catch_warnings(action="error"):
        recording = open_recording(path, SIZE, columns="_,y,x,p,t", time_unit="ms")
        events = recording.read()
    assert recording.notes == ()
    assert_holds(events.replace(t=events.t.round(decimals=9)), SAMPLE)


@pytest.mark.parametrize(
    ("content", "option"),
    [
        (CSV.replace(".", ","), "--columns"),
        (text(SAMPLE, "{x} {y} {x} {y}"), "--columns"),
        ("t,t,x,y,p\n" + text(SAMPLE, "{us},{us},{x},{y},{p}"), "--columns"),
        (text(SAMPLE._replace(t=SAMPLE.t * 1013), "{us} {x} {y} {p}"), "--time-unit"),
        ("t x y p\n", "--size"),
    ],
    ids=["five columns", "no polarity", "two times", "us or ns", "no events"],
)
def test_what_cannot_be_told_names_its_option(saved, content, option):
    with pytest.raises(InputError, match=option):
        open_recording(saved(content)).read()


@pytest.mark.usefixtures("_either_parser")
@pytest.mark.parametrize("line", [1, 300, 800])
@pytest.mark.parametrize(
    "row",
    [
        "2.0 3 4",
        "2.0 3 4 1 5",
        "2.0 3 x 1",
        "nan 3 4 1",
        "2.0 3 4 7",
        "#N/A 3 4 1",
        "2.0 3 4 1\x00",
    ],
)
def test_bad_row_names_file_and_line_or_is_salvaged(saved, line, row):
    lines = CLEAN.splitlines()
    lines[line - 1] = row
    path = saved("\r\n".join(lines))
    with pytest.raises(InputError, match=rf"events\.dat: line {line}: .*--salvage"):
        open_recording(path).read()
    with pytest.warns(EvinvWarning, match=f"line {line}: "):
        events = open_recording(path, SIZE, salvage=True).read()
    assert_holds(events, SAMPLE.take(np.arange(800) != line - 1))


@given(
    st.lists(st.floats(1e-3, 1e18), min_size=1, max_size=40), st.sampled_from(["r", ".9f", ".18e"])
)
def test_compiled_parser_rounds_like_python(values, style):
    spelled = [repr(v) if style == "r" else format(v, style) for v in values if v < 1e15]
    block = parse_compiled("".join(f"{s} 1 2 1\n" for s in spelled).encode(), Dialect())
    assert block.t.tolist() == list(map(float, spelled))


_FIELDS = st.sampled_from(["1", "0", "-1", "25", "1.5", "1,5", "2e1", "true", '"1"', "", "1.", "."])
_NOISE = st.text(' \t,;"#%/.-+e10\rx', max_size=2)


@settings(max_examples=400)
@given(
    st.lists(_FIELDS, min_size=3, max_size=5),
    _NOISE,
    st.integers(0, 20),
    st.sampled_from(" ,;\t"),
    st.sampled_from(".,"),
    st.sampled_from([(4, (0, 1, 2, 3)), (4, (3, 0, 1, 2)), (5, (1, 2, 3, 4))]),
)
def test_bulk_parsers_accept_only_what_the_reference_does(fields, noise, at, mark, decimal, layout):
    dialect = Dialect(0, mark, decimal, *layout)
    line = mark.join(fields)
    data = (line[:at] + noise + line[at:]).encode()
    for parse in (parse_compiled, text_reader._parse_with_numpy):
        if (block := parse(data, dialect)) is not None:
            rows = filter(None, (dialect.parse(row.decode()) for row in data.splitlines()))
            t, x, y, p = np.array(list(rows)).reshape(-1, 4).T
            np.testing.assert_allclose([*block[:3], block.p > 0], [t, x, y, p > 0], rtol=1e-7)


@pytest.mark.parametrize("mark", [",", ".", "\u00a0"])
@pytest.mark.parametrize("start", [0, 999_000])
def test_times_that_gain_a_group_of_thousands(tmp_path, mark, start):
    sample = random_sample(start=start)
    rows = (f"{t:,};{x};{y};{p}\n".replace(",", mark) for t, x, y, p in zip(*sample, strict=True))
    (tmp_path / "a").write_text("t;x;y;p\n" + "".join(rows), "utf-8")
    with pytest.warns(EvinvWarning, match="thousands"):
        recording = open_recording(tmp_path / "a")
    assert_holds(recording.read(), sample)

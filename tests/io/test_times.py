import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from recordings import random_sample, write

from evinv import EvinvWarning, InputError, open_recording
from evinv.io.times import in_seconds, read_times
from evinv.runs import Outputs, ReadOptions, Request
from evinv.runs.folder import ResultFolder

SECONDS = (0.02, 0.04, 0.065)
MICROSECONDS = (999_500, 4_599_001, 14_620_500)


def rows(form, times):
    return "".join(form.format(i=i, t=t) + "\n" for i, t in enumerate(times))


FORMS = {
    "bare": (rows("{t}", SECONDS), SECONDS),
    "before a name": (rows("{t} images/frame {i}a.png", SECONDS), SECONDS),
    "after a number": (rows("{i} {t}", SECONDS), SECONDS),
    "after numbers in tens": (rows("{i}0\t{t}", SECONDS), SECONDS),
    "after a name": (rows("frame_{i}.png,{t}", SECONDS), SECONDS),
    "id, time, name": ("# id timestamp name\n" + rows("{i} {t} a.png", SECONDS), SECONDS),
    "named among others": ("gain,Time,exposure\n" + rows("1.5,{t},0.25", SECONDS), SECONDS),
    "pandas": (",t\n" + rows("{i},{t}", SECONDS), SECONDS),
    "unit in the header": ("frame;time [ms]\n0;20\n1;40,0\n2;65\n", SECONDS),
    "row of units": ("frame,time\n,ms\n0,20\n1,40\n2,65\n", SECONDS),
    "unit in words": ("Time us\n20,000\n40,000\n65,000\n", SECONDS),
    "title": ("Run 3\n\n" + rows("{t}", SECONDS), SECONDS),
    "export details": ("Rows,3\nfile,time\n" + rows("a.png,{t}", SECONDS), SECONDS),
    "decimal commas": (rows('"{t}",a', SECONDS).replace(".", ","), SECONDS),
    "whole seconds": ("1\n2\n3\n", (1, 2, 3)),
    "numbered microseconds": (rows("{i} {t}", MICROSECONDS), MICROSECONDS),
    **{
        f"groups by {mark!r}": (rows("{t:,}", MICROSECONDS).replace(",", mark), MICROSECONDS)
        for mark in ",.' \u00a0\u202f"
    },
    "groups and a fraction": ("999.5\n1,234.5\n", (999.5, 1234.5)),
    "groups and a decimal comma": ("0;999,5\n1;1.234,5\n", (999.5, 1234.5)),
    "quoted groups": ("n,stamp\n" + rows('{i},"{t:,}"', MICROSECONDS), MICROSECONDS),
}


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "times").write_text(content, encoding="utf-8")
        return read_times(tmp_path / "times")

    return read


@pytest.mark.parametrize("form", FORMS)
def test_times_as_people_save_them(read, form):
    content, expected = FORMS[form]
    assert read(content) == expected


@given(st.lists(st.integers(10**6, 10**15), min_size=1), st.sampled_from(",.'\u00a0"))
def test_grouping_never_changes_a_time(read, times, mark):
    assert read(rows("{t:,}", times).replace(",", mark)) == tuple(times)


@pytest.mark.parametrize("header", ["", "time,file\n"])
@pytest.mark.parametrize("cell", ["", '""', "NaN", "n/a", "null", "#N/A", "inf", "ca. 0.01"])
def test_first_row_without_a_time_is_not_dropped(read, header, cell):
    with pytest.raises(InputError, match=f"line {1 + bool(header)}: expected a number"):
        read(f"{header}{cell},a.png\n" + rows("{t},b.png", SECONDS))


@pytest.mark.parametrize(
    "content", ['""\n0.5\n', "NaN\n0.5\n", "NA\n0.5\n", "about 0.1\n0.5\n0.6\n"]
)
def test_lone_cell_without_a_time_is_not_dropped(read, content):
    with pytest.raises(InputError, match="line 1: expected a number"):
        read(content)


def test_what_allows_two_readings_is_said(read):
    with pytest.raises(InputError, match="one time a line"):
        read("# exposure_start_timestamp_us, exposure_end_timestamp_us\n100, 300\n500, 700\n")
    with pytest.warns(EvinvWarning, match="decimal comma"):
        assert read("2,001\n2,002\n") == (2.001, 2.002)


def test_times_in_the_recordings_own_unit(tmp_path):
    with open_recording(write(tmp_path, "dat", random_sample(start=0))) as recording:
        assert in_seconds([0.005, 0.01], recording) == [0.005, 0.01]
        assert in_seconds([7], recording) == [7]  # A mistake, and not 7 us.
        with pytest.warns(EvinvWarning, match="taken to be in us"):
            assert in_seconds([5000, 10_000], recording) == [0.005, 0.01]


def test_results_from_before_an_option_existed_count_as_its_default(tmp_path):
    record = {"version": 1, "evinv": "0", "complete": True, "frames": 0, "input": "same"}
    record |= Request().describe()
    del record["reading"]["invert_polarity"], record["outputs"]["hdr"], record["timing"]
    (tmp_path / "evinv.json").write_text(json.dumps(record))
    for name in ("timestamps.txt", "confidence.txt"):
        (tmp_path / name).touch()

    def folder(request):
        return ResultFolder(tmp_path, {"input": "same", **request.describe()}, Outputs(), False)

    assert folder(Request()).is_complete
    with pytest.raises(InputError, match="invert_polarity=False instead of True"):
        folder(Request(reading=ReadOptions(invert_polarity=True)))


def test_inverted_polarity(tmp_path):
    sample = random_sample()
    recording = open_recording(write(tmp_path, "dat", sample), invert_polarity=True)
    np.testing.assert_array_equal(recording.read().p, 1 - 2 * sample.p)
    assert recording.summary()["positive"] == (sample.p == 0).sum()

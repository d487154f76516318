import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from recordings import FOLDERS, SIZE, WRITERS, assert_holds, random_sample, text, write

from evinv import EvinvError, EvinvWarning, InputError, open_recording
from evinv.io import source, timeline
from evinv.io.formats import columns, ncaltech
from evinv.io.formats import text as text_reader

pytestmark = pytest.mark.filterwarnings("ignore::evinv.EvinvWarning")
SAMPLE = random_sample()
FILES = [kind for kind in WRITERS if kind not in FOLDERS]


@pytest.fixture
def _small_blocks(monkeypatch):
    """Many blocks and a small cache, so that a short file takes the paths of a long one."""
    for module in (source, timeline):
        monkeypatch.setattr(module, "BLOCK_EVENTS", 100)
    monkeypatch.setattr(text_reader, "PIECE_BYTES", 2000)
    monkeypatch.setattr(timeline, "CACHED_EVENTS", 300)
    monkeypatch.setattr(timeline, "SMALL_TABLE", 500)


def changed(sample, column, rows, value):
    values = getattr(sample, column).copy()
    values[rows] = value
    return sample._replace(**{column: values})


@pytest.mark.usefixtures("_small_blocks")
@pytest.mark.parametrize("kind", ["text", "zip", "event_utils", "npz"])
@settings(max_examples=10)
@given(seed=st.integers(0, 99), jitter=st.sampled_from([0, 40, 200]), data=st.data())
def test_slices_agree_with_sorting_everything(tmp_path_factory, kind, seed, jitter, data):
    rng = np.random.default_rng(seed)
    stored = random_sample(700, seed=seed)
    stored = stored._replace(t=stored.t + rng.integers(0, jitter + 1, 700))
    ordered = stored.take(np.argsort(stored.t, kind="stable"))
    with open_recording(write(tmp_path_factory.mktemp("io"), kind, stored), SIZE) as recording:
        for _ in range(4):
            first, stop = sorted(data.draw(st.tuples(*[st.integers(0, 699)] * 2)))
            assert_holds(recording.read_count(first, stop), ordered.take(slice(first, stop)))
            start, end = ordered.t[[first, stop]]
            inside = (ordered.t >= start) & (ordered.t < end)
            assert_holds(recording.read(start / 1e6, end / 1e6), ordered.take(inside))
            assert recording.time_at(stop) == end / 1e6
        assert [len(chunk) for chunk in recording.chunks(300)] == [300, 300, 100]
        assert any("sorted" in note for note in recording.notes) == bool(jitter)


@pytest.mark.usefixtures("_small_blocks")
@pytest.mark.parametrize("kind", ["text", "csv", "tonic", "dat"])
@pytest.mark.parametrize("before_wrap", [3000, random_sample(start=0).t[800]])
def test_wrapped_timestamps_continue(tmp_path, kind, before_wrap):
    sample = random_sample(start=2**32 - before_wrap)
    recording = open_recording(write(tmp_path, kind, sample._replace(t=sample.t % 2**32)), SIZE)
    with pytest.warns(EvinvWarning, match="unwrapped 1 overflow"):
        assert len(recording) == len(sample.t)
    np.testing.assert_allclose(recording.read().t, sample.t / 1e6, rtol=0, atol=1e-9)


def test_signed_counter_of_aedat2_wraps_too(tmp_path):
    sample = random_sample(start=2**31 - 3000)
    assert_holds(open_recording(write(tmp_path, "aedat2", sample)).read(), sample)


@pytest.mark.parametrize("stray", [65534, 3000, -5])
@pytest.mark.parametrize("kind", ["text", "csv", "table"])
def test_stray_coordinates_are_counted_and_do_not_set_the_size(tmp_path, kind, stray):
    recording = open_recording(write(tmp_path, kind, changed(SAMPLE, "x", [7, 900], stray)))
    with pytest.warns(EvinvWarning, match="dropped 2 out-of-range"):
        assert recording.size == SIZE
    assert_holds(recording.read(), SAMPLE.take(np.delete(np.arange(1500), [7, 900])))
    assert recording.summary()["dropped"] == 2


@pytest.mark.usefixtures("_small_blocks")
def test_indexed_file_drops_out_of_range_events_as_it_meets_them(tmp_path):
    recording = open_recording(write(tmp_path, "event_utils", changed(SAMPLE, "y", 777, -2)))
    with pytest.warns(EvinvWarning, match="dropped 1 out-of-range.*700 to 800"):
        assert len(recording.read()) == 1499
    assert recording.summary()["events"] == 1499


@pytest.mark.usefixtures("_small_blocks")
@pytest.mark.parametrize("kind", ["text", "event_utils"])
@pytest.mark.parametrize("row", [601, 650, 698])
@pytest.mark.parametrize("stray", [0, 10**15])
def test_stray_timestamp_is_dropped(tmp_path, kind, row, stray):
    recording = open_recording(write(tmp_path, kind, changed(SAMPLE, "t", row, stray)))
    with pytest.warns(EvinvWarning, match="dropped 1 stray"):
        events = recording.read()
    assert_holds(events, SAMPLE.take(np.arange(1500) != row))


@pytest.mark.usefixtures("_small_blocks")
@pytest.mark.parametrize("row", [650, 700])
def test_restarted_clock_is_refused(tmp_path, row):
    restarted = changed(SAMPLE, "t", slice(row, None), SAMPLE.t[row:] - 2_000_000)
    with pytest.raises(InputError, match=f"jumps back.* at event {row}"):
        open_recording(write(tmp_path, "dat", restarted)).read()


@pytest.mark.usefixtures("_small_blocks")
@pytest.mark.parametrize("kind", ["text", "evt21", "event_utils", "aedat3"])
@settings(max_examples=8)
@given(
    row=st.sampled_from([20, 499, 650, 700, 1450]), back=st.integers(400, 800), jitter=st.booleans()
)
def test_clock_that_jumps_back_a_little_is_named_with_its_place(
    tmp_path_factory, kind, row, back, jitter
):
    t = SAMPLE.t - back * (np.arange(1500) >= row) + jitter * 15 * (np.arange(1500) % 2)
    path = write(tmp_path_factory.mktemp("io"), kind, SAMPLE._replace(t=t))
    place = f"jumps back from {t[row - 1] / 1e6:.6f} s to {t[row] / 1e6:.6f} s at event {row},"
    with open_recording(path, SIZE) as recording, pytest.warns(EvinvWarning, match=place):
        assert len(recording.read()) == 1500


@pytest.mark.usefixtures("_small_blocks")
def test_overlap_that_is_too_long_to_sort_names_the_jump(tmp_path, monkeypatch):
    monkeypatch.setattr(timeline, "MAX_EVENTS_TO_SORT", 150)
    sample = changed(SAMPLE, "t", slice(700, None), SAMPLE.t[700:] - 1500)
    for kind in ("text", "dat"):
        with pytest.raises(InputError, match=r"too far.*jumps back.* at event 700; split"):
            open_recording(write(tmp_path, kind, sample), SIZE).read()


@pytest.mark.parametrize("late", [slice(None), [700]])
def test_jitter_and_a_late_event_are_no_jumps(tmp_path, late):
    t = SAMPLE.t.copy()
    t[late] -= np.random.default_rng(0).integers(1000, 5000, 1500)[late]
    notes = open_recording(write(tmp_path, "dat", SAMPLE._replace(t=t))).notes
    assert [note[:6] for note in notes] == ["sorted"]


def test_sizes_beyond_the_limits_are_refused(tmp_path):
    (tmp_path / "huge").write_text("100000 100000\n" + text(SAMPLE))
    with pytest.raises(InputError, match=r"limits.*--size"):
        open_recording(tmp_path / "huge")
    assert open_recording(tmp_path / "huge", SIZE).size == SIZE
    with pytest.raises(InputError, match="limits"):
        open_recording(tmp_path / "huge", (0, 64))


@pytest.mark.parametrize("kind", FILES)
def test_truncated_file_names_itself_and_the_place(tmp_path, kind):
    path = write(tmp_path, kind, SAMPLE)
    content = path.read_bytes()
    end = content.rindex(b"\n", 0, len(content) // 2) + 5 if kind in ("text", "csv") else 0
    path.write_bytes(content[: end or -(len(content) // 400 * 40 + 1)])
    with pytest.raises(InputError, match=rf"{path}.*(byte|line|eof =) \d+"):
        open_recording(path).read()


@pytest.mark.parametrize(
    "kind", ["tonic", "ncaltech", "dat", "aedat2", "aedat3", "evt2", "evt21", "es"]
)
def test_salvage_keeps_what_precedes_a_cut(tmp_path, kind):
    path = write(tmp_path, kind, SAMPLE)
    path.write_bytes(path.read_bytes()[:-2])
    with pytest.warns(EvinvWarning, match="truncated"):
        events = open_recording(path, salvage=True).read()
    assert_holds(events, SAMPLE.take(slice(-1)))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", FILES)
def test_fuzzed_files_give_sound_events_or_a_named_error(tmp_path, kind):
    path = write(tmp_path, kind, random_sample(150))
    content, rng = path.read_bytes(), np.random.default_rng(0)
    for attempt in range(30):
        mutant = bytearray(content)
        # Headers are short, and are where most decisions are taken.
        for at in rng.integers(0, min(len(mutant), rng.choice([200, 10**6])), rng.integers(1, 6)):
            mutant[at : at + rng.choice([1, 1, 1, 0, 5])] = rng.bytes(1)
        path = tmp_path / f"{kind}{attempt}"
        path.write_bytes(mutant[: rng.integers(len(mutant))] if attempt % 5 == 0 else mutant)
        try:
            with open_recording(path, salvage=attempt % 2 == 0) as recording:
                events, summary = recording.read(), recording.summary()
        except EvinvError as error:
            message = str(error)
        else:
            assert len(events) == summary["events"]
            assert (events.t.diff() >= 0).all()
            continue
        assert str(path) in message
        # Only a library's failure may be passed on in its own words.
        assert (
            kind not in ("text", "csv", "ncaltech", "dat", "aedat2")
            or "cannot be read" not in message
        )


@pytest.mark.usefixtures("_small_blocks")
@pytest.mark.parametrize("kind", ["event_utils", "dsec", "mvsec", "tonic", "evreal", "dat"])
def test_time_slice_of_an_indexed_format_reads_only_its_surroundings(tmp_path, monkeypatch, kind):
    sample = random_sample(20_000)
    recording = open_recording(write(tmp_path, kind, sample), SIZE)
    rows, counts = recording._source.rows, []

    def counting(first, stop):
        counts.append(stop - first)
        return rows(first, stop)

    monkeypatch.setattr(recording._source, "rows", counting)
    start, end = sample.t[[12_000, 12_150]]
    events = recording.read(start / 1e6, end / 1e6)
    assert_holds(events, sample.take((sample.t >= start) & (sample.t < end)))
    assert 150 <= sum(counts) < 1000


@pytest.mark.usefixtures("_small_blocks")
@pytest.mark.parametrize("kind", ["text", "zip"])
def test_sliding_windows_parse_each_block_about_once(tmp_path, monkeypatch, kind):
    recording = open_recording(write(tmp_path, kind, random_sample(6000)))
    recording.prepare()
    parse, lengths = text_reader._parse_with_numpy, []
    monkeypatch.setattr(
        text_reader,
        "_parse_with_numpy",
        lambda data, d: lengths.append(data.count(b"\n")) or parse(data, d),
    )
    for first in range(0, 6000, 10):
        recording.read_count(first, first + 100)
    assert 5000 < sum(lengths) <= 6000


@pytest.mark.usefixtures("_small_blocks")
def test_reading_ahead_changes_nothing_and_callers_cannot_spoil_the_cache(tmp_path):
    recording = open_recording(write(tmp_path, "zip", SAMPLE))
    with recording.reading_ahead():
        for first in (0, 200, 900, 100, 100, 1400):
            events = recording.read_count(first, first + 50)
            assert_holds(events, SAMPLE.take(slice(first, first + 50)))
            events.x.zero_()


@pytest.mark.parametrize("kind", ["text", "tonic", "ncaltech"])
def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch, kind):
    for module in (source, timeline, ncaltech):
        monkeypatch.setattr(module, "BLOCK_EVENTS", 1000)
    monkeypatch.setattr(text_reader, "PIECE_BYTES", 20_000)
    monkeypatch.setattr(text_reader, "_HEAD_LINES", 500)
    monkeypatch.setattr(columns, "_SAMPLE_ROWS", 500)
    monkeypatch.setattr(timeline, "CACHED_EVENTS", 2000)

    def peak(count):
        path = write(tmp_path, kind, random_sample(count, start=0))
        tracemalloc.start()
        try:
            assert sum(map(len, open_recording(path, SIZE).chunks(1000))) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1000)
    assert peak(60_000) < 1.3 * peak(6000)

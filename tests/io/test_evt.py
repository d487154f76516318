import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from recordings import (
    SIZE,
    Sample,
    assert_holds,
    evt2_words,
    evt3_words,
    evt21_words,
    random_sample,
    raw_bytes,
)

from evinv import EvinvWarning, InputError, open_recording
from evinv.io.formats import evt, prophesee
from evinv.io.source import Block

pytestmark = pytest.mark.filterwarnings("ignore::evinv.EvinvWarning")
SAMPLE = random_sample(400)
GEOMETRY = f"geometry {SIZE[1]}x{SIZE[0]}"
ENCODERS = {"2.0": evt2_words, "2.1": evt21_words, "3.0": evt3_words}
PERIODS = {"2.0": 2**34, "2.1": 2**34, "3.0": 2**24}


@pytest.fixture
def opened(tmp_path):
    def opened(words, *header):
        (tmp_path / "raw").write_bytes(raw_bytes(words, header))
        return open_recording(tmp_path / "raw")

    return opened


def decoded(encoding, data, compiled=False, cuts=()):
    decoder, state, blocks = evt.Decoder(encoding, compiled * 2**40), evt.State(), []
    for part in np.split(data, [cut * evt.WORD_BYTES[encoding] for cut in sorted(cuts)]):
        found, state = decoder.decode(part, state)
        blocks += found
    return [column.tolist() for column in Block.join(blocks)], state


@pytest.mark.parametrize("version", ENCODERS)
@given(seed=st.integers(0, 99), before_wrap=st.integers(1, 4000), gap=st.integers(0, 9000))
def test_times_run_on_through_a_wrap_with_lost_data(opened, version, seed, before_wrap, gap):
    sample = random_sample(400, PERIODS[version] - before_wrap - 20, seed=seed)
    sample = sample._replace(t=sample.t + gap * (sample.t >= PERIODS[version]))
    assert_holds(
        opened(ENCODERS[version](sample), f"evt {version}", GEOMETRY, "end").read(), sample
    )


@pytest.mark.parametrize("version", ENCODERS)
@pytest.mark.parametrize("at_wrap", [False, True])
def test_late_word_is_no_wrap(opened, version, at_wrap):
    sample = random_sample(400, PERIODS[version] // (1 if at_wrap else 2) - 2000)
    stored = sample.take(np.r_[:50, 51:400, 50])
    events = opened(ENCODERS[version](stored), f"evt {version}", GEOMETRY, "end").read()
    assert_holds(events, stored.take(np.argsort(stored.t, kind="stable")))


@pytest.mark.parametrize("version", ENCODERS)
def test_events_before_the_first_time_are_skipped_and_strays_are_counted(opened, version):
    sample = SAMPLE._replace(x=np.where(np.arange(400) == 9, 700, SAMPLE.x))
    recording = opened(ENCODERS[version](sample).ravel()[1:], f"evt {version}", GEOMETRY, "end")
    with pytest.warns(EvinvWarning, match="dropped 1 out-of-range"):
        assert_holds(recording.read(), sample.take(np.r_[1:9, 10:400]))


def test_evt3_vectors_rows_and_other_words():
    words = [
        *(0x8001, 0x2005),  # An event without a row.
        *(0x6007, 0x0803, 0x4FFF),  # A second camera's bit beside the row; a vector without a base.
        *(0x3810, 0x4801, 0x4000, 0x5F81, 0x4001),  # Vectors of 12, 12, 8 and 12 pixels.
        *(0xA001, 0xE014, 0xF123, 0x7001),  # A trigger, and a counter.
        *(0x8001, 0x2002, 0x8002, 0x2803),  # Only a new TIME_HIGH clears the low bits.
        *(0x1004, 0x2009),  # A grey level.
    ]
    (t, x, y, p), _ = decoded("3", np.array(words, "<u2").view("u1"))
    assert x == [16, 27, 40, 47, 48, 2, 3]
    assert (t, y, p) == ([4103] * 6 + [8192], [3] * 7, [True] * 5 + [False, True])


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("order", ["little", "legacy"])
def test_evt21_masks_in_either_order_of_halves(opened, order, stated):
    halves = np.array([[0, 8 << 28 | 1], [0x80000005, 1 << 28 | 2 << 22 | 32 << 11 | 7]], "<u4")
    header = ["format EVT21", GEOMETRY, *[f"endianness {order}"] * stated, "end"]
    events = opened(halves[:, :: 1 if order == "little" else -1], *header).read()
    assert_holds(events, Sample(*np.array([[66] * 3, [32, 34, 63], [7] * 3, [1] * 3])))


@pytest.mark.parametrize("encoding", evt.WORD_BYTES)
@given(seed=st.integers(0, 999), cuts=st.lists(st.integers(0, 200), max_size=4))
def test_any_bytes_decode_alike_compiled_and_in_pieces(monkeypatch, encoding, seed, cuts):
    data = np.random.default_rng(seed).integers(0, 256, 1600, np.uint8)
    whole = decoded(encoding, data)
    with monkeypatch.context() as patch:
        patch.setattr(evt, "BLOCK_EVENTS", 7)
        assert decoded(encoding, data, compiled=True, cuts=cuts) == whole


def test_blocks_of_a_raw_file_are_read_in_any_order(opened, monkeypatch):
    monkeypatch.setattr(prophesee, "BLOCK_EVENTS", 50)
    monkeypatch.setattr("evinv.io.timeline.CACHED_EVENTS", 0)
    recording = opened(evt3_words(SAMPLE), "evt 3.0", GEOMETRY)
    for first in (300, 10, 170):
        assert_holds(recording.read_count(first, first + 40), SAMPLE.take(slice(first, first + 40)))


@pytest.mark.parametrize(
    ("header", "encoder", "size"),
    [
        (["system_ID 28"], evt2_words, (480, 640)),
        (["system_ID 48"], evt3_words, (720, 1280)),
        (["system_ID 39", "evt 3.0"], evt3_words, (720, 1280)),
        (["evt 2.0", "sensor_name GenX320"], evt2_words, (320, 320)),
    ],
)
def test_old_headers_give_encoding_and_size(opened, header, encoder, size):
    events = opened(encoder(SAMPLE), *header).read()
    assert events.size == size
    assert_holds(events, SAMPLE)


@pytest.mark.parametrize(
    ("header", "cause"),
    [("format EVT4", "EVT 4 is not"), ("system_ID 3", "system_ID"), ("evt 2.0", "gives a time")],
)
def test_what_cannot_be_decoded_says_why(opened, header, cause):
    with pytest.raises(InputError, match=cause):
        opened(np.full(40, 0x01010101, "<u4"), header).read()


@pytest.mark.parametrize("version", ["2", "3"])
def test_real_files_have_the_events_that_faery_finds(shared, version):
    faery = pytest.importorskip("faery")
    path = shared / f"data/formats/evt{version}.raw"
    with faery.evt.Decoder(path, (2048, 2048), f"evt{version}") as decoder:
        theirs = np.concatenate([packet["events"] for packet in decoder if "events" in packet])
    ours = Block.join(list(open_recording(path)._source.blocks()))
    for column, name in zip(ours[1:], ("x", "y", "on"), strict=True):
        np.testing.assert_array_equal(column, theirs[name])
    # In EVT 3, faery's times run a little late.
    assert np.abs(ours.t - theirs["t"].astype(np.int64)).max() <= (0 if version == "2" else 11)

"""The same edges, in every format that can hold them."""

import h5py
import numpy as np
import pytest
from bags import save_bag
from recordings import (
    FAERY,
    SIZE,
    aedat2_bytes,
    aedat3_packet,
    assert_holds,
    caer_events,
    davis240_addresses,
    ddd_rows,
    event_packets,
    evt2_words,
    evt3_words,
    evt21_words,
    random_sample,
    raw_bytes,
    structured,
    write,
    write_dat,
)

from evinv import open_recording
from evinv.io.formats import evt, prophesee

pytestmark = pytest.mark.filterwarnings("ignore::evinv.EvinvWarning")
SAMPLE = random_sample(400)
ROWS = np.array([0, 90, 91, 250, 399])  # Each edge comes with the event of its row.
T, RISING, CHANNEL = SAMPLE.t[ROWS], np.array([1, 0, 1, 0, 1]), np.array([0, 0, 2, 1, 0])


def with_edges(words, edges):
    """``words`` has a row for each event."""
    return np.insert(words.ravel(), (ROWS + 1) * words.shape[1], edges.astype(words.dtype))


def raw(version):
    edges = 10 << 28 | (T & 63) << 22 | CHANNEL << 8 | RISING
    words = {
        "2.0": with_edges(evt2_words(SAMPLE), edges),
        "2.1": with_edges(evt21_words(SAMPLE), edges.astype("u8") << 32),
        "3.0": with_edges(evt3_words(SAMPLE), 10 << 12 | CHANNEL << 8 | RISING),
    }[version]
    header = [f"evt {version}", "geometry 64x48", "endianness little", "end"]
    return words, raw_bytes(words, header)


def write_dat_pair(path):
    write_dat(path, SAMPLE)
    records = np.stack([T, CHANNEL << 26 | RISING], 1).astype("<u4").tobytes()
    path.with_name("a_trigger.dat").write_bytes(b"% Version 2\n\x0e\x08" + records)


def write_metavision(path):
    with h5py.File(path, "w") as file:
        file["CD/events"] = structured(SAMPLE)
        file["EXT_TRIGGER/events"] = np.rec.fromarrays([RISING, T, CHANNEL], names="p,t,id")


def caer_packets():
    # The last of these is the start of an exposure.
    kinds = np.append(np.array([2, 6, 9])[CHANNEL] + 1 - RISING, 16)
    special = np.stack([kinds << 1 | 1, np.append(T, T[-1])], 1).astype("<u4")
    return [aedat3_packet(0, special), aedat3_packet(1, caer_events(SAMPLE))]


def write_aedat2(path):
    addresses = np.insert(davis240_addresses(SAMPLE), ROWS, 0x402 + RISING)
    path.write_bytes(aedat2_bytes(addresses, np.insert(SAMPLE.t, ROWS, T)))


def write_aedat4(path):
    aedat = pytest.importorskip("faery").aedat

    def node(name, *nodes, **values):
        kinds = {int: "int", str: "string"}
        fields = {k: aedat.DescriptionAttribute(kinds[type(v)], v) for k, v in values.items()}
        return aedat.DescriptionNode(name, f"/{name}/", fields, list(nodes))

    events = node("0", node("info", sizeX=SIZE[1], sizeY=SIZE[0]), typeIdentifier="EVTS")
    tracks = [node("outInfo", events, node("1", typeIdentifier="TRIG"))]
    sources = np.append(2 - RISING, 8).astype("u1")
    edges = np.rec.fromarrays([np.append(T, T[-1]).astype("u8"), sources], names="t,source")
    with aedat.Encoder(path, tracks, None) as encoder:
        encoder.write(0, structured(SAMPLE, FAERY))
        encoder.write(1, np.asarray(edges))


def write_trigger_topic(path):
    t, x, y, p = SAMPLE
    events = np.stack([t * 1000, p << 31 | y << 16 | x], 1).astype("<u4")
    edges = np.stack([T * 1000, RISING << 31], 1).astype("<u4")
    topics = {
        "/cam/events": event_packets("mono", [(0, 0, events)]),
        "/cam/trigger": event_packets("trigger", [(0, 0, edges)]),
    }
    save_bag(path, topics)


AEDAT3 = b"#!AER-DAT3.1\r\n#Source 1: File\r\n#!END-HEADER\r\n"
WITH_CHANNELS = {
    **{v: lambda path, v=v: path.write_bytes(raw(v)[1]) for v in ("2.0", "2.1", "3.0")},
    "dat": write_dat_pair,
    "metavision": write_metavision,
    "aedat3": lambda path: path.write_bytes(AEDAT3 + b"".join(caer_packets())),
    "ddd": lambda path: ddd_rows(path, caer_packets()),
    "bag": lambda path: save_bag(path, {"/events": event_packets("evt3", [(0, 0, raw("3.0")[0])])}),
}
WITH_ONE_INPUT = {"aedat2": write_aedat2, "aedat4": write_aedat4, "topic": write_trigger_topic}


@pytest.mark.parametrize("events_first", [False, True])
@pytest.mark.parametrize("kind", WITH_CHANNELS | WITH_ONE_INPUT)
def test_triggers_are_read_and_are_no_events(tmp_path, monkeypatch, kind, events_first):
    monkeypatch.setattr(prophesee, "BLOCK_EVENTS", 150)
    monkeypatch.setattr("evinv.io.timeline.CACHED_EVENTS", 0)
    monkeypatch.setattr(evt, "COMPILED_FROM_BYTES", 0 if events_first else 2**40)
    (WITH_CHANNELS | WITH_ONE_INPUT)[kind](tmp_path / "a_cd.dat")
    with open_recording(tmp_path / "a_cd.dat") as recording:
        if events_first:
            recording.read_count(0, 400)
        t, rising, channel = recording.triggers
        assert (t.tolist(), rising.tolist()) == ((T / 1e6).tolist(), (RISING > 0).tolist())
        assert channel.tolist() == (CHANNEL * (kind in WITH_CHANNELS)).tolist()
        assert_holds(recording.read(), SAMPLE)
        assert (recording.summary()["triggers"], recording.summary()["dropped"]) == (5, 0)


@pytest.mark.parametrize("kind", ["text", "evt3", "aedat2", "aedat3", "aedat4", "dat", "mcap"])
def test_a_file_without_triggers_has_none(tmp_path, kind):
    with open_recording(write(tmp_path, kind, SAMPLE)) as recording:
        assert [column.shape for column in recording.triggers] == [(0,)] * 3
        assert not any("triggers" in note for note in recording.notes)


def test_a_real_cameras_own_exposure_marks_are_no_triggers(shared):
    assert open_recording(shared / "data/formats/davis346.aedat4").summary()["triggers"] == 0

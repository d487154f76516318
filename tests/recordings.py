"""Write the same events in every format. Where a library has an encoder, it does the writing."""

import gzip
import hashlib
import json
import shutil
import zipfile
from typing import NamedTuple

import h5py
import numpy as np
import pytest
from bags import ros_header, ros_time, save_bag
from scipy.io import savemat

SIZE = (48, 64)
TONIC = np.dtype([("x", "<i2"), ("y", "<i2"), ("t", "<i8"), ("p", "?")])
FAERY = np.dtype([("t", "<u8"), ("x", "<u2"), ("y", "<u2"), (("p", "on"), "?")])


class Sample(NamedTuple):
    t: np.ndarray  # Microseconds.
    x: np.ndarray
    y: np.ndarray
    p: np.ndarray  # 0 or 1.

    def take(self, index):
        return Sample(*(column[index] for column in self))


def random_sample(count=1500, start=2_000_000, size=SIZE, seed=0):
    """About 100,000 events a second, which reach both far corners of the sensor."""
    rng = np.random.default_rng(seed)
    t = start + np.cumsum(rng.integers(0, 20, count))
    y, x, p = (rng.integers(0, limit, count) for limit in (*size, 2))
    x[:2], y[:2] = (size[1] - 1, 0), (size[0] - 1, 0)
    return Sample(t, x, y, p)


def simulated_sample(duration=0.1, seed=0):
    from evinv.simulate import example

    events = example("translation", size=SIZE, duration=duration, seed=seed).events
    columns = ((events.t * 1e6).round(), events.x, events.y, events.p > 0)
    return Sample(*(column.long().numpy() for column in columns))


def assert_holds(events, sample):
    np.testing.assert_array_equal(events.t, sample.t / 1e6)
    np.testing.assert_array_equal(events.x, sample.x)
    np.testing.assert_array_equal(events.y, sample.y)
    np.testing.assert_array_equal(events.p, 2 * sample.p - 1)


def text(sample, row="{s:.6f} {x} {y} {p}", end="\n"):
    return "".join(
        row.format(
            s=t / 1e6, ms=t / 1e3, us=t, ns=t * 1000, x=x, y=y, p=p, sign=2 * p - 1, on=p > 0
        )
        + end
        for t, x, y, p in zip(*(column.tolist() for column in sample), strict=True)
    )


def structured(sample, dtype=TONIC):
    records = np.zeros(len(sample.t), dtype)
    for name, column in sample._asdict().items():
        records["on" if name == "p" and dtype is FAERY else name] = column
    return records


def write_text(path, sample):
    path.write_text(f"{SIZE[1]} {SIZE[0]}\n" + text(sample))


def write_csv(path, sample):
    path.write_text("x,y,polarity,timestamp\n" + text(sample, "{x},{y},{p},{us}"))


def write_gzip(path, sample):
    path.write_bytes(gzip.compress(text(sample).encode()))


def write_folder(path, sample):
    path.mkdir()
    (path / "events.txt").write_text(text(sample))


def write_zip(path, sample):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sequence.txt", f"{SIZE[1]} {SIZE[0]}\n" + text(sample))


def _save(path, array):
    with path.open("wb") as stream:
        np.save(stream, array)


def write_table(path, sample):
    _save(path, np.stack([sample.t / 1e6, sample.x, sample.y, sample.p], 1))


def write_table_by_column(path, sample):
    _save(path, np.stack([sample.x, sample.y, sample.t, 2 * sample.p - 1]).T)


def write_table_transposed(path, sample):
    _save(path, np.stack(sample))


def write_tonic(path, sample):
    _save(path, structured(sample))


def write_npz(path, sample):
    with path.open("wb") as stream:
        np.savez_compressed(stream, **sample._asdict())


def write_event_utils(path, sample, **storage):
    with h5py.File(path, "w") as file:
        columns = (sample.t / 1e6, sample.x.astype("i2"), sample.y.astype("i2"), sample.p > 0)
        for name, column in zip(("ts", "xs", "ys", "ps"), columns, strict=True):
            file.create_dataset(f"events/{name}", data=column, **storage)
        file.attrs["sensor_resolution"] = SIZE


def write_dsec(path, sample):
    blosc = pytest.importorskip("hdf5plugin").Blosc()
    with h5py.File(path, "w") as file:
        file["t_offset"] = sample.t[0]
        columns = sample._replace(t=sample.t - sample.t[0])
        for name, column, kind in zip("txyp", columns, ("u4", "u2", "u2", "u1"), strict=True):
            file.create_dataset(f"events/{name}", data=column.astype(kind), **blosc)
        file["ms_to_idx"] = np.searchsorted(columns.t, np.arange(0, columns.t[-1], 1000))


def write_mvsec(path, sample):
    with h5py.File(path, "w") as file:
        columns = [sample.x, sample.y, sample.t / 1e6, 2 * sample.p - 1]
        file["davis/left/events"] = np.stack(columns, 1)


def write_evreal(path, sample):
    path.mkdir()
    np.save(path / "events_ts.npy", sample.t / 1e6)
    np.save(path / "events_xy.npy", np.stack([sample.x, sample.y], 1).astype("i2"))
    np.save(path / "events_p.npy", sample.p.astype("u1")[:, None])
    (path / "metadata.json").write_text(json.dumps({"sensor_resolution": SIZE}))


def write_ncaltech(path, sample):
    t, x, y, p = sample
    np.stack([x, y, p << 7 | t >> 16, t >> 8 & 255, t & 255], 1).astype("u1").tofile(path)


def write_dat(path, sample):
    header = f"% Version 2\n% Height {SIZE[0]}\n% Width {SIZE[1]}\n".encode() + b"\x0c\x08"
    words = np.stack([sample.t, sample.x | sample.y << 14 | sample.p << 28], 1)
    path.write_bytes(header + words.astype("<u4").tobytes())


def aedat2_bytes(addresses, t, chip="eu.seebetter.ini.chips.davis.DAVIS240C"):
    header = f"#!AER-DAT2.0\r\n# AEChip: {chip}\r\n#End Of ASCII Header\r\n".encode()
    return header + np.stack([addresses, t], 1).astype(">u4").tobytes()


def davis240_addresses(sample):
    return (179 - sample.y) << 22 | (239 - sample.x) << 12 | sample.p << 11


def write_aedat2(path, sample):
    path.write_bytes(aedat2_bytes(davis240_addresses(sample), sample.t))


def _with_faery(file_type, **options):
    def write(path, sample):
        faery = pytest.importorskip("faery")
        stream = faery.events_stream_from_array(structured(sample, FAERY), SIZE[::-1])
        stream.to_file(path, file_type=file_type, zero_t0=False, **options)

    return write


def write_aedat1(path, sample):
    records = np.zeros(len(sample.t), [("address", ">u2"), ("t", ">i4")])
    records["address"] = (127 - sample.y) << 8 | (127 - sample.x) << 1 | 1 - sample.p
    records["t"] = sample.t
    records.tofile(path)


def aedat3_packet(kind, records, camera=1, overflows=0):
    count, size = len(records), records.nbytes // len(records)
    head = np.array([kind | camera << 16, size, 4, overflows, count, count, count], "<u4")
    return head.tobytes() + records.tobytes()


def caer_events(sample):
    return np.stack([sample.x << 17 | sample.y << 2 | sample.p << 1 | 1, sample.t], 1).astype("<u4")


def write_aedat3(path, sample, sources="#Source 1: File\r\n"):
    header = f"#!AER-DAT3.1\r\n#Format: RAW\r\n{sources}#!END-HEADER\r\n".encode()
    packets = (aedat3_packet(1, caer_events(part)) for part in in_parts(sample))
    path.write_bytes(header + b"".join(packets))


def raw_bytes(words, header):
    return "".join(f"% {line}\n" for line in header).encode() + words.tobytes()


def evt2_words(sample):
    t, x, y, p = sample
    return np.stack(
        [8 << 28 | t >> 6 & 2**28 - 1, p << 28 | (t & 63) << 22 | x << 11 | y], 1
    ).astype("<u4")


def evt21_words(sample):
    words = evt2_words(sample._replace(x=sample.x // 32 * 32)).astype("<u8") << 32
    words[:, 1] |= (1 << sample.x % 32).astype("<u8")
    return words


def evt3_words(sample):
    t, x, y, p = sample
    words = [8 << 12 | t >> 12 & 4095, 6 << 12 | t & 4095, y, 2 << 12 | p << 11 | x]
    return np.stack(words, 1).astype("<u2")


def write_evt21(path, sample):
    header = [f"format EVT21;endianness=little;height={SIZE[0]};width={SIZE[1]}", "end"]
    path.write_bytes(raw_bytes(evt21_words(sample), header))


def write_matlab(path, sample):
    columns = {"x": sample.x, "y": sample.y, "timeStamp": sample.t, "polarity": sample.p}
    others = {"pose": np.eye(4), "note": "a run", "frame_times": np.arange(30.0)}
    with path.open("wb") as stream:
        savemat(stream, {"aedat": {"data": {"polarity": columns}}, **others}, oned_as="column")


def save_matlab73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update({name: np.atleast_2d(value.T) for name, value in variables.items()})
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_matlab73(path, sample):
    save_matlab73(path, {"pose": np.eye(4), "data": np.stack(sample, 1).astype(float)})


def write_m3ed(path, sample):
    with h5py.File(path, "w") as file:
        file.create_group("prophesee/left").update(sample._asdict())


def write_v2e(path, sample):
    with h5py.File(path, "w") as file:
        file["events"] = np.stack(sample, 1).astype("u4")


def write_evimo2(path, sample):
    write_evreal(path, sample)
    for role, name in (("ts", "t"), ("xy", "xy"), ("p", "p")):
        (path / f"events_{role}.npy").rename(path / f"dataset_events_{name}.npy")


def write_memory_maps(path, sample):
    path.mkdir()
    (sample.t / 1e6).tofile(path / "t.npy")
    np.stack([sample.x, sample.y], 1).astype("<i2").tofile(path / "xy.npy")
    sample.p.astype("u1").tofile(path / "p.npy")


def write_vid2e(path, sample):
    path.mkdir()
    for number, (t, x, y, p) in enumerate([sample.take(slice(0)), *in_parts(sample)]):
        np.savez(path / f"{number:010}.npz", x=x, y=y, t=t * 1000, p=2 * p - 1)


def ddd_rows(path, packets, padding=3):
    with h5py.File(path, "w") as file:
        shape = (len(packets) + padding, 3)
        rows = file.create_dataset("dvs/data", shape, h5py.vlen_dtype("u1"))
        for row, packet in enumerate(packets):
            for column, field in enumerate((bytes(8), packet[:28], packet[28:])):
                rows[row, column] = np.frombuffer(field, "u1")


def write_ddd(path, sample):
    ddd_rows(path, [aedat3_packet(1, caer_events(part)) for part in in_parts(sample)])


def write_ess(path, sample):
    path.mkdir()
    (sample.t * 1000).astype("<i8").tofile(path / "events.dat.t")
    np.stack(sample[1:], 1).astype("<i2").tofile(path / "events.dat.xyp")


def write_tables_per_frame(path, sample):
    (path / "event").mkdir(parents=True)
    for number, (t, x, y, p) in enumerate(in_parts(sample), 1):
        np.savez(path / f"event/{number:04}.npz", np.stack([x, y, t, p], 1))


def write_records_per_frame(path, sample):
    (path / "events").mkdir(parents=True)
    for number, part in enumerate(in_parts(sample)):
        np.save(path / f"events/{number:05}.npy", np.rec.fromarrays(part, names="ts,xs,ys,ps"))


def in_parts(sample, length=499):
    return [sample.take(slice(first, first + length)) for first in range(0, len(sample.t), length)]


def event_arrays(sample):
    def make(types):
        for part in in_parts(sample):
            rows = zip(*(column.tolist() for column in part), strict=True)
            events = [
                types["dvs_msgs/msg/Event"](x, y, ros_time(types, t), p) for t, x, y, p in rows
            ]
            yield types["dvs_msgs/msg/EventArray"](ros_header(types, part.t[0]), *SIZE, events)

    return make


def event_packets(encoding, payloads):
    """``payloads`` are each packet's stamp and time base in microseconds, and its words."""
    return lambda types: [
        types["event_camera_msgs/msg/EventPacket"](
            ros_header(types, stamp),
            *SIZE,
            0,
            int(base) * 1000,
            encoding,
            False,
            words.ravel().view("u1"),
        )
        for stamp, base, words in payloads
    ]


def write_bag(path, sample):
    save_bag(path, {"/dvs/events": event_arrays(sample)})


def write_ros2_folder(path, sample):
    save_bag(path, {"/dvs/events": event_arrays(sample)}, "mcap")


def _bare_packets(storage, suffix):
    def write(path, sample):
        # Packets are cut without regard to the events in them.
        payloads = [(0, 0, words) for words in np.array_split(evt3_words(sample).ravel(), 7)]
        folder = path.with_name(f".{path.name}")
        save_bag(folder, {"/event_camera/events": event_packets("evt3", payloads)}, storage)
        next(folder.glob(f"*{suffix}")).replace(path)
        shutil.rmtree(folder)

    return write


WRITERS = {
    "text": write_text,
    "csv": write_csv,
    "gzip": write_gzip,
    "folder": write_folder,
    "zip": write_zip,
    "table": write_table,
    "table_by_column": write_table_by_column,
    "table_transposed": write_table_transposed,
    "tonic": write_tonic,
    "npz": write_npz,
    "event_utils": write_event_utils,
    "dsec": write_dsec,
    "mvsec": write_mvsec,
    "evreal": write_evreal,
    "ncaltech": write_ncaltech,
    "dat": write_dat,
    "aedat2": write_aedat2,
    "aedat4": _with_faery("aedat"),
    "evt2": _with_faery("evt", version="evt2"),
    "evt3": _with_faery("evt", version="evt3"),
    "es": _with_faery("es"),
    "bag": write_bag,
    "aedat1": write_aedat1,
    "aedat3": write_aedat3,
    "evt21": write_evt21,
    "matlab": write_matlab,
    "matlab73": write_matlab73,
    "m3ed": write_m3ed,
    "v2e": write_v2e,
    "evimo2": write_evimo2,
    "memory_maps": write_memory_maps,
    "vid2e": write_vid2e,
    "ros2_folder": write_ros2_folder,
    "sqlite3": _bare_packets("sqlite3", ".db3"),
    "mcap": _bare_packets("mcap", ".mcap"),
    "ddd": write_ddd,
    "ess": write_ess,
    "tables_per_frame": write_tables_per_frame,
    "records_per_frame": write_records_per_frame,
}
FOLDERS = (
    *("folder", "evreal", "evimo2", "memory_maps", "vid2e", "ros2_folder", "ess"),
    *("tables_per_frame", "records_per_frame"),
)


def write(folder, kind, sample):
    """The file has no extension, so that only its content can tell its format."""
    path = folder / kind
    WRITERS[kind](path, sample)
    return path


def digest(folder):
    """Every file under a folder, hidden or not, with a digest of its content."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {
        p.relative_to(folder).as_posix(): hashlib.sha256(p.read_bytes()).hexdigest() for p in files
    }

"""The tables of readers. A layout is one class in ``formats``, and one line here.

A reader is named as ``module:class``, and is imported only for a file that needs it.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

# A file's first bytes. The reader takes the path and the options.
FILES = {
    rb"\x89HDF\r\n\x1a\n": "hdf5:open_hdf5",
    rb"\x93NUMPY": "arrays:NumpyFile",
    rb"MATLAB 5": "matlab:Matlab5",
    rb"MATLAB 7\.3": "matlab:Matlab73",
    rb"#!AER-DAT4": "aedat4:Aedat4",
    rb"#!AER-DAT3": "aedat3:Aedat3",
    rb"#!AER-DAT": "aedat2:Aedat2",
    rb"#ROSBAG": "rosbag:Ros1Bag",
    rb"SQLite format 3\x00|\x89MCAP": "rosbag:Ros2Bag",
    rb"Event Stream[\x00-\x08]": "event_stream:EventStream",
    rb"(?s).{512}\x89HDF\r\n": "hdf5:open_hdf5",  # After a block of the user's own.
}

# A path that an HDF5 file has. The reader takes the open file and the options, as does ``Hdf5``,
# which has all other files.
HDF5_LAYOUTS = {
    "davis": "mvsec:Mvsec",
    "prophesee": "m3ed:M3ed",
    "events/xs": "hdf5:EventUtils",
    "t_offset": "dsec:Dsec",
    "ms_to_idx": "dsec:Dsec",
    "CD/events": "hdf5:Metavision",
    "frame_ts": "v2e:V2e",
    "dvs/data": "ddd:open_ddd",
}

# A pattern that something in a folder matches. The reader takes the folder and the options. Its
# ``files(folder)`` lists what the events are read from, or nothing if the layout is another.
FOLDERS = {
    "events_ts.npy": "array_folders:Evreal",
    "dataset_events_t.npy": "array_folders:Evimo2",
    "t.npy": "array_folders:EventUtilsFolder",
    "events.dat.t": "ess:Ess",
    "events.dat.xyp": "ess:Ess",
    "metadata.yaml": "rosbag:Ros2Bag",
    "*[0-9].np[yz]": "npz_sequence:NpzSequence",
    "event*/*[0-9].np[yz]": "npz_sequence:NpzSequence",
}


def load(reader: str) -> Any:
    module, name = reader.split(":")
    return getattr(import_module(f"evinv.io.formats.{module}"), name)

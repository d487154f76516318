"""Files in the layouts of public tools and datasets, against their known values."""

import json

import numpy as np
import pytest

from evinv import InputError, open_recording
from evinv.cli.options import sensor_size

pytestmark = pytest.mark.filterwarnings("ignore::evinv.EvinvWarning")
MEASURES = {
    "x_sum": lambda r: r.read().x.double().sum(),
    "y_sum": lambda r: r.read().y.double().sum(),
    "frame_times": lambda r: r.frame_times,
    "frame_0_pixel_0": lambda r: r.frame(0)[0, 0],
    "imu_t_first": lambda r: r.imu.t[0],
    "gyroscope_first": lambda r: r.imu.gyroscope[0],
    "acceleration_first": lambda r: r.imu.acceleration[0],
}
# The files whose unit cannot be told from their values, and the unit that they have.
AMBIGUOUS = {"text/metavision_200Mev.csv": "us"}


@pytest.mark.parametrize(
    "kind",
    [
        "aedat",
        "aedat4",
        "calibration",
        "hdf5",
        "matlab",
        "numpy",
        "prophesee",
        "real",
        "reports",
        "ros",
        "text",
        "..",
    ],
)
def test_files_give_their_right_values(shared, monkeypatch, kind):
    monkeypatch.chdir(shared / "data/field")
    listed = json.loads((shared / "data/field/expected.json").read_text())
    cases = {name: facts for name, facts in listed.items() if name.split("/")[0] == kind}
    assert cases
    for name, facts in cases.items():
        given = dict([facts["args"]] if "args" in facts else [])
        size = sensor_size(given["--size"]) if "--size" in given else None
        if name in AMBIGUOUS:
            with pytest.raises(InputError, match=facts["ambiguous"]):
                open_recording(name)
        options = {"calibration": given.get("--calibration"), "time_unit": AMBIGUOUS.get(name)}
        with open_recording(name, size, **options) as recording:
            summary = recording.summary()
            for key in facts.keys() - {"what", "args", "ambiguous"}:
                found = MEASURES[key](recording) if key in MEASURES else summary[key]
                if key == "calibration":
                    assert found == facts[key], name
                else:
                    np.testing.assert_allclose(found, facts[key], 0, 2e-6, err_msg=f"{name}: {key}")

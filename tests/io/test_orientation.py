import numpy as np
import pytest
import torch
from PIL import Image
from recordings import SIZE, random_sample, write

from evinv import Camera, InputError, open_recording
from evinv.camera import FisheyeCamera

pytestmark = pytest.mark.filterwarnings("ignore::evinv.EvinvWarning")
SAMPLE = random_sample()
LENSES = (Camera(50, 55, 30, 20, -0.2, 0.1, 0.01, -0.02), FisheyeCamera(50, 55, 30, 20, 0.1))


def counts(events):
    image = np.zeros(events.size, np.uint8)
    np.add.at(image, (events.y.long(), events.x.long()), 1)
    return image


def turned(image, flip_rows, flip_columns, rotate):
    return np.rot90(np.flip(image, np.flatnonzero([flip_rows, flip_columns])), -rotate // 90)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = write(tmp_path_factory.mktemp("io"), "folder", SAMPLE)
    Image.fromarray(counts(open_recording(folder, SIZE).read())).save(folder / "a.png")
    (folder / "images.txt").write_text("2.001 a.png\n")
    return folder


@pytest.mark.parametrize("rotate", [0, 90, 180, 270])
@pytest.mark.parametrize("flip_columns", [False, True])
@pytest.mark.parametrize("flip_rows", [False, True])
def test_events_frames_and_lens_turn_together(folder, flip_rows, flip_columns, rotate):
    how = {"flip_rows": flip_rows, "flip_columns": flip_columns, "rotate": rotate}
    for lens in LENSES:
        stored, recording = (open_recording(folder, calibration=lens, **o) for o in ({}, how))
        events, summary = recording.read(), recording.summary()
        expected = turned(stored.frame(0), **how)
        np.testing.assert_array_equal(counts(events), expected)
        np.testing.assert_array_equal(recording.frame(0), expected)
        assert recording.size == (summary["height"], summary["width"]) == expected.shape
        # A mirror or a turn keeps the angles between the events' rays.
        rays = (
            torch.stack(e.camera.unproject(e.x[:50], e.y[:50])) for e in (stored.read(), events)
        )
        torch.testing.assert_close(*(each.T @ each for each in rays), atol=1e-4, rtol=0)


def test_a_named_folder_of_frames_is_upright_already(folder):
    recording = open_recording(folder, flip_rows=True, frame_folder=folder)
    np.testing.assert_array_equal(recording.frame(0)[::-1], counts(recording.read()))


def test_other_angles_are_refused(folder):
    with pytest.raises(InputError, match="not 45"):
        open_recording(folder, rotate=45)

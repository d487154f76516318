import numpy as np
import pytest
import torch

import evinv
from evinv.evaluation import Clip
from evinv.frames.recorded import RecordedFilm


def test_a_real_cradle_is_far_ahead_of_a_cross_fade(shared):
    scene = shared / "data/scenes/still_cradle"
    recording = evinv.open_recording(scene / "recording.h5")
    clip = Clip.from_folder(recording, scene / "reference")
    film = RecordedFilm(recording, evinv.Settings(frames=True))
    evidence = film.carried(clip.times[2], torch.device("cpu")).fuse()
    images = evidence.picture(evidence.level)[0], (film.frame(2).image + film.frame(3).image) / 2
    moving, errors = clip.mask(2) > 0, [(image - clip.frame(2)).square() for image in images]
    assert errors[0][moving].mean() < errors[1][moving].mean() / 5
    assert errors[0][~moving].mean() < errors[1][~moving].mean() * 1.05


def test_aedat4_states_its_exposures(shared):
    recording = evinv.open_recording(shared / "data/formats/davis346.aedat4")
    assert recording.frame_exposures == pytest.approx(np.full(4, 5e-4), abs=5e-5)

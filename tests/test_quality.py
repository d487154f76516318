"""One guard on default video from file to frames, and the faults that it must catch."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from image_checks import correlation

import evinv
from evinv.evaluation import detail
from evinv.motion import MotionEstimator
from evinv.priors import LearnedPrior
from evinv.simulate import Sensor, example
from evinv.video import Tracker, transport

SIZE, TIMES = (64, 80), [0.15, 0.25, 0.35, 0.45]
MOTIONS = ("shake", "object", "rotation", "depth") * 3
# Coarse and noisy, so that one window or a weak prior does not suffice.
SENSOR = replace(
    Sensor.realistic(),
    threshold_on=0.45,
    threshold_off=0.35,
    mismatch=0.25,
    threshold_noise=0.3,
    noise_rate=8.0,
)
# Correlations with the truth: of fine structure, which a blur loses, and of the whole image.
# Sound code scores about 0.912 and 0.914, and rounding scatters each by 0.003.
LEAST_DETAIL, LEAST_LIKENESS = 0.897, 0.899


@pytest.fixture(scope="module")
def shots(tmp_path_factory):
    folder, made = tmp_path_factory.mktemp("shots"), []
    for seed, motion in enumerate(MOTIONS):
        simulation = example(motion, SIZE, duration=0.6, speed=70, sensor=SENSOR, seed=seed)
        events, path = simulation.events, folder / f"{seed}.npz"
        np.savez(path, t=events.t, x=events.x.int(), y=events.y.int(), p=events.p.int())
        made.append((path, torch.cat([simulation.log_brightness(time) for time in TIMES])))
    return made


def guard(shots):
    """By the mean over scenes, since rounding can move a window's end and so one scene's score."""
    videos = []
    for path, _ in shots:
        with evinv.open_recording(path, SIZE, time_unit="s") as recording:
            videos += [
                f.log_brightness for f in evinv.reconstruct_recording(recording, times=TIMES)
            ]
    images, truths = torch.stack(videos), torch.cat([truth for _, truth in shots])
    fine = detail(images, truths).mean().item()
    whole = np.mean([correlation(*pair) for pair in zip(images, truths, strict=True)])
    scores = f"video has become worse: detail {fine:.4f}, likeness {whole:.4f}"
    assert fine > LEAST_DETAIL, scores
    assert whole > LEAST_LIKENESS, scores


def test_default_video_is_sharp_and_true(shots):
    guard(shots)


def wrap(patch, owner, name, fault):
    """``fault`` is given the sound function, and then its arguments."""
    sound = getattr(owner, name)
    patch.setattr(owner, name, lambda *given, **named: fault(sound, *given, **named))


def prior_without_its_networks(patch):
    patch.setattr(LearnedPrior, "denoise", lambda prior, image, *_: image)


def prior_that_smooths_too_much(patch):
    wrap(patch, LearnedPrior, "__init__", lambda build, prior, *_, **__: build(prior, 16.0))


def motion_at_twice_the_speed(patch):
    def doubled(estimate, *given, **named):
        motion = estimate(*given, **named)
        return replace(motion, flow=2 * motion.flow)

    wrap(patch, MotionEstimator, "forward", doubled)


def motion_as_translation_only(patch):
    def build(sound, estimator, _="auto", **options):
        sound(estimator, "translation", **options)

    wrap(patch, MotionEstimator, "__init__", build)


def fusion_that_forgets_other_windows(patch):
    def forgetful(advance, tracker, sighting, state):
        return advance(tracker, sighting, None if state is None else 0 * state)

    wrap(patch, Tracker, "advance", forgetful)
    wrap(patch, Tracker, "look_back", lambda look_back, *given: 0 * look_back(*given))


def fusion_that_lags_behind_the_flow(patch):
    wrap(patch, transport, "moved", lambda moved, state, travel: moved(state, travel / 2))


@pytest.mark.filterwarnings("ignore:.*motion could not be trusted")
@pytest.mark.parametrize(
    "fault",
    [
        prior_without_its_networks,
        prior_that_smooths_too_much,
        motion_at_twice_the_speed,
        motion_as_translation_only,
        fusion_that_forgets_other_windows,
        fusion_that_lags_behind_the_flow,
    ],
)
def test_the_guard_catches(fault, shots, monkeypatch):
    fault(monkeypatch)
    with pytest.raises(AssertionError, match="video has become worse"):
        guard(shots)

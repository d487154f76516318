from random import Random

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from image_checks import correlation

from evinv._ops.resampling import resample
from evinv.imaging.grid import blur, upsample
from evinv.pipelines import Reconstructor
from evinv.priors.unet import SHIPPED
from evinv.training.__main__ import main
from evinv.training._recipes import filtering
from evinv.training._recipes.episodes import Episode
from evinv.training._recipes.takes import draw_take
from evinv.video import VideoFilter
from evinv.video.predict import event_sum


@pytest.fixture(scope="module")
def takes():
    return [draw_take((48, 64), Random(seed)) for seed in range(3)]


@settings(max_examples=20, derandomize=True)
@given(st.integers(0, 2**31))
def test_an_episodes_events_and_travel_fit_its_truth(takes, seed):
    """However it is mirrored."""
    episode, rows = Episode(takes, 5, Random(seed)), []
    assert len(episode.spans) % 5 == 0
    for span in episode.spans[:10]:
        step, before, after = episode.step(span), *map(episode.truth, (span.start, span.end))
        assert bool(step.blind) == (not step.events.t.numel())
        if span.end > span.start and not step.blind:
            moved = resample(before, upsample(episode.travel(span), 4), 0)
            summed = event_sum(Reconstructor(), step.events, step.threshold)
            rows.append(torch.cat([after - before, summed, moved - before], 1)[..., 8:-8, 8:-8])
    change, summed, moved = blur(torch.cat(rows), 1.0).unbind(1)
    assert min(correlation(change, summed), correlation(change, moved)) > 0.3


def test_the_shipped_networks_beat_untrained_ones(takes):
    def loss(video):
        streams, random = filtering.Streams(takes, 2, "cpu"), Random(0)
        return sum(sum(streams.losses(video, random).values()) for _ in range(3))

    with torch.no_grad():
        assert loss(VideoFilter()) < 0.8 * loss(VideoFilter(weights=None))


def test_a_run_goes_on_from_given_weights_and_resumes(tmp_path, monkeypatch):
    pytest.importorskip("skimage")
    monkeypatch.setattr(filtering, "_VALIDATION_CHUNKS", 1)
    options = ["filter", "--scenes=1", "--size", "32", "32", "--batch-size=1", "-o", str(tmp_path)]
    rule = resample.rule
    for steps in (1, 2):
        main([*options, f"--steps={steps}", f"--start={SHIPPED / 'filter.pt'}"])
        state = torch.load(tmp_path / "state.pt")
        assert state["step"] == steps
    shipped = VideoFilter().networks.state_dict()
    assert all(0 < (state["model"][k] - v).abs().max() < 0.01 for k, v in shipped.items())
    assert resample.rule is rule
    VideoFilter(weights=tmp_path / "weights.pt")

import math
from dataclasses import replace

import pytest
import torch
from filming import SIZE, TIMES, moving, photographs, psnr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from evinv import CameraFrame, Events, EvinvWarning, InputError, Reconstructor, VideoReconstructor
from evinv.evaluation import detail
from evinv.frames import Response, calibrate, frame_evidence
from evinv.frames.integral import carry, develop
from evinv.priors import PlugAndPlay, Tikhonov
from evinv.settings import PRIORS
from evinv.simulate import example

TRUE = Response(0.225, 0.175, dark=0.005, blur=0.5)


def double_integral(events, frames, time):
    """With the true thresholds, and the mean of the frames."""
    keys = [develop(frame, events.batched(), TRUE, follow=False) for frame in frames]
    carried = carry(keys, events.batched(), events.reference_time(time), TRUE)
    return ((carried.level + carried.change).exp() - TRUE.dark).mean(1).clamp(0, 1)


def solved(simulation, frames, time, response, prior="tv", **options):
    """With slopes from a short window and its true flow."""
    model, part = Reconstructor(prior, **options), simulation.window(time - 0.02, time + 0.02)
    evidence = frame_evidence(simulation.events, frames, time, response)
    return model.solve(model.window(part.events, part.flow(), time), evidence=evidence)


def test_interpolation_beats_the_double_integral():
    simulation = moving()
    frames, truth = photographs(simulation), simulation.brightness(0.08)
    found = solved(simulation, frames[:2], 0.08, calibrate(simulation.events, frames)).image
    assert (
        psnr(found, truth) > psnr(double_integral(simulation.events, frames[:2], 0.08), truth) + 2
    )


def test_deblurring_beats_the_double_integral():
    simulation = moving()
    frames, truth = photographs(simulation, exposure=0.07), simulation.brightness(TIMES[1])
    found = solved(simulation, frames[1:], TIMES[1], calibrate(simulation.events, frames)).image
    plain = psnr(double_integral(simulation.events, frames[1:2], TIMES[1]), truth)
    assert psnr(found, truth) > plain + 2 > psnr(frames[1].image, truth) + 4


def beyond_the_range(end, seed):
    """Where frames clip: the error as a share of what they lose, and the detail that is found."""
    gain = 1.35 / float(moving(seed=seed).brightness(0.08).quantile(0.7))
    simulation = moving(gain=gain if end == "white" else 1.0, seed=seed)
    frames, truth = photographs(simulation), simulation.log_brightness(0.08)[0]
    response, limit, beyond = TRUE, 0.0, truth
    if end == "black":  # A camera whose black level cuts the shadows off.
        cut, limit = float(truth.exp().quantile(0.4)), -math.log(255)
        frames = [replace(frame, image=(frame.image - cut).clamp(min=0)) for frame in frames]
        response, truth = replace(TRUE, dark=cut), truth - math.log(cut * 255 + 1)
        beyond = limit - truth
    video = VideoReconstructor(response=response, look_ahead=2)
    (frame,), _ = video(simulation.events, [0.08], frames=frames, final=True)
    clipped = beyond > 0.3
    assert clipped.float().mean() > 0.1
    assert 0 <= frame.image.min() <= frame.image.max() <= 1
    left = (frame.log_brightness - truth)[clipped].abs().median() / beyond[clipped].median()
    return float(left), float(detail(frame.log_brightness[None], truth[None], clipped[None]))


@pytest.mark.parametrize("end", ["white", "black"])
def test_events_extend_the_range(end):
    """Over several scenes, since rounding moves one scene's share by up to 0.05."""
    left, found = torch.tensor([beyond_the_range(end, seed) for seed in range(4)]).T
    assert left.mean() < 0.5
    # A good guess at a region's level would pass that too. Only events can tell its texture.
    assert found.mean() > 0.85


@pytest.mark.parametrize(("offset", "exposure"), [(0.0, 0.0), (0.012, 0.0), (-0.02, 0.05)])
def test_thresholds_and_offset_are_found(offset, exposure):
    simulation = moving()
    found = calibrate(simulation.events, photographs(simulation, TIMES, exposure, early=offset))
    assert (found.on, found.off) == pytest.approx((TRUE.on, TRUE.off), rel=0.2)
    assert found.offset == pytest.approx(offset, abs=0.002)


def test_a_change_of_gain_fades_evenly():
    simulation = moving()
    first, second, _ = photographs(simulation)
    frames = [first, replace(second, image=second.image * 0.64)]
    found = solved(simulation, frames, 0.08, TRUE).image
    assert psnr(found, simulation.brightness(0.08) * 0.8) > 30


@settings(max_examples=8, phases=[Phase.generate])
@given(st.integers(0, 100), st.floats(0, 1), st.sampled_from([1, 3]))
def test_without_events_it_is_a_cross_fade(seed, share, channels):
    noise = torch.Generator().manual_seed(seed)
    image = torch.rand(channels, 9, 11, generator=noise)
    other = 0.9 * image + 0.05 + 0.003 * torch.randn(image.shape, generator=noise)
    image = 0.9 * image + 0.05
    image[:, :2] = other[:, :2] = seed % 2  # Black or saturated.
    nothing = Events(*torch.empty(4, 0), (9, 11))
    evidence = frame_evidence(nothing, [CameraFrame(image, 0.0), CameraFrame(other, 1.0)], share)
    found, _ = evidence.picture(evidence.solve(Tikhonov(1.0)).log_brightness)
    torch.testing.assert_close(found[0], image.lerp(other, share), atol=1e-3, rtol=0)


@pytest.mark.parametrize("prior", [*PRIORS, PlugAndPlay(lambda image, _: image, steps=2)], ids=str)
def test_every_prior_takes_colour_frames(prior):
    simulation = moving(channels=3)
    first, second, _ = photographs(simulation)
    truth = simulation.brightness(0.08)
    result = solved(simulation, [first, second], 0.08, TRUE, prior)
    assert result.image.shape == (1, 3, *SIZE)
    assert psnr(result.image, truth) > psnr((first.image + second.image) / 2, truth) + 6
    assert psnr(solved(simulation, [first, second], 0.04, TRUE, prior).image, first.image) > 50


def test_a_batch_equals_its_packets():
    parts = [moving(seed=seed).window(0.0, end) for seed, end in ((0, 0.16), (1, 0.14))]
    films = [
        photographs(part, (0.04, last), 0.02) for part, last in zip(parts, (0.12, 0.1), strict=True)
    ]
    model = Reconstructor(scale=2)
    alone = [model(p.events, p.flow(), frames=f).image for p, f in zip(parts, films, strict=True)]
    frames = [
        CameraFrame(torch.stack([a.image, b.image]), torch.tensor([a.time, b.time]).double(), 0.02)
        for a, b in zip(*films, strict=True)
    ]
    events, flow = Events.stack([p.events for p in parts]), torch.cat([p.flow() for p in parts])
    assert (model(events, flow, frames=frames).image - torch.cat(alone)).abs().max() < 2e-3


def test_the_data_term_has_exact_gradients():
    simulation = example(size=(8, 10), duration=0.06)
    events, flow = simulation.events.to(torch.float64), simulation.flow().double()
    images = simulation.brightness(torch.tensor([0.01, 0.05])).double() * 0.8 + 0.05
    probe = torch.rand(1, 1, 8, 10).double()

    def cost(images, threshold, flow, weight):
        frames = [CameraFrame(images[0], 0.01, 0.02), CameraFrame(images[1], 0.05)]
        given = {"frames": frames, "response": Response(*threshold)}
        return Reconstructor().data_term(events.replace(weight=weight), flow, **given).cost(probe)

    inputs = (images, torch.tensor([0.2, 0.25]).double(), flow, torch.ones_like(events.x))
    assert torch.autograd.gradcheck(cost, [v.requires_grad_() for v in inputs], fast_mode=True)


def test_a_negative_threshold_warns_with_frames_too():
    simulation, model = moving(), Reconstructor(threshold=torch.tensor(-0.2))
    with pytest.warns(EvinvWarning, match="contrast threshold"):
        model(simulation.events, simulation.flow(), frames=photographs(simulation))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: replace(f, image=f.image[:, :-2]), "52x38, but the event sensor is 52x40"),
        (lambda f: replace(f, image=f.image * 255), "from 0 to 1"),
        (lambda f: replace(f, image=f.image.byte()), "float tensor"),
        (lambda f: replace(f, image=f.image.expand(2, -1, -1)), "1 or 3 channels"),
        (lambda f: replace(f, exposure=-1.0), "exposure"),
        (lambda f: replace(f, time=40_000.0), "far outside"),
        (lambda f: f.image, "CameraFrame"),
    ],
)
def test_bad_frames_are_named(change, message):
    simulation = moving()
    frames = [change(frame) for frame in photographs(simulation)]
    with pytest.raises(InputError, match=message):
        Reconstructor()(simulation.events, simulation.flow(), frames=frames)

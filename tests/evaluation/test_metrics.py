import runpy
from dataclasses import replace

import cv2
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage import data
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from torch._subclasses import FakeTensorMode
from torch.nn.functional import affine_grid, grid_sample

from evinv.errors import InputError
from evinv.evaluation import detail
from evinv.evaluation.intensity import equalise, stretch
from evinv.evaluation.metrics import LPIPS, mse, psnr, ssim, temporal_consistency
from evinv.evaluation.protocols import PROTOCOLS
from evinv.evaluation.registration import affine_displacement, find_affine, register
from evinv.imaging.grid import blur

PHOTO = torch.from_numpy(cv2.resize(data.camera(), (120, 90), interpolation=cv2.INTER_AREA) / 255)
PHOTO = PHOTO.float()[None, None]


@pytest.fixture(scope="module")
def lpips(shared):
    return LPIPS(shared / "weights/alexnet_features.pth")


def degraded(count=3):
    noise = torch.randn(count, *PHOTO.shape[1:]) * torch.linspace(0.01, 0.3, count).view(
        -1, 1, 1, 1
    )
    return (PHOTO**1.5 + noise).clamp(0, 1), PHOTO.expand(count, -1, -1, -1)


def test_ssim_and_psnr_agree_with_scikit_image(device, dtype):
    images, references = (x.to(device, dtype) for x in degraded())
    scores = zip(ssim(images, references), psnr(images, references), strict=True)
    for image, reference, (our_ssim, our_psnr) in zip(images, references, scores, strict=True):
        pair = [x[0].double().cpu().numpy() for x in (image, reference)]
        theirs = structural_similarity(
            *pair, gaussian_weights=True, sigma=1.5, use_sample_covariance=False, data_range=1
        )
        assert float(our_ssim) == pytest.approx(theirs, abs=1e-4)
        assert float(our_psnr) == pytest.approx(peak_signal_noise_ratio(*pair), abs=1e-3)


def flicker(images, references):
    shift = images.new_full((len(images), 2, *images.shape[2:]), 0.3)
    return temporal_consistency(images, images.flip(3), references, references, shift)


@pytest.mark.parametrize("metric", [mse, psnr, ssim, flicker])
def test_metrics_are_differentiable_and_run_on_fake_cuda(metric):
    images, references = torch.rand(2, 2, 1, 12, 13, dtype=torch.float64)
    assert torch.autograd.gradcheck(metric, (images.requires_grad_(), references), fast_mode=True)
    with FakeTensorMode():
        fake = torch.empty(2, 1, 12, 13, device="cuda")
        assert metric(fake, fake).shape == (2,)


@pytest.mark.parametrize(
    ("metric", "images", "references", "message"),
    [
        (mse, torch.ones(1, 1, 4, 4), torch.ones(2, 1, 4, 4), "like the images"),
        (psnr, torch.ones(4, 4), torch.ones(4, 4), "must have shape"),
        (mse, torch.ones(1, 1, 4, 4).byte(), torch.ones(1, 1, 4, 4).byte(), "divide 8-bit"),
        (ssim, torch.ones(1, 1, 10, 40), torch.ones(1, 1, 10, 40), "SSIM needs 11"),
    ],
)
def test_unusable_images_are_refused(metric, images, references, message):
    with pytest.raises(InputError, match=message):
        metric(images, references)


def test_lpips_is_a_steady_loss(lpips):
    images, references = degraded()
    distances = lpips.train()(images.requires_grad_(), references)
    assert torch.equal(distances, lpips(images, references))
    assert distances.diff().min() > 0
    distances.sum().backward()
    stepped = images - 0.002 * images.grad.sign()
    assert (lpips(stepped, references) < distances).all()


def test_lpips_never_uses_a_random_backbone(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.hub, "get_dir", lambda: tmp_path)
    with pytest.raises(InputError, match=r"get it from \S+alexnet-owt"):
        LPIPS()
    with pytest.raises(InputError, match=r"cannot download.*No such file"):
        LPIPS(download=True)
    torch.save({"features.0.weight": torch.ones(64, 3, 11, 11)}, tmp_path / "part.pth")
    with pytest.raises(InputError, match="weights are missing"):
        LPIPS(tmp_path / "part.pth")


def test_stretch_protocol_agrees_with_the_reference_scorer(shared, lpips):
    scorer = runpy.run_path(str(shared / "tools/score.py"))
    folder = shared / "data/scenes/ecd_dynamic/reference"
    pair = [scorer["read_gray"](folder / n) for n in ("published_tv.png", "frame_000000.png")]
    ours = PROTOCOLS["stretch"].score(
        *(torch.tensor(x / 255).float()[None, None] for x in pair), lpips
    )
    for name, theirs in zip(scorer["METRICS"], scorer["compare"](*pair), strict=True):
        assert float(ours[name]) == pytest.approx(theirs, abs=5e-4)


@given(st.integers(1, 255), st.integers(1, 30), st.integers(0, 1000))
def test_stretch_and_equalise_agree_with_numpy_and_opencv(levels, side, seed):
    pixels = np.random.default_rng(seed).integers(levels, size=(side, 7)).astype(np.uint8) + 1
    image = torch.from_numpy(pixels / 255)[None, None]
    # OpenCV's float32 table can round a tie the other way.
    np.testing.assert_allclose(equalise(image)[0, 0] * 255, cv2.equalizeHist(pixels), atol=1.001)
    low, high = np.percentile(pixels, [1, 99])
    expected = ((pixels - low) / max(high - low, 1e-9)).clip(0, 1)
    np.testing.assert_allclose(stretch(image)[0, 0], expected, atol=1e-6)


def test_flicker_follows_the_motion():
    moved = PHOTO.roll(3, 3)
    back = torch.tensor([-3.0, 0.0]).view(1, 2, 1, 1).expand(1, 2, 90, 120)
    assert temporal_consistency(moved**2, PHOTO**2, moved, PHOTO, back) < 1e-4
    assert temporal_consistency(moved**2, PHOTO**2, moved, PHOTO) > 5e-3
    brighter = temporal_consistency(moved + 0.1, PHOTO, moved, PHOTO, back)
    assert float(brighter) == pytest.approx(0.1, abs=1e-4)


def test_registration_recovers_affine_motion_despite_gain_and_noise(device):
    truth = [[[1.05, 0.06, 0.1], [-0.08, 0.97, -0.07]], [[0.9, 0, -0.1], [0, 0.88, 0.05]]]
    truth, photos = torch.tensor(truth, device=device), PHOTO.expand(2, -1, -1, -1).to(device)
    grid = affine_grid(truth, photos.shape, align_corners=False)
    references = grid_sample(photos, grid, padding_mode="border", align_corners=False)
    images = 0.5 * photos + 0.2 + 0.02 * torch.randn_like(photos)
    found, true = (affine_displacement(t, photos) for t in (find_affine(images, references), truth))
    assert (found - true).abs().max() < 0.3
    registering = PROTOCOLS["paper-ncaltech"]
    assert registering.score(photos, references)["ssim"].min() > 0.98
    assert replace(registering, registered=False).score(photos, references)["ssim"].max() < 0.6


def test_registration_leaves_a_blank_image_alone():
    blank = torch.full_like(PHOTO, 0.5)
    torch.testing.assert_close(register(blank, PHOTO), blank)
    torch.testing.assert_close(register(PHOTO, blank), PHOTO, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("protocol", "name", "first", "count"),
    [
        ("paper", "boxes_rotation", 125, 300),
        ("paper", "slider_far", 0, 1500),
        ("evreal", "ecd/poster_6dof", 125, 376),
        ("evreal", "office_zigzag", 125, 176),
        ("evreal", "slider_depth", 25, 38),
        ("stretch", "boxes_rotation", 0, 1500),
    ],
)
def test_sequence_cuts(protocol, name, first, count):
    chosen = PROTOCOLS[protocol].select(name, [index / 25 for index in range(1500)])
    assert chosen == list(range(first, first + count))


def test_detail_sees_a_blur_and_only_the_mask():
    image = torch.rand(1, 1, 48, 48)
    assert detail(blur(image, 6.0), image) < 0.3
    half = (torch.arange(48) < 12).float().expand(1, 1, 48, 48)
    spoilt = torch.cat([image[..., :24], torch.rand(1, 1, 48, 24)], 3)
    assert detail(spoilt, image) < 0.7 < 0.99 < detail(spoilt, image, half)

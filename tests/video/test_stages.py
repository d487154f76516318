"""The stage modules do the work on every path, each weight is registered once, and options act."""

import copy
import pickle
import subprocess
import sys
import warnings
from dataclasses import fields, replace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import evinv
from evinv import (
    CameraFrame,
    EvinvError,
    Reconstructor,
    RecordingReconstructor,
    Settings,
    VideoReconstructor,
)
from evinv.imaging import NormalizedIWE, ToneMap
from evinv.pipelines import Formulation
from evinv.pipelines.layers import LayerReconstructor
from evinv.priors import Tikhonov
from evinv.simulate import Sensor, example

SCENE = example("shake", (32, 40), duration=0.12, sensor=Sensor.realistic())
EVENTS = SCENE.events
PACKET = example("translation", (32, 40), sensor=Sensor.realistic())
# Nearly all white, so that the events have a say.
PHOTO = (4 * SCENE.brightness(0.02)[0]).clamp(max=1)


def video(model, **options):
    stream = VideoReconstructor(model, frames=bool(options))
    return stream(EVENTS, [0.08], final=True, **options)[0][0].image


PATHS = {
    "image": lambda model: model(PACKET.events, PACKET.flow()).image,
    "video": video,
    "layers": lambda model: LayerReconstructor(2, model)(PACKET.events).image,
    "image with a frame": lambda m: m(EVENTS, frames=[CameraFrame(PHOTO, 0.02)]).log_brightness,
    "video with a frame": lambda model: video(model, frames=[CameraFrame(PHOTO, 0.02)]),
    "IWE": lambda model: model.from_iwe(iwe_counts(), PACKET.flow() * 0.1).image,
}
CHANGES = {
    "warp": lambda events: events.replace(x=events.x + 2),
    "iwe": torch.neg,
    "prior": lambda solution: replace(solution, log_brightness=-solution.log_brightness),
    "prior.start": lambda solution: replace(solution, log_brightness=-solution.log_brightness),
    "prior.solver": lambda solve: replace(solve, value=-solve.value),
    "prior.denoiser": torch.neg,
    "tone_map": lambda image: 1 - image,
}


def iwe_counts():
    return evinv.imaging.image_of_warped_events(PACKET.events, PACKET.flow())


def outcome(work):
    """The result, or None, and all that was said."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = work()
        except EvinvError as error:
            return None, str(error)
    return result, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("path", PATHS)
@torch.no_grad()
def test_a_hook_on_any_stage_changes_the_result(path):
    model = Reconstructor("cnn")
    plain = PATHS[path](model)
    # An IWE is warped and summed already, and frames have their own tones.
    absent = {"IWE": ("warp", "iwe")}.get(path, ("tone_map",) * ("frame" in path))
    for name in CHANGES.keys() - absent:
        stage = model.get_submodule(name)
        with stage.register_forward_hook(lambda *call, name=name: CHANGES[name](call[2])):
            assert (PATHS[path](model) - plain).abs().max() > 0.02, name
    assert torch.equal(PATHS[path](model), plain)


@pytest.mark.parametrize("settings", [{}, {"mode": "independent"}, {"laplacian": True}])
def test_a_recording_follows_replaced_stages(recording, settings):
    class Inverted(ToneMap):
        def forward(self, log_brightness, levels=None):
            return 1 - super().forward(log_brightness, levels)

    model = RecordingReconstructor(Settings(prior="tv", **settings))
    (plain,) = model.frames(recording, [0.08])
    model.reconstructor = copy.deepcopy(model.reconstructor)
    model.reconstructor.tone_map = Inverted()
    (inverted,) = model.frames(recording, [0.08])
    torch.testing.assert_close(inverted.image, 1 - plain.image)
    model.reconstructor.prior = Tikhonov()
    assert (next(model.frames(recording, [0.08])).image - inverted.image).abs().max() > 0.05


@pytest.mark.parametrize("scale", [1, 2])
@pytest.mark.parametrize("threshold", [0.3, torch.tensor([0.2, 0.4])])
def test_the_niwe_module_gives_the_results_niwe(scale, threshold):
    result = Reconstructor(scale=scale, threshold=threshold)(PACKET.events, PACKET.flow())
    own = NormalizedIWE(scale=scale)(PACKET.events, PACKET.flow(), threshold=threshold)
    torch.testing.assert_close(own, result.niwe)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("prior", ["tikhonov", "tv", "cnn"])
@torch.no_grad()
def test_the_sparse_operator_gives_the_stencils_images(path, prior):
    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), named=None):
            layouts.update(value.layout for value in arguments if torch.is_tensor(value))
            return function(*arguments, **named or {})

    layouts, expected = set(), PATHS[path](Reconstructor(prior))
    with Watch():
        found = PATHS[path](Reconstructor(prior, layout="coo"))
    assert torch.sparse_coo in layouts
    assert torch.sparse_csr not in layouts
    assert (found - expected).abs().max() < 0.01
    assert (PATHS[path](Reconstructor(prior, layout="csr")) - found).abs().max() < 0.01


def test_gradients_through_video_are_the_same_with_the_sparse_operator():
    def gradients(layout):
        threshold = torch.tensor([0.3, 0.3], requires_grad=True)
        weight = torch.tensor(0.005, requires_grad=True)
        image = video(Reconstructor(weight=weight, threshold=threshold, layout=layout))
        return torch.autograd.grad(image.std(), (threshold, weight))

    for found, expected in zip(gradients("coo"), gradients("stencil"), strict=True):
        assert expected.abs().min() > 0
        torch.testing.assert_close(found, expected, rtol=0.01, atol=0)


FORMULATION = {
    "stencil": ["sobel", "two_point"], "blur": [1.5], "balance": [False], "exponentiate": [False],
    "mean_pull": [0.05], "time_in_view": [False], "slow": [5.0], "lag": [2.0], "threshold": [0.1],
    "weight": [0.05],
}  # fmt: skip


@pytest.mark.parametrize("path", PATHS)
@torch.no_grad()
def test_each_choice_of_a_formulation_acts_or_is_named(path):
    assert FORMULATION.keys() == {field.name for field in fields(Formulation)}
    plain = PATHS[path](Reconstructor())
    for name, value in ((k, v) for k, values in FORMULATION.items() for v in values):
        model = Reconstructor(preset=Formulation(**{name: value}))
        result, said = outcome(lambda model=model: PATHS[path](model))
        assert name in said or (result - plain).abs().max() > 1e-4, name


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("stages") / "events.txt"
    table = np.c_[EVENTS.t, EVENTS.x, EVENTS.y, EVENTS.p]
    hot = np.c_[EVENTS.t[::20], np.tile([[9, 9, 1]], (len(EVENTS.t[::20]), 1))]
    table = np.concatenate([table, hot])
    np.savetxt(path, table[table[:, 0].argsort()], "%.6f %d %d %d", header="size 40x32")
    with evinv.open_recording(path) as opened:
        yield opened


SETTINGS = {
    "prior": "tv", "weight": 0.5, "denoiser": "absent.pth", "preset": "paper", "mode": "causal",
    "fast": True, "window_events": 300, "window_seconds": 0.01, "past_only": True,
    "motion": "translation", "gyroscope": True, "threshold": 0.1, "filter_noise": False, "scale": 2,
    "rectify": True, "bayer": "RGGB", "layers": 3, "laplacian": True, "adapted": "absent.pt",
    "frames": True, "exposure": 0.01, "layout": "coo",
}  # fmt: skip
# How a message names a setting, where not by the setting's own word.
WORDS = {"denoiser": "DRUNet", "adapted": "adaptation"}


@pytest.mark.parametrize("base", [{}, {"mode": "independent"}, {"layers": 2}, {"laplacian": True}])
@pytest.mark.parametrize("has_flow", [False, True])
def test_each_setting_acts_or_is_named(recording, base, has_flow):
    def image(**settings):
        model = RecordingReconstructor(Settings(**settings))
        flow = (lambda *_: PACKET.flow()) if has_flow else None
        return next(model.frames(recording, [0.08], flow=flow)).image

    assert SETTINGS.keys() == {field.name for field in fields(Settings)}
    plain, said = outcome(lambda: image(**base))
    if plain is None:
        assert "given flow does not go with" in said
        return
    for name, value in SETTINGS.items() - base.items():
        result, said = outcome(lambda name=name, value=value: image(**base | {name: value}))
        if not (name in said or WORDS.get(name, name) in said):
            assert result is not None, f"{name}: {said}"
            assert not torch.equal(result, plain), name


def test_options_of_a_call_that_cannot_act_are_named():
    motion = evinv.MotionEstimator()(PACKET.events)
    for name, work in {
        "look_ahead": lambda: VideoReconstructor(causal=True, look_ahead=3),
        "weight": lambda: RecordingReconstructor(Settings(weight=0.1), Tikhonov()),
        "flow_kind": lambda: Reconstructor()(PACKET.events, motion, flow_kind="displacement"),
        "t_ref": lambda: evinv.LaplacianReconstructor()(torch.rand(1, 1, 8, 8), 0.1),
    }.items():
        assert name in outcome(work)[1]


MODELS = {
    "video": lambda: VideoReconstructor(Reconstructor("cnn")),
    "recording": RecordingReconstructor,
    "layers": lambda: RecordingReconstructor(Settings(layers=2)),
    "laplacian": lambda: RecordingReconstructor(Settings(laplacian=True)),
}
PRIOR_IN_VIDEO = [f"engine.{part}.reconstructor.prior." for part in ("tracker", "explainer")]
PRIOR_IN_RECORDING = ["reconstructor.prior.", *(f"video.{name}" for name in PRIOR_IN_VIDEO)]


@pytest.mark.parametrize(
    ("name", "prefixes"),
    [
        ("video", ["tracker.reconstructor.prior.", "cutter.reconstructor.prior."]),
        ("video", PRIOR_IN_VIDEO),
        ("recording", PRIOR_IN_RECORDING),
        ("layers", [*PRIOR_IN_RECORDING, "independent.layers.reconstructor.prior."]),
        ("laplacian", [*PRIOR_IN_RECORDING, "independent.laplacian.prior."]),
    ],
)
def test_weights_are_registered_once_and_load_from_the_released_names(name, prefixes):
    model = torch.nn.ModuleDict({"inner": MODELS[name]()})
    assert len([*model.named_parameters(remove_duplicate=False)]) == len([*model.parameters()])
    stored = {}
    for key, value in model.state_dict().items():
        _, is_prior, own = key.partition("prior.")
        keys = [f"inner.{prefix}{own}" for prefix in prefixes] if is_prior else [key]
        for old in keys:
            stored[old.replace("t.network", "t.laplacian.network")] = torch.full_like(value, 7)
    model.load_state_dict(stored)
    assert all((parameter == 7).all() for parameter in model.parameters())


def test_a_reconstructor_that_was_saved_whole_without_its_stages_runs():
    model = Reconstructor(scale=2, preset="paper")
    expected = PATHS["image"](model)
    del model.warp, model.iwe, model.tone_map
    assert torch.equal(PATHS["image"](pickle.loads(pickle.dumps(model))), expected)


def test_the_library_changes_no_setting_of_the_process(recording, tmp_path):
    program = f"""
import torch
torch.set_num_threads(2)
def refuse(*_): raise AssertionError("a setting was changed")
torch.set_num_threads = torch.set_flush_denormal = torch.set_num_interop_threads = refuse
import evinv, evinv.runs
evinv.runs.run_batch([{str(recording.path)!r}], {str(tmp_path)!r})
events, weight = evinv.open_recording({str(recording.path)!r}).read(), torch.tensor(1.0)
evinv.Reconstructor("cnn", weight=weight.requires_grad_())(events).image.std().backward()
assert torch.get_num_threads() == 2 and torch.tensor(1e-30) * 1e-10 > 0
"""
    subprocess.run([sys.executable, "-c", program], check=True)

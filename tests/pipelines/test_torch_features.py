"""Higher derivatives, forward mode, torch.func, compile, export, storage and precision."""

import io
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from image_checks import relative_error
from torch import func
from torch.autograd import forward_ad
from torch.utils import _pytree as pytree

from evinv import (
    Events,
    EvinvWarning,
    InputError,
    MotionEstimator,
    Reconstructor,
    VideoReconstructor,
    kernels,
)
from evinv.camera import FisheyeCamera
from evinv.operators import DirectionalDerivative
from evinv.priors import Tikhonov, TotalVariation
from evinv.simulate import example
from evinv.solvers import ADMM, ConjugateGradient

SIZE = (8, 10)


def packet(count=150, seed=0):
    """Fractional coordinates and uneven flow keep finite differences away from the grid's kinks."""
    generator = torch.Generator().manual_seed(seed)
    t, x, y, p = torch.rand(4, count, generator=generator)
    flow = 3 + torch.rand(1, 2, *SIZE, generator=generator)
    return Events(t, x * 9, y * 7, p > 0.5, SIZE, camera=FisheyeCamera(9, 9, 4, 4)), flow


def short(prior, **options):
    fixed = {
        "tv": TotalVariation(solver=ADMM(3)),
        "tikhonov": Tikhonov(solver=ConjugateGradient(iterations=2)),
    }
    return Reconstructor(fixed[prior], validate=False, **options)


def loss_of(prior, **options):
    prior = TotalVariation(solver=ADMM(12)) if prior == "tv" else prior
    model, (events, _) = Reconstructor(prior, **options), packet()
    return lambda flow: model(events, flow).log_brightness.sin().square().sum()


def gradient(loss, point, **options):
    point = point if point.requires_grad else point.clone().requires_grad_()
    return torch.autograd.grad(loss(point), point, **options)[0]


CASES = [("tikhonov", "stencil"), ("tv", "stencil"), ("tikhonov", "coo"), ("cnn", "stencil")]


@pytest.mark.parametrize(("prior", "layout"), CASES)
def test_second_derivatives(prior, layout):
    loss, flow = loss_of(prior, layout=layout), packet()[1].double()
    direction = torch.randn_like(flow)
    ahead, behind = (gradient(loss, flow + step * direction) for step in (1e-6, -1e-6))
    for dtype, bound in ((torch.float64, 1e-4), (torch.float32, 0.01)):
        point = flow.to(dtype, copy=True).requires_grad_()
        slope = (gradient(loss, point, create_graph=True) * direction).sum()
        assert relative_error(*torch.autograd.grad(slope, point), (ahead - behind) / 2e-6) < bound


@pytest.mark.parametrize(("prior", "layout"), CASES)
def test_forward_mode_and_torch_func_equal_autograd(prior, layout):
    loss, flow = loss_of(prior, layout=layout), packet()[1]
    direction, expected = torch.randn_like(flow), gradient(loss, flow)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(loss(forward_ad.make_dual(flow, direction))).tangent
    for found in (tangent, func.jvp(loss, (flow,), (direction,))[1]):
        assert abs(found - (expected * direction).sum()) < 2e-3 * expected.norm()
    assert relative_error(func.grad(loss)(flow), expected) < 2e-3


def solve(root, rhs):
    return ConjugateGradient()((root @ root.mT + torch.eye(3)).matmul, rhs).value


@pytest.fixture
def system():
    return [torch.randn(2, 3, n, dtype=torch.float64, requires_grad=True) for n in (3, 1)]


def test_conjugate_gradients_on_any_matrix(system):
    assert torch.autograd.gradcheck(solve, system, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(solve, system, check_fwd_over_rev=True, fast_mode=True)


def twice(v):
    return torch.stack([v, 2 * v])


RIGHT = {
    "jacfwd": func.jacfwd,
    "reverse over reverse": lambda f: func.jacrev(func.jacrev(f)),
    "gradients per sample": lambda f: lambda v: func.vmap(func.grad(f))(twice(v)),
    "vhp": lambda f: lambda v: torch.autograd.functional.vhp(f, v, v.cos())[1],
}
REFUSED = {
    "forward over reverse": func.hessian,
    "forward over forward": lambda f: func.jacfwd(func.jacfwd(f)),
    "third order": lambda f: func.jacrev(func.jacrev(func.jacrev(f))),
    "from outside vmap": lambda f: func.grad(lambda v: func.vmap(f)(twice(v)).sum()),
}


@pytest.mark.parametrize("name", RIGHT)
def test_transforms_of_a_solve(system, name):
    root, rhs = (v.detach() for v in system)
    expected = RIGHT[name](lambda v: ((v @ v.mT + torch.eye(3)).inverse() @ rhs).sin().sum())(root)
    torch.testing.assert_close(RIGHT[name](lambda v: solve(v, rhs).sin().sum())(root), expected)


@pytest.mark.parametrize("name", REFUSED)
def test_what_would_be_wrong_is_refused(system, name):
    root, rhs = (v.detach() for v in system)
    with pytest.raises(NotImplementedError, match="conjugate gradients"):
        REFUSED[name](lambda v: solve(v, rhs).sin().sum())(root)


@pytest.mark.parametrize("layout", ["coo", "csr"])
def test_sparse_operator_to_second_order(layout):
    inputs = [torch.randn(1, n, 4, 4, dtype=torch.float64, requires_grad=True) for n in (2, 1)]

    def product(flow, image):
        operator = DirectionalDerivative(flow).sparse(layout)
        return operator.adjoint(operator(image))

    assert torch.autograd.gradcheck(product, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(product, inputs, fast_mode=True)


@pytest.mark.parametrize("prior", ["tikhonov", "tv", "cnn"])
def test_vmap_takes_events_and_returns_a_reconstruction(prior):
    packets, flows = zip(packet(), packet(90, seed=1), strict=True)
    model, batch, flow = Reconstructor(prior), Events.stack(packets), torch.cat(flows)
    mapped = func.vmap(model)(batch, flow)
    expected = model(batch, flow.requires_grad_()).image  # Both are solved as for learning.
    torch.testing.assert_close(mapped.image[:, 0], expected, atol=1e-3, rtol=0)


def compiled_against_eager(model, backend):
    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, backend=backend)
    for count in (150, 90, 120):
        events, flow = packet(count)
        with torch.compiler.set_stance("fail_on_recompile" if count == 120 else "default"):
            ours = gradient(lambda v: compiled(events, v).image.square().sum(), flow)  # noqa: B023
        expected = gradient(lambda v: model(events, v).image.square().sum(), flow)  # noqa: B023
        assert relative_error(ours, expected) < 1e-3


def test_compile_with_changing_lengths_and_backward():
    compiled_against_eager(short("tv"), "eager")


@pytest.mark.compiler
@pytest.mark.parametrize(
    ("prior", "layout", "backend"),
    [
        ("tv", "stencil", "inductor"),
        ("tikhonov", "stencil", "aot_eager"),
        ("tikhonov", "coo", "eager"),
    ],
)
def test_real_compilers(prior, layout, backend):
    compiled_against_eager(short(prior, layout=layout), backend)


def test_a_compiled_solve_refuses_second_derivatives(system):
    matrix, rhs = (system[0] @ system[0].mT).detach() + torch.eye(3), system[1]
    solver = ConjugateGradient(iterations=1)
    loss = torch.compile(
        lambda v: solver(lambda x: matrix @ x, v).value.sin().sum(), fullgraph=True, backend="eager"
    )
    assert gradient(loss, rhs).any()
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        gradient(loss, rhs, create_graph=True)


def test_export_survives_a_file_and_another_length():
    model, (events, flow), stored = short("tv"), packet(), io.BytesIO()
    length = {0: torch.export.Dim("N")}
    program = torch.export.export(model, (events, flow), dynamic_shapes=([length] * 4, None))
    torch.export.save(program, stored)
    stored.seek(0)
    found, expected = (m(*packet(90)).image for m in (torch.export.load(stored).module(), model))
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


def test_motion_and_frames_load_and_move():
    events, _ = packet()
    events = events.select(events.t.argsort())
    (frame,), _ = VideoReconstructor(fast=True)(events, [float(events.t[-1])], final=True)
    for original, name in ((MotionEstimator(fast=True)(events), "flow"), (frame, "image")):
        stored = io.BytesIO()
        torch.save(original, stored)
        stored.seek(0)
        assert torch.equal(getattr(torch.load(stored), name), getattr(original, name))
        assert getattr(original.to("meta"), name).is_meta


def test_events_and_results_load_move_and_detach():
    events, flow = packet()
    events = Events.stack(
        [events.replace(weight=torch.ones(150, requires_grad=True)), packet(9)[0]]
    )
    result = Reconstructor("tikhonov")(events, flow.repeat(2, 1, 1, 1))
    for original in (events, result):
        stored = io.BytesIO()
        torch.save(original.detach().cpu(), stored)
        stored.seek(0)
        (found, shape), (expected, own) = map(pytree.tree_flatten, (torch.load(stored), original))
        assert shape == own
        assert all(map(torch.equal, found, expected))
        assert any(v.requires_grad for v in expected)
        assert not any(v.requires_grad for v in found)
        assert all(v.is_meta for v in pytree.tree_leaves(original.to("meta")))
    assert events.detach().cameras == events.cameras


def test_a_new_process_loads_what_was_saved(tmp_path):
    events, flow = packet()
    torch.save((events, short("tikhonov")(events, flow)), tmp_path / "saved.pt")
    program = "import sys, torch, evinv; torch.load(sys.argv[1])"
    subprocess.run([sys.executable, "-c", program, tmp_path / "saved.pt"], check=True)


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("prior", ["tikhonov", "tv", "cnn"])
def test_half_precision_is_promoted(prior, half):
    events, flow = packet()
    halved = events.replace(**{name: getattr(events, name).to(half) for name in "xyp"})
    model = Reconstructor(prior).requires_grad_(False)
    for given, exact in ((events.to(half), events), (halved, halved.to(torch.float32))):
        expected = model(exact, flow.to(half).float()).image
        assert expected.std() > 0.1
        assert torch.equal(model(given, flow.to(half)).image, expected)


def test_the_sparse_operator_takes_half_precision():
    operator, image = DirectionalDerivative(packet()[1].half()), torch.randn(1, 1, *SIZE).half()
    torch.testing.assert_close(operator.sparse()(image), operator(image))


def test_whole_coordinates_from_a_table_are_float32():
    table = np.loadtxt(io.StringIO("1700000000.000001 3 2 1\n1700000000.000002 4 1 0"))
    events = Events(*table.T, SIZE)
    assert (events.dtype, events.t.tolist()) == (torch.float32, table[:, 0].tolist())
    assert Events(*(table + 0.1).T, SIZE).dtype == torch.float64


def test_mps_is_refused_by_name():
    with pytest.raises(InputError, match="MPS"):
        packet()[0].to("mps")


@pytest.mark.parametrize("prior", ["none", "tikhonov", "tv", "cnn"])
def test_a_negative_weight_warns_and_keeps_learning(prior):
    events, flow = packet()

    def loss(weight):
        return Reconstructor(prior, weight=weight)(events, flow).log_brightness.std()

    with pytest.warns(EvinvWarning, match="weight is negative"):
        below = gradient(loss, torch.tensor(-0.01))
    assert below == -gradient(loss, torch.tensor(0.01)) != 0
    with pytest.raises(InputError, match="weight must be finite"):
        loss(torch.tensor(torch.nan))


def test_tv_keeps_little_for_backward():
    scene, kept = example(size=(24, 32)), {}
    data = Reconstructor().data_term(scene.events, scene.flow().requires_grad_())

    def keep(tensor):
        kept[tensor.data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with kernels.disabled(), torch.autograd.graph.saved_tensors_hooks(keep, lambda v: v):
        TotalVariation()(data)
    assert 160 < sum(kept.values()) / data.rhs.numel() < 210


def documented_names():
    """From the API page's table of packages, and from dotted names anywhere in the docs."""
    root = Path(__file__).parents[2]
    for page in [root / "README.md", *root.glob("docs/*.md")]:
        text = page.read_text("utf-8")
        for name in re.findall(r"`(evinv(?:\.\w+)+)[`(]", text):
            if name != "evinv.json":
                yield [name.rpartition(".")[0]], name.rpartition(".")[2]
        for homes, names in re.findall(r"^\| (`evinv\.[\w`., ]+`) \| (`\w+`.*) \|$", text, re.M):
            modules = ["evinv." + home for home in re.findall(r"\.(\w+)`", homes)]
            yield from ((modules, name) for name in re.findall(r"`(\w+)`", names))


def test_documented_names_import_from_where_the_docs_say():
    def exists(home, name):
        try:
            return pkgutil.resolve_name(f"{home}.{name}") is not None
        except AttributeError:
            return False

    names = list(documented_names())
    assert (["evinv.priors"], "LearnedPrior") in names
    assert [(homes, name) for homes, name in names if not any(exists(h, name) for h in homes)] == []

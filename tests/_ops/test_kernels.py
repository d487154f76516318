"""Each operator's kernels against its reference, and the choice between them."""

import functools
import math
import mmap
import sys
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from evinv import Events, EvinvWarning, imaging, kernels
from evinv._ops import contrast, operators, smoothing, trust
from evinv._ops.pointwise import Pointwise
from evinv._tensors import as_tuple
from evinv.video import update

OPERATORS = {operator.name: operator for operator in operators()}
# The pointwise operators share all but their definitions, so two of them stand for the rest.
DISTINCT = [name for name, operator in OPERATORS.items() if not isinstance(operator, Pointwise)]
DISTINCT += ["after_flow", "tile_verdicts"]
WITH_GRADIENTS = [name for name in DISTINCT if OPERATORS[name].differentiable]
CPU = torch.device("cpu")
TRITON_DEVICE = torch.device("cuda") if torch.cuda.is_available() else CPU

sizes = st.tuples(st.integers(1, 3), st.integers(3, 12), st.integers(3, 20))
needs_triton = pytest.mark.usefixtures("quick_interpreter")


def leaves(arguments, **where):
    return [
        v.to(**where, copy=True).requires_grad_() if isinstance(v, torch.Tensor) else v
        for v in arguments
    ]


def values_and_gradients(function, *arguments, device=CPU):
    arguments = leaves(arguments, device=device)
    values = torch.cat([v.flatten() for v in as_tuple(function(*arguments))])
    loss = (values * torch.arange(len(values), device=device).sin()).sum()
    tensors = [v for v in arguments if isinstance(v, torch.Tensor)]
    return values, *torch.autograd.grad(loss, tensors, materialize_grads=True)


def assert_like_reference(function, *arguments, choice="", device=CPU):
    with kernels.choose(choice):
        fused = values_and_gradients(function, *arguments, device=device)
    with kernels.disabled():
        plain = values_and_gradients(function, *arguments)
    for found, expected in zip(fused, plain, strict=True):
        assert (found.cpu() - expected).abs().max() <= 2e-4 * expected.abs().max() + 1e-6


@pytest.fixture
def choice(request):
    if request.param == "triton":
        request.getfixturevalue("quick_interpreter")
    return request.param


@pytest.fixture
def trusting(monkeypatch):
    """Skips the check on first use, so that a wrong kernel cannot hide behind its fallback."""
    monkeypatch.setattr(trust, "is_trusted", lambda *_: True)


@pytest.mark.parametrize("name", [k for k, v in OPERATORS.items() if v.has_cpu_kernel])
@settings(max_examples=8)
@given(size=sizes)
def test_numba_kernels_equal_the_reference(name, size):
    assert trust.deviation(OPERATORS[name], "numba", CPU, size) < 2e-5


@needs_triton
@pytest.mark.parametrize("name", OPERATORS)
def test_triton_kernels_equal_the_reference(name):
    assert trust.deviation(OPERATORS[name], "triton", TRITON_DEVICE) < 2e-5


@needs_triton
def test_triton_sums_an_image_of_many_blocks(monkeypatch):
    from evinv._ops.cg import cuda as cg

    seen = []
    monkeypatch.setattr(cg, "launch", lambda *arguments: seen.append(arguments))
    cg._update(None, torch.ones(2, 600), torch.ones(2, 5))
    (_, _, partials, _, parts, _), *_ = seen
    assert (partials.tolist(), parts) == ([[600], [600]], 1)


@pytest.mark.parametrize("name", WITH_GRADIENTS)
@pytest.mark.parametrize("choice", ["", "triton"], indirect=True)
def test_backward_rules_equal_autograd(name, choice, trusting):
    for arguments in trust.examples(OPERATORS[name], (1, 5, 4) if choice else (3, 6, 7)):
        device = TRITON_DEVICE if choice else CPU
        assert_like_reference(OPERATORS[name], *arguments, choice=choice, device=device)


@pytest.mark.parametrize(
    ("name", "index"), [("time_in_view", 0), ("precondition", 0), ("warp", 3), ("splat", 2)]
)
def test_a_lone_gradient_equals_autograd(name, index):
    """Rules take shortcuts when only some gradients are wanted."""
    *_, arguments = trust.examples(OPERATORS[name])
    before, own, after = arguments[:index], arguments[index], arguments[index + 1 :]
    assert_like_reference(lambda v: OPERATORS[name](*before, v, *after), own)


@pytest.mark.parametrize("name", DISTINCT)
@pytest.mark.parametrize(
    "checks",
    [
        ("test_schema", "test_autograd_registration", "test_faketensor"),
        pytest.param(("test_aot_dispatch_dynamic",), marks=pytest.mark.compiler),
    ],
    ids=["eager", "traced"],
)
def test_registration(name, checks):
    *_, arguments = trust.examples(OPERATORS[name], (2, 4, 5))
    arguments = leaves(arguments, device=CPU) if name in WITH_GRADIENTS else arguments
    report = torch.library.opcheck(OPERATORS[name].registered, arguments, test_utils=checks)
    assert set(report.values()) == {"SUCCESS"}


@needs_triton
def test_triton_on_a_ragged_batch(trusting):
    t = torch.rand(3, 60, dtype=torch.float64)
    valid = torch.arange(60) < torch.tensor([[60], [0], [17]])

    def image(x, y, weight, flow):
        own_t, own_valid = t.to(x.device), valid.to(x.device)
        events = Events(own_t, x, y, own_t > 0.4, (5, 7), weight=weight, valid=own_valid)
        return imaging.image_of_warped_events(events, flow, 0.4, -flow, scale=2)

    x, y, weight = torch.rand(3, 3, 60)
    inputs = (x * 7 - 0.5, y * 5 - 0.5, weight, 3 * torch.randn(3, 2, 5, 7))
    assert_like_reference(image, *inputs, choice="triton", device=TRITON_DEVICE)


@pytest.mark.parametrize("choice", ["0", "", "triton"], indirect=True)
def test_wild_coordinates_stay_off_the_grid(choice, trusting):
    device = TRITON_DEVICE if choice == "triton" else CPU
    x = torch.tensor([[math.nan, math.inf, -math.inf, 1e30, -1.0, 3.0, 2.5]], device=device)
    with kernels.choose(choice):
        image = imaging.splat(x, torch.ones_like(x), torch.ones_like(x), (2, 3))
        read = imaging.sample(image + 1, x[:, 1:], torch.full_like(x[:, 1:], 9))
    assert image.flatten().tolist() == [0, 0, 0, 0, 0, 0.5]
    assert read.flatten().tolist() == [1.5, 1, 1.5, 1, 1.5, 1.5]


@needs_triton
@pytest.mark.skipif(TRITON_DEVICE != CPU or sys.platform != "linux", reason="needs the interpreter")
# Those left out hold steps before samples, and launch only the kernels of the others.
@pytest.mark.parametrize("name", [name for name in DISTINCT if not name.endswith("trace")])
def test_offsets_beyond_two_to_the_31(name, monkeypatch):
    """Only the last sample of a huge batch is run, in memory that is otherwise never touched."""
    from triton.runtime import interpreter

    operator, batch = OPERATORS[name], 2**31 // 256 + 2

    def huge(tensor):
        no_reserve = 0x4000
        try:
            memory = mmap.mmap(-1, batch * tensor.nbytes, mmap.MAP_PRIVATE | no_reserve)
        except OSError:
            pytest.skip("this system lends no address space beyond its memory")
        whole = torch.frombuffer(memory, dtype=tensor.dtype).view(batch, *tensor.shape[1:])
        whole[-1:] = tensor
        return whole

    launch, builder = interpreter.GridExecutor.__call__, interpreter.interpreter_builder

    def launch_last(self, *arguments, **options):
        self.grid, skipped = (self.grid[0] // batch,), self.grid[0] // batch * (batch - 1)
        monkeypatch.setattr(
            builder, "set_grid_idx", lambda x, *yz: setattr(builder, "grid_idx", (x + skipped, *yz))
        )
        launch(self, *arguments, **options)

    def on_last(function):
        return lambda tensor, *others, **named: huge(function(tensor[-1:], *others, **named))

    def new_empty(like, _, *shape, empty=torch.Tensor.new_empty, **named):
        return huge(empty(like, 1, *shape, **named).fill_(0))

    def sum_last(tensor, dims, out):
        out[-1:] = tensor[-1:].sum(dims)

    *_, arguments = trust.examples(operator, (1, 16, 16))
    expected = as_tuple(operator.reference(*arguments))
    outputs = tuple(huge(torch.zeros(v.shape)) for v in expected)
    monkeypatch.setattr(operator, "outputs", lambda *_: outputs)
    monkeypatch.setattr(interpreter.GridExecutor, "__call__", launch_last)
    monkeypatch.setattr(interpreter.GridExecutor, "_restore_args_dev", lambda *_: None)
    with monkeypatch.context() as patch:
        patch.setattr(torch.Tensor, "zero_", lambda tensor: tensor)
        patch.setattr(torch.Tensor, "new_empty", new_empty)
        patch.setattr(torch, "sum", sum_last)
        for owner, call in ((torch, "empty_like"), (torch.fft, "rfft2"), (torch.fft, "irfft2")):
            patch.setattr(owner, call, on_last(getattr(owner, call)))
        given = [huge(v) if isinstance(v, torch.Tensor) else v for v in arguments]
        outputs = as_tuple(operator.run("triton", *given))
    torch.testing.assert_close(tuple(v[-1:] for v in outputs), expected, atol=1e-4, rtol=1e-4)


@pytest.fixture
def first_use(monkeypatch, tmp_path):
    """Blurs with Triton selected as a new process would, and tells how often the kernel ran."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    image = torch.rand(1, 1, 4, 5, device=TRITON_DEVICE)

    def run(kernel):
        calls = []
        monkeypatch.setattr(trust, "_verdicts", {})
        counted = {"triton": lambda *arguments: calls.append(kernel(*arguments))}
        monkeypatch.setattr(smoothing.blur, "_kernels", counted)
        with kernels.choose("triton"):
            for _ in range(2):
                expected = smoothing.blur.reference(image, 1.0, False)
                torch.testing.assert_close(imaging.blur(image, 1.0), expected)
        return len(calls)

    return run


def right(*arguments):
    arguments[-1].copy_(smoothing.blur.reference(*arguments[:-1]))


@needs_triton
def test_a_kernel_is_checked_once_for_all_processes(first_use):
    state = torch.get_rng_state()
    assert (first_use(right), first_use(right)) == (2 + 2, 2)
    assert torch.equal(torch.get_rng_state(), state)


@needs_triton
@pytest.mark.parametrize("value", [0.0, math.nan])
def test_a_wrong_kernel_warns_once_and_is_never_used(first_use, value):
    for checks in (2, 0):
        with pytest.warns(EvinvWarning, match="kernel of blur cannot be used.*off by") as caught:
            assert first_use(lambda *arguments: arguments[-1].fill_(value)) == checks
        assert len(caught) == 1


@needs_triton
def test_missing_triton_warns_and_is_not_remembered(first_use, monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(EvinvWarning, match="import of triton"):  # noqa: PT031
        patch.setitem(sys.modules, "triton", None)
        assert first_use(right) == 0
    with warnings.catch_warnings(action="error"):
        assert first_use(right) == 4


@pytest.mark.parametrize("choice", ["", "triton"], indirect=True)
def test_pointwise_kernels_take_views_and_broadcast(choice, trusting):
    device, operator = TRITON_DEVICE if choice else CPU, OPERATORS["observe"]
    iwe = torch.randn(3, 4, 5, 7, device=device)[::2, 2:3]
    displacement = torch.randn(1, 2, 7, 5, device=device).mT
    for weight in (iwe.new_full((2, 1, 1, 1), 0.5), iwe.new_ones(()).expand(2, 1, 5, 7)):
        with kernels.choose(choice):
            found = operator(iwe, displacement, weight, 0.5, 2)
            with pytest.raises(RuntimeError, match="observe"):
                operator(iwe, displacement[..., 1:], weight, 0.5, 2)
        expected = operator.reference(iwe, displacement.expand(2, -1, -1, -1), weight, 0.5, 2)
        torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("choice", ["", "triton"], indirect=True)
def test_a_wild_displacement_reads_nothing(choice, trusting):
    device = TRITON_DEVICE if choice else CPU
    wild = torch.tensor([math.nan, math.inf, -math.inf, 1e30, -9.0, 0.0], device=device)
    displacement = torch.stack([wild, wild.roll(1)]).view(2, 1, 1, 6) * torch.ones_like(
        wild[:2, None, None]
    )
    with kernels.choose(choice):
        found = OPERATORS["resample"](torch.ones_like(displacement), displacement, 1)
    assert found[:, :, 0].tolist() == [[[0, 0, 0, 0, 0, 1]] * 2, [[1, 0, 0, 0, 0, 0]] * 2]


@pytest.mark.parametrize("shift", [(math.nan, 0.0), (0.0, math.inf), (-1e30, 0.0), (7.5, -4.5)])
def test_a_wild_shift_reads_nothing(shift):
    found = OPERATORS["resample"](torch.ones(1, 2, 3, 6), torch.tensor(shift).view(1, 2, 1, 1), 1)
    assert not found.any()


def test_pixels_that_do_not_move_keep_their_values():
    operator, field = OPERATORS["resample"], torch.randn(2, 3, 9, 70)
    moves = torch.rand(2, 1, 9, 14).repeat_interleave(5, 3) < 0.3
    displacement = torch.randn(2, 2, 9, 70) * moves
    found = operator(field, displacement, 1)
    assert torch.equal(found * ~moves, field * ~moves)
    torch.testing.assert_close(found, operator.reference(field, displacement, 1), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("name", "rest"), [("tile_sums", (1, 0.7)), ("forecast_sums", (1,))])
@pytest.mark.parametrize(("size", "spacing"), [((45, 62), 16), ((64, 49), 4)])
def test_sparse_events_are_summed_like_any_others(name, rest, size, spacing):
    """Packets share their scratch, so few events follow many, and then few again."""
    counts = torch.tensor([[12], [3000], [40], [2], [90], [30]])
    centres = torch.rand(2, 6, 1500).repeat_interleave(2, 2)
    places = (centres * 1.1 - 0.05 + 0.03 * torch.randn(2, 6, 3000)).clamp(0, 1)
    y, x = places * (torch.tensor(size).view(2, 1, 1) - 1)
    weight = torch.randn(6, 3000) * (torch.arange(3000) < counts)
    landmarks = torch.tensor([[-1.7], [0.0], [1.7]]).repeat(6, 1, 1)
    nodes = torch.randn(6, 1, 2, *contrast.node_shape(*size, spacing)) / 2
    given = x, y, weight, torch.randn(6, 1, 3000), landmarks, nodes, *size, spacing, *rest
    for found, expected in zip(
        OPERATORS[name](*given), OPERATORS[name].reference(*given), strict=True
    ):
        torch.testing.assert_close(found, expected, atol=2e-5 * expected.abs().max(), rtol=0)


@pytest.mark.parametrize("factor", [1, 2, 3, 6, 8])
def test_shrinking_by_any_factor(factor):
    operator, image = OPERATORS["shrink"], torch.randn(2, 1, 19, 45)
    given = image, factor, -(-19 // factor), -(-45 // factor)
    torch.testing.assert_close(operator(*given), operator.reference(*given))


@pytest.mark.parametrize("name", [k for k, v in OPERATORS.items() if isinstance(v, Pointwise)])
def test_no_constant_of_a_module_is_compiled_in(name, monkeypatch):
    operator = OPERATORS[name]
    assert trust.deviation(operator, "numba", CPU) < 2e-5
    for module in [v for k, v in sys.modules.items() if k.startswith("evinv.") and "_ops" not in k]:
        for key, value in list(vars(module).items()):
            if isinstance(value, float):
                monkeypatch.setattr(module, key, 0.8 * value)
    assert trust.deviation(operator, "numba", CPU) < 2e-5


@pytest.mark.parametrize("choice", ["", "triton"], indirect=True)
def test_changing_a_constant_changes_the_kernels_result(choice, trusting, monkeypatch):
    values = torch.full((1, 1, 4, 5), 0.35, device=TRITON_DEVICE if choice else CPU)
    with kernels.choose(choice):
        torch.testing.assert_close(update.following(values), torch.full_like(values, 0.5))
        monkeypatch.setattr(update, "_TRUSTED", 0.8)
        torch.testing.assert_close(update.following(values), torch.full_like(values, 0.25))


def test_pointwise_code_is_kept(monkeypatch, tmp_path):
    from evinv._ops.pointwise import cpu

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    written, write = [], cpu._module
    monkeypatch.setattr(cpu, "_module", lambda *given: written.append(1) or write(*given))
    for _ in range(2):  # As a new process.
        monkeypatch.setattr(cpu, "_compiled", functools.cache(cpu._compiled.__wrapped__))
        assert trust.deviation(update.following, "numba", CPU) < 2e-5
    assert len(written) == 1

"""Choosing a kernel, and giving way to the torch kernel when the fast one is faulty."""

import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch
from kernel_problems import CPU, noise_grid, normal, random_batch

from relion_solvar.errors import SolvarError
from relion_solvar.kernels.checked import CheckedKernel
from relion_solvar.kernels.choice import choose_kernel
from relion_solvar.kernels.interface import column_count
from relion_solvar.kernels.reference import TorchKernel

CUDA = torch.device("cuda", 0)
OPERATIONS = ["gram", "combine", "back_project"]


@pytest.mark.parametrize(
    ("projector", "name", "device", "expected"),
    [
        ("trilinear", "auto", CPU, "numba"),
        ("nearest", "numba", CPU, "numba"),
        ("nearest", "torch", CPU, "torch"),
        ("trilinear", "torch", CUDA, "torch"),
        ("nufft", "auto", CPU, "nufft"),
        ("nufft", "torch", CPU, "nufft"),
    ],
)
def test_possible_requests(projector, name, device, expected):
    kernel = choose_kernel(projector, name, device, pytest.fail)
    assert (kernel.name, kernel.nearest) == (expected, projector == "nearest")


@pytest.mark.parametrize(
    ("projector", "name", "device", "reason"),
    [
        ("trilinear", "numba", CUDA, "only on the CPU"),
        ("trilinear", "triton", CPU, "needs a CUDA device"),
        ("nufft", "numba", CPU, "cannot serve --projector nufft"),
        ("nufft", "auto", CPU, "needs finufft"),
        ("nufft", "auto", CUDA, "needs cufinufft"),
        ("cubic", "auto", CPU, "--projector cubic is not known"),
        ("nearest", "opencl", CPU, "--kernel opencl is not known"),
    ],
)
def test_impossible_requests(projector, name, device, reason, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setitem(sys.modules, "finufft", None)
    monkeypatch.setitem(sys.modules, "cufinufft", None)
    with pytest.raises(SolvarError, match=reason):
        choose_kernel(projector, name, device, pytest.fail)


def test_compilers_are_imported_only_when_chosen():
    code = "import sys, relion_solvar.kernels.choice; print({'numba', 'triton', 'finufft'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_cuda_without_triton_gets_the_torch_kernel(monkeypatch):
    monkeypatch.setitem(sys.modules, "relion_solvar.kernels.cuda", None)
    warnings = []
    kernel = choose_kernel("nearest", "auto", CUDA, warnings.append)
    assert (type(kernel), kernel.nearest, len(warnings)) == (TorchKernel, True, 1)
    assert "could not be imported" in warnings[0]


class Faulty(TorchKernel):
    """Right, except that `fault(operation, channels, batch, tangent)` may raise, or return a factor on the result."""

    name = "triton"

    def __init__(self, fault):
        super().__init__()
        self.fault = fault

    def gram(self, grid, batch, tangent=None):
        return super().gram(grid, batch, tangent) * self.fault("gram", grid.channels, batch, tangent)

    def combine(self, grid, batch, mix, tangent=None):
        return super().combine(grid, batch, mix, tangent) * self.fault("combine", grid.channels, batch, tangent)

    def back_project(self, out, grid, batch, mix, tangent=None):
        super().back_project(out, grid, batch, mix * self.fault("back_project", grid.channels, batch, tangent), tangent)


def fail_to_compile():
    raise RuntimeError("at 3:4:\n    source\nptxas fatal")


FAULTS = {
    "inexact": (lambda: 1.001, "disagrees"),
    "not a number": (lambda: float("nan"), "disagrees"),
    "raises": (fail_to_compile, "RuntimeError: ptxas fatal"),
}


@pytest.fixture
def start(monkeypatch):
    """Chooses Triton, with a faulty kernel in its place. Gives the choice and the list of warnings."""

    def choose(fault):
        monkeypatch.setenv("TRITON_INTERPRET", "1")
        module = SimpleNamespace(TritonKernel=lambda _: Faulty(fault))
        monkeypatch.setitem(sys.modules, "relion_solvar.kernels.cuda", module)
        warnings = []
        return choose_kernel("trilinear", "triton", CPU, warnings.append), warnings

    return choose


def run(kernel, operation, channels, views=10):
    grid, batch = noise_grid(channels, 8, 2, seed=0), random_batch(views, band=3, reach=3)
    mix = normal(1, views, column_count(channels, None), 2)
    if operation == "gram":
        return kernel.gram(grid, batch)
    if operation == "combine":
        return kernel.combine(grid, batch, mix[:, :, 0])
    out = noise_grid(2, 8, 2, seed=2)
    kernel.back_project(out, grid, batch, mix)
    return out.values


@pytest.mark.parametrize(("kind", "with_tangent"), [("inexact", False), ("not a number", True), ("raises", True)])
@pytest.mark.parametrize("broken", OPERATIONS)
def test_a_fault_at_start_up_gives_the_torch_kernel(start, broken, kind, with_tangent):
    factor, message = FAULTS[kind]
    kernel, warnings = start(
        lambda operation, _, __, tangent: factor() if (operation, tangent is not None) == (broken, with_tangent) else 1
    )
    assert (type(kernel), len(warnings)) == (TorchKernel, 1)
    assert message in warnings[0] and broken in warnings[0]


@pytest.mark.parametrize("kind", FAULTS)
@pytest.mark.parametrize("operation", OPERATIONS)
def test_a_variant_first_used_later_gives_way_alone(start, operation, kind):
    (factor, message), served = FAULTS[kind], []

    def fault(_, channels, batch, __):
        served.append((channels, len(batch)))
        return factor() if channels == 9 else 1

    kernel, warnings = start(fault)
    assert isinstance(kernel, CheckedKernel) and not warnings
    served.clear()
    for channels in (9, 9, 2, 2):
        assert torch.equal(run(kernel, operation, channels), run(TorchKernel(), operation, channels))
    assert len(warnings) == 1 and message in warnings[0]
    assert served == [(9, 3), (2, 3), (2, 10), (2, 10)]  # one trial of three views for each variant


@pytest.mark.parametrize("operation", OPERATIONS)
def test_a_launch_that_fails_after_its_trial_gives_way(start, operation):
    kernel, warnings = start(lambda _, __, batch, ___: fail_to_compile() if len(batch) == 10 else 1)
    assert torch.equal(run(kernel, operation, 2), run(TorchKernel(), operation, 2))
    assert len(warnings) == 1


def test_running_out_of_memory_is_left_to_the_caller(start):
    def fault(_, __, batch, ___):
        if len(batch) == 10:
            raise torch.OutOfMemoryError
        return 1

    kernel, warnings = start(fault)
    with pytest.raises(torch.OutOfMemoryError):
        run(kernel, "gram", 2)
    assert len(run(kernel, "gram", 2, views=5)) == 5
    assert not warnings


def test_the_check_leaves_the_random_state_alone(start):
    before = torch.get_rng_state()
    start(lambda *_: 1)
    assert torch.equal(torch.get_rng_state(), before)

"""The Triton kernel: under the interpreter, through the compiler, and on a GPU if there is one (`pytest -m gpu`)."""

import json
import os
import subprocess
import sys

import pytest
import torch
from kernel_problems import ROUNDING, Case, differences, moved, noise_grid, normal, random_batch, relative_error

from relion_solvar.kernels.choice import choose_kernel
from relion_solvar.kernels.gridding import grid_bytes
from relion_solvar.kernels.reference import TorchKernel
from relion_solvar.kernels.trial import Variant

if not os.environ.get("CI"):
    pytest.importorskip("triton")

import triton_cases
from triton_cases import CASES, TritonKernel
from triton_compilation import compile_variant, usage

CUDA = torch.device("cuda")
# Too slow for the interpreter. Many programs add to the same voxels at once.
CROWDED = {
    "crowded": Case(channels=11, out_channels=11, tangent=True, views=300, band=22, box=48, out_box=48),
    "more views than programs wanted": Case(views=8200, band=13, box=30, out_box=30, scales=(0.7, 1.0, 1.4)),
}


def assert_small(errors):
    assert errors and all(error < ROUNDING for error in errors.values()), errors


@pytest.fixture(scope="module")
def interpreted():
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    return json.loads(subprocess.check_output([sys.executable, triton_cases.__file__], env=environment, timeout=900))


@pytest.mark.parametrize("name", [*CASES, "huge"])
def test_matches_the_torch_kernel_under_the_interpreter(name, interpreted):
    assert_small(interpreted[name])


def test_passes_its_own_check_under_the_interpreter(interpreted):
    assert interpreted["start-up"] == ["triton"]


@pytest.mark.parametrize("architecture", [80, 90])
@pytest.mark.parametrize(
    ("variant", "nearest"),
    [
        (Variant("gram", 5, False), True),
        (Variant("gram", 57, True), False),
        (Variant("gram", 60, True), False),
        (Variant("combine", 20, True), False),
        (Variant("back_project", 0, False, 129), False),
        (Variant("back_project", 57, True, 57), False),
    ],
    ids=str,
)
def test_compiles_to_the_intended_instructions(variant, nearest, architecture):
    compiled = compile_variant(variant, architecture, nearest)
    ptx, used = compiled.asm["ptx"], usage(compiled)
    assert compiled.asm["cubin"] and f".target sm_{architecture}" in ptx
    assert used.spilled_bytes == 0 and used.shared_bytes <= 48 * 1024
    assert "tf32" not in ptx and "acq_rel" not in ptx
    assert ("ld.global.v4" in ptx) == (variant.channels > 0)
    assert ("relaxed.add" in ptx) == (variant.operation == "back_project")


def test_channel_counts_of_one_tile_share_their_code():
    variants = [Variant("back_project", 1, False, 1), Variant("back_project", 14, False, 16)]
    assert len({compile_variant(variant, 80).hash for variant in variants}) == 1


@pytest.mark.gpu
@pytest.mark.parametrize("name", CASES | CROWDED)
def test_matches_the_torch_kernel_on_a_gpu(name):
    assert_small(differences(TritonKernel, (CASES | CROWDED)[name], CUDA))


@pytest.mark.gpu
def test_reaches_beyond_32_bit_offsets_on_a_gpu():
    if torch.cuda.mem_get_info()[0] < 1.1 * grid_bytes(*triton_cases.HUGE):
        pytest.skip("needs 11 GiB of free GPU memory")
    assert_small(triton_cases.huge_grid_differences(CUDA))


@pytest.mark.gpu
def test_passes_its_own_check_on_a_gpu():
    assert triton_cases.start_up(CUDA) == ["triton"]


@pytest.mark.gpu
def test_the_torch_kernel_and_the_transforms_match_the_cpu_on_a_gpu():
    assert_small(differences(TorchKernel, Case(tangent=True), CUDA))
    kernel, volumes = TorchKernel(), normal(0, 3, 14, 14, 14)
    here, there = kernel.to_grid(volumes), kernel.to_grid(volumes.to(CUDA))
    assert relative_error(there.values.cpu(), here.values) < ROUNDING
    assert relative_error(kernel.from_grid(there).cpu(), kernel.from_grid(here)) < ROUNDING


@pytest.mark.gpu
def test_never_waits_for_the_gpu_once_checked():
    kernel = choose_kernel("trilinear", "auto", CUDA, pytest.fail)
    grid, out = (noise_grid(5, 14, 2, seed, CUDA) for seed in (0, 1))
    batch, tangent, mix = moved(random_batch(9, 5, 6), CUDA), normal(2, 9, 5).to(CUDA), normal(3, 9, 12, 5).to(CUDA)
    torch.cuda.set_sync_debug_mode("error")
    try:
        kernel.back_project(out, grid, batch, mix, tangent)
        results = kernel.gram(grid, batch, tangent), kernel.combine(grid, batch, mix[:, :, 0], tangent), out.values
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert all(result.isfinite().all() for result in results)

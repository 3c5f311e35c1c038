"""Which kernel serves a projector on a device. Compilers are imported only when they are chosen."""

import os
from collections.abc import Callable

import torch

from relion_solvar.errors import SolvarError
from relion_solvar.kernels import nufft
from relion_solvar.kernels.checked import CheckedKernel, describe
from relion_solvar.kernels.interface import Kernel
from relion_solvar.kernels.reference import TorchKernel

PROJECTORS = ("nearest", "trilinear", "nufft")
KERNELS = ("auto", "torch", "numba", "triton")
_FASTEST = {"cpu": "numba", "cuda": "triton"}


def choose_kernel(projector: str, name: str, device: torch.device, warn: Callable[[str], None]) -> Kernel:
    """The kernel `name` for one of `PROJECTORS`. `warn` hears, now or later, if Triton gives way to torch."""
    for flag, value, known in (("--projector", projector, PROJECTORS), ("--kernel", name, KERNELS)):
        if value not in known:
            raise SolvarError(f"{flag} {value} is not known. Give one of {', '.join(known)}.")
    if projector == "nufft":
        return _nufft(name, device)
    nearest = projector == "nearest"
    if name == "auto":
        name = _FASTEST.get(device.type, "torch")
    if name == "numba":
        return _numba(nearest, device)
    if name == "triton":
        return _triton(nearest, device, warn)
    return TorchKernel(nearest)


def _nufft(name: str, device: torch.device) -> Kernel:
    if name not in ("auto", "torch"):
        raise SolvarError(
            f"--kernel {name} interpolates on a grid, so it cannot serve --projector nufft. "
            "Give --kernel auto, or --projector trilinear."
        )
    nufft.library(device)
    return nufft.NufftKernel()


def _numba(nearest: bool, device: torch.device) -> Kernel:
    if device.type != "cpu":
        raise SolvarError(
            "--kernel numba runs only on the CPU, but this job uses a GPU. Give --kernel auto or --gpu no."
        )
    from relion_solvar.kernels.cpu import NumbaKernel

    return NumbaKernel(nearest)


def _triton(nearest: bool, device: torch.device, warn: Callable[[str], None]) -> Kernel:
    if device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        raise SolvarError(
            "--kernel triton needs a CUDA device, but this job runs on the CPU. Give --kernel auto, or choose a GPU "
            "with --gpu. (TRITON_INTERPRET=1 runs the Triton kernels on a CPU, very slowly, for tests.)"
        )
    try:
        from relion_solvar.kernels.cuda import TritonKernel
    except Exception as error:  # a broken installation fails in more ways than ImportError
        fault: str | None = f"could not be imported ({describe(error)})"
    else:
        kernel = CheckedKernel(TritonKernel(nearest), warn)
        fault = kernel.start_up_fault(device)
        if fault is None:
            return kernel
    warn(
        f"The triton kernel {fault}. The slower torch kernel is used instead, and gives the same results. "
        "Triton needs a C compiler and the release that PyTorch was built with; --kernel torch avoids this warning."
    )
    return TorchKernel(nearest)

"""Why a machine's GPU cannot be used, and what to do about it."""

import os
import re
import warnings
from pathlib import Path

import torch

from relion_solvar.kernels.checked import describe

_DRIVER_FILE = Path("/proc/driver/nvidia/version")
_LEAST_DRIVER = {11: 450, 12: 525, 13: 580}  # for each major release of CUDA
_INSTALL = "'pip install --force-reinstall torch --index-url https://download.pytorch.org/whl/{}'"


def driver_version() -> str | None:
    """Of NVIDIA's driver, if one is loaded."""
    try:
        found = re.search(r"\s(\d{3,}\.\d+(?:\.\d+)?)\s", _DRIVER_FILE.read_text())
    except OSError:
        return None
    return found[1] if found else None


def gpu_count() -> int:
    with warnings.catch_warnings(action="ignore"):  # of an old driver, which `why_no_gpu` explains
        return torch.cuda.device_count() if torch.cuda.is_available() else 0


def why_no_gpu() -> str:
    """The cause and the remedy where `gpu_count` is 0, without a full stop."""
    driver = driver_version()
    if torch.version.cuda is None:
        return f"this PyTorch ({torch.__version__}) is built without CUDA. Install a CUDA build: {_install_command()}"
    needed = _LEAST_DRIVER.get(int(torch.version.cuda.split(".")[0]), 0)
    if driver and _major(driver) < needed:
        cause = (
            f"this PyTorch is built for CUDA {torch.version.cuda}, which needs driver {needed}, and {driver} is loaded"
        )
        if _major(driver) < _LEAST_DRIVER[12]:
            return f"{cause}. Have the driver updated"
        return f"{cause}. Install a build for CUDA 12: {_install_command()}"
    return "no CUDA device is visible. Check nvidia-smi and CUDA_VISIBLE_DEVICES, ask the queue for a GPU"


def gpu_fault(device: torch.device) -> str | None:
    """Tries the libraries that a job needs. The cause and the remedy if one fails, without a full stop."""
    try:
        with warnings.catch_warnings(action="ignore"):
            values = torch.eye(4, device=device)
            float(torch.linalg.inv_ex(values @ values)[0].sum() + torch.fft.rfft2(values).abs().sum())
    except RuntimeError as error:
        if "no kernel image" not in str(error):
            cause = describe(RuntimeError(str(error).partition("\n")[0]))
            return f"it fails ({cause}). See with nvidia-smi whether it works and is free"
        major, minor = torch.cuda.get_device_capability(device)
        return (
            f"this PyTorch ({torch.__version__}) has no code for its compute capability, {major}.{minor}. "
            f"Install a build that has: {_install_command((major, minor))}"
        )
    return None


def use_full_precision() -> None:
    """Some containers switch TF32 on. Its ten bits are too few for the solver, and for the kernels' self-check."""
    os.environ.pop("TORCH_ALLOW_TF32_CUBLAS_OVERRIDE", None)
    os.environ["NVIDIA_TF32_OVERRIDE"] = "0"
    torch.set_float32_matmul_precision("highest")


def _install_command(capability: tuple[int, int] | None = None) -> str:
    """CUDA 13 has dropped the V100 and older cards. The builds for CUDA 12.6 end before Blackwell."""
    if capability is not None:
        return _INSTALL.format("cu130" if capability >= (10, 0) else "cu126")
    driver = driver_version()
    return _INSTALL.format("cu126" if driver and _major(driver) < _LEAST_DRIVER[13] else "cu130")


def _major(version: str) -> int:
    return int(version.split(".")[0])

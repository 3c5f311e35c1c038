"""What a user is told when a GPU is there and cannot be used."""

import os

import pytest
import torch
from pretend_gpu import CUDA, PretendGpu

from relion_solvar.errors import SolvarError
from relion_solvar.kernels import gpu_faults
from relion_solvar.pipeline import devices
from relion_solvar.pipeline.devices import check_devices, select_device
from relion_solvar.runner.context import Job

DRIVER = "NVRM version: NVIDIA UNIX x86_64 Kernel Module  {}  Thu May  2 14:37:44 UTC 2024\nGCC version:  12.2.0\n"


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.setattr(gpu_faults, "_DRIVER_FILE", tmp_path / "version")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    return Job(tmp_path, threads=torch.get_num_threads(), gpu="auto")


def test_a_machine_without_a_gpu_gets_no_warning(job):
    assert select_device(job).type == "cpu" and not job.warnings


@pytest.mark.parametrize(
    ("driver", "cuda", "advice"),
    [
        ("550.54.15", "13.0", "needs driver 580, and 550.54.15 is loaded. Install a build for CUDA 12: .*whl/cu126"),
        ("470.82", "13.0", "Have the driver updated"),
        ("580.65.06", None, "built without CUDA.*whl/cu130"),
        ("580.65.06", "13.0", "CUDA_VISIBLE_DEVICES"),
    ],
)
def test_an_unused_gpu_is_a_warning_or_an_error_if_it_was_asked_for(job, monkeypatch, driver, cuda, advice):
    (job.directory / "version").write_text(DRIVER.format(driver))
    monkeypatch.setattr(torch.version, "cuda", cuda)
    assert select_device(job).type == "cpu"
    assert len(job.warnings) == 1 and gpu_faults.why_no_gpu() in job.warnings[0]
    job.gpu = 0
    with pytest.raises(SolvarError, match=advice):
        select_device(job)


def test_a_card_that_torch_has_no_code_for_is_found_at_the_start(job, monkeypatch):
    def fail(values):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device\nMore advice")

    job.gpu = 0
    with PretendGpu().installed(), monkeypatch.context() as patch:
        patch.setattr(torch.cuda, "get_device_capability", lambda device: (7, 0))
        patch.setattr(torch.fft, "rfft2", fail)
        with pytest.raises(SolvarError, match="compute capability, 7.0. Install .*whl/cu126"):
            select_device(job)


def test_tf32_is_switched_off(job):
    with PretendGpu().installed():
        os.environ["TORCH_ALLOW_TF32_CUBLAS_OVERRIDE"] = "1"
        torch.set_float32_matmul_precision("high")
        assert select_device(job) == CUDA
        assert "TORCH_ALLOW_TF32_CUBLAS_OVERRIDE" not in os.environ
    assert torch.get_float32_matmul_precision() == "highest"


def test_each_process_needs_a_gpu_of_its_own_or_none_has_one():
    check_devices(["cpu", "cpu"])
    check_devices(["node1 a", "node1 b", "node2 a"])
    with pytest.raises(SolvarError, match="3 processes and only 2 GPUs"):
        check_devices(["node1 a", "node1 b", "node1 a"])
    with pytest.raises(SolvarError, match="Only some"):
        check_devices(["cpu", "node1 a"])


@pytest.mark.parametrize(("cores", "noted"), [(16, True), (1, False)])
def test_idle_cores_are_pointed_out(job, monkeypatch, capsys, cores, noted):
    monkeypatch.setattr(devices, "allowed_cores", lambda: cores)
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    job.threads = 1
    select_device(job)
    assert ("--j 16" in capsys.readouterr().out) == noted

"""Whole jobs on a pretend GPU: no tensor on the wrong device, the CPU's result, and no more memory than was planned."""

import os
import socket
import subprocess
import sys
from dataclasses import replace

import gpu_process
import mrcfile
import numpy as np
import pytest
import torch
from pretend_gpu import CUDA, PretendGpu
from whole_jobs import PATIENCE_SECONDS, USUAL, assert_close, copy_input, difference, run, stored_fit

from relion_solvar.commands import main
from relion_solvar.data import budget, images
from relion_solvar.data.cache import MemoryCache
from relion_solvar.data.streaming import Feeder
from relion_solvar.pipeline import comparison
from relion_solvar.results import names
from relion_solvar.simulate import simulate
from relion_solvar.simulate.scoring import Truth

AMPLIFIED = 2e-2  # rounding, after pose refinement
MAPS = "Making half-maps"


@pytest.fixture
def plans(monkeypatch):
    """Those of the solver and of the maps, in order. Images are read a few at a time, as they are at real sizes."""
    made = []

    def recording(real):
        return lambda *arguments, **named: made.append(real(*arguments, **named)) or made[-1]

    for name in ("plan_solver", "plan_maps"):
        monkeypatch.setattr(budget, name, recording(getattr(budget, name)))
    monkeypatch.setattr(images, "DEVICE_CHUNK_PIXELS", 1 << 14)
    return made


def assert_within_plans(gpu, plans):
    solver, maps = plans[0], plans[-1]
    others = max(peak for stage, peak in gpu.peaks.items() if stage != MAPS)
    for peak, planned in ((others, solver.working_bytes), (gpu.peaks[MAPS], maps.working_bytes)):
        assert planned / 3 < peak - solver.held_bytes <= planned


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """A project, and its job on the CPU at a working box that is smaller than the input's.

    It has the pretend GPU's kernel, because pose steps amplify the rounding in which two kernels differ.
    """
    project = simulate(tmp_path_factory.mktemp("small"), particles=800, box=20, snr=1)
    return project, run(project, "cpu", **USUAL, box=16, kernel="torch")


def test_with_fixed_poses_a_job_gives_the_cpus_result_to_rounding(small):
    options = USUAL | {"box": 16, "refine_poses": False}
    expected = run(small[0], "fixed", **options)
    with PretendGpu().installed() as gpu:
        assert_close(run(small[0], "fixed_gpu", **options, gpu=0), expected, 2e-3)
    assert sum(size for stage, size in gpu.uploaded.items() if stage.startswith("Comparing")) >= 8 * 4 * 20**3


def test_a_job_with_its_cache_on_the_host_is_as_accurate_as_the_cpus(small, plans, monkeypatch):
    """Each pose step amplifies rounding, at the kinks of interpolation. So poses are compared with the truth."""
    monkeypatch.setattr(budget, "plan_solver", lambda *a, real=budget.plan_solver: replace(real(*a), cache="host"))
    with PretendGpu().installed() as gpu:
        job = run(small[0], "gpu", **USUAL, box=16, gpu=0)
    ours, theirs, truth = stored_fit(job), stored_fit(small[1]), Truth.load(small[0])
    for field in ("mean", "components", "latents", "contrast"):
        assert difference(getattr(ours, field), getattr(theirs, field)) < AMPLIFIED, field
    errors, expected = (truth.pose_errors(each.euler_degrees, each.origin_angstrom) for each in (ours, theirs))
    assert errors == pytest.approx(expected, rel=AMPLIFIED)
    assert_within_plans(gpu, [replace(plans[0], cache="host"), plans[-1]])
    assert gpu.uploaded["Reading the images"] >= 800 * 20 * 20 * 4  # the images themselves, to be transformed there


def test_the_plan_covers_the_volumes_of_a_large_box(tmp_path, plans, monkeypatch):
    monkeypatch.setattr(main, "_write_results", lambda *arguments: [])
    project = simulate(tmp_path, particles=100, box=32, snr=3)
    with PretendGpu().installed() as gpu:
        run(project, in_parts="particles.star", rank=2, states=4, refine_poses=False, shortcuts=False, gpu=0)
    assert_within_plans(gpu, plans)


def test_maps_are_made_with_less_when_another_program_takes_memory(small, monkeypatch, capsys):
    monkeypatch.setattr(budget, "_GPU_RESERVE_BYTES", 0)
    monkeypatch.setattr(images, "DEVICE_CHUNK_PIXELS", 1 << 13)
    monkeypatch.setattr("relion_solvar.pipeline.mapping._LEAST_MEMORY_BYTES", 0)
    options = {"in_parts": "cpu/run_data.star", "states": 3, "gpu": 0}
    with PretendGpu().installed() as gpu:
        free = run(small[0], "free", "reconstruct", **options)
    with PretendGpu(size=8 * gpu.peaks[MAPS]).installed() as crowded:
        crowded.taken_by_others = 7.05 * gpu.peaks[MAPS]
        job = run(small[0], "crowded", "reconstruct", **options)
    assert "The GPU ran out of memory. Trying again" in capsys.readouterr().out
    assert difference(*(mrcfile.read(each / names.state_map(1)) for each in (job, free))) < 0.1


def test_half_maps_are_compared_on_the_cpu_when_the_gpu_has_no_room(small, monkeypatch):
    def filtered_sum(first, *others, real=comparison.filtered_sum):
        gpu.need(first.is_cuda * 2 * gpu.size)
        return real(first, *others)

    monkeypatch.setattr(comparison, "filtered_sum", filtered_sum)
    with PretendGpu().installed() as gpu:
        job = run(small[0], "compared", "reconstruct", in_parts="cpu/run_data.star", states=3, gpu=0)
    assert difference(*(mrcfile.read(each / names.state_map(1)) for each in (job, small[1]))) < 1e-3


def test_the_cache_leaves_the_gpu_when_smaller_batches_do_not_help():
    data = torch.randn((64, 3, 100), generator=torch.Generator().manual_seed(0)).half()
    with PretendGpu(size=10 * data.nbytes).installed() as gpu:
        cache = MemoryCache(np.arange(64), 100, CUDA)
        cache.put(np.arange(64), data)
        feeder = Feeder(cache, CUDA, read_ahead=False, host_has_room=True)
        feeder._most_bytes = 1 << 30
        feeder.retrying(lambda: gpu.need(9.5 * data.nbytes))
        held, rows = next(feeder.stream([np.array([5, 3])], 100))
        assert held.is_cuda and torch.equal(held[rows].cpu(), data[[5, 3]])


def test_two_processes_with_shuffled_sums_decide_alike_and_end_with_one_model(small, tmp_path):
    project = copy_input(small[0], tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        words = [str(listener.getsockname()[1]), str(listener.fileno())]
        setting = {"cwd": project, "pass_fds": [listener.fileno()], "env": os.environ | {"GLOO_SOCKET_IFNAME": "lo"}}
        processes = [subprocess.Popen([sys.executable, gpu_process.__file__, n, *words], **setting) for n in "01"]
        try:
            assert [process.wait(PATIENCE_SECONDS) for process in processes] == [0, 0]
        finally:
            for process in processes:
                process.kill()
    first, second = (torch.load(project / f"process{process}.pt") for process in (0, 1))
    assert first["memory"] == second["memory"] < 11e9
    assert first["steps"] == second["steps"]
    assert all(map(torch.equal, first["volumes"], second["volumes"]))
    assert abs(np.corrcoef(*(stored_fit(job).latents[:, 0] for job in (project / "job", small[1])))[0, 1]) > 0.97
    assert (project / "job" / names.state_half(3, 2)).is_file()


def test_the_pretend_gpu_refuses_what_cuda_refuses():
    with PretendGpu(size=1000).installed():
        there = torch.ones(4, device=CUDA)
        for fault, wrong in (
            ("same device", lambda: there + torch.ones(4)),
            ("numpy", lambda: (2 * there).numpy()),
            ("Hermitian", lambda: torch.fft.irfft(there * 1j)),
            ("out of memory", lambda: there.repeat(100)),
        ):
            with pytest.raises((RuntimeError, TypeError), match=fault):
                wrong()

"""However the work is divided, among processes, caches, sweeps or batches, the result is the same."""

import os
import signal
import subprocess
from dataclasses import astuple, replace
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import torch
from whole_jobs import (
    PATIENCE_SECONDS,
    USUAL,
    assert_close,
    call,
    command_line,
    difference,
    files,
    fit,
    markers,
    run,
    stored_fit,
)

from relion_solvar.data import budget
from relion_solvar.data.cache import DiskCache, MemoryCache
from relion_solvar.data.images import BATCH_VIEWS
from relion_solvar.data.streaming import Feeder
from relion_solvar.errors import SolvarError

ROUNDING = 1e-4  # of float32 sums in another order
# Pose refinement amplifies rounding from pass to pass, in a few particles, until latents differ by about 0.5%.
AMPLIFIED = 2e-2
FIXED_POSES = {**USUAL, "in_parts": "particles.star", "refine_poses": False}


@pytest.fixture(scope="module")
def unrefined(hinge):
    return run(hinge, "unrefined", **FIXED_POSES)


def test_two_processes_give_the_result_of_one(project, unrefined):
    result = call(project, *command_line("job", processes=2, **FIXED_POSES))
    assert result.stderr == "" and result.stdout.count("== Fitting the model") == 1
    assert_close(project / "job", unrefined, ROUNDING)


def test_killing_one_of_two_processes_fails_the_job_and_one_continues_it(project, finished, capsys):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command_line("job", processes=2, verbose=True, **USUAL), cwd=project, **pipes) as job:
        next(line for line in job.stdout if "pass 3:" in line)
        workers = Path(f"/proc/{job.pid}/task/{job.pid}/children").read_text().split()
        os.kill(int(workers[1]), signal.SIGKILL)
        error = job.communicate(timeout=PATIENCE_SECONDS)[1]
    assert (job.returncode, markers(project / "job")) == (1, ["FAILURE"])
    assert "Process 1 was killed" in error
    assert_close(run(project, **USUAL), finished, AMPLIFIED)
    passes = ([astuple(each) for each in stored_fit(job).history[:5]] for job in (project / "job", finished))
    np.testing.assert_allclose(*passes, rtol=ROUNDING)
    assert "The fit continues from where" in capsys.readouterr().out


@pytest.fixture
def on_disk(monkeypatch):
    """The solver is planned with no memory to spare for the images."""

    def plan(memory, *problem, real=budget.plan_solver):
        return real(replace(memory, host=real(memory, *problem).working_bytes), *problem)

    monkeypatch.setattr(budget, "plan_solver", plan)


def test_disk_cache_gives_the_memory_caches_result_and_leaves_no_file(project, finished, on_disk, capsys):
    (project / "scratch").mkdir()
    job = run(project, scratch_dir="scratch", **USUAL)
    assert "a particle cache of" in capsys.readouterr().out
    assert_close(job, finished, 1e-6)
    assert not files(project / "scratch")


def test_scratch_directory_that_cannot_hold_a_file(project, on_disk):
    with pytest.raises(SolvarError, match="mask.mrc: the particle cache cannot be made there.*--scratch_dir"):
        fit(project, scratch_dir="mask.mrc", **USUAL)


@pytest.mark.parametrize("pixels", [5, 20, 160])
def test_each_tier_of_the_disk_cache_returns_what_was_put(tmp_path, pixels):
    rng = np.random.default_rng(0)
    rows, data = rng.permutation(50)[:30], torch.from_numpy(rng.standard_normal((50, 3, 160))).half()
    cache = DiskCache(rows, 160, tmp_path)
    cache.put(np.sort(rows), data[np.sort(rows)])
    batches = [rows[:12], rng.choice(rows, 40), rows[:0]]
    for batch, (held, index) in zip(batches, cache.stream(batches, pixels), strict=True):
        assert torch.equal(held[index, :, :pixels], data[batch, :, :pixels])
    cache.close()


def test_maps_made_in_several_sweeps_equal_those_made_in_one(project, earlier, monkeypatch):
    def plan(*problem, real=budget.plan_maps):
        found = real(*problem)
        return replace(found, states=replace(found.states, maps_per_sweep=3), state_sweeps=2)

    monkeypatch.setattr(budget, "plan_maps", plan)
    again = run(project, "again", "reconstruct", in_parts="job/run_data.star", states=3)
    maps = [name for name in files(earlier) if name.startswith("states") and name.endswith(".mrc")]
    assert len(maps) == 9
    for name in maps:
        assert difference(mrcfile.read(again / name), mrcfile.read(earlier / name)) < 1e-4, name


def test_running_out_of_memory_halves_the_batch(project, unrefined, monkeypatch):
    sizes = []

    def stream(cache, batches, pixels, real=MemoryCache.stream):
        sizes.append(max(map(len, batches)))
        if sizes[-1] > 200:
            raise torch.OutOfMemoryError
        return real(cache, batches, pixels)

    monkeypatch.setattr(MemoryCache, "stream", stream)
    found, _ = fit(project, **FIXED_POSES)
    assert sorted(set(sizes), reverse=True)[:3] == [400, 256, 128]
    assert difference(found.latents, stored_fit(unrefined).latents) < ROUNDING


@pytest.mark.parametrize(("alone", "last_size"), [(True, 16), (False, BATCH_VIEWS)])
def test_running_out_of_memory_for_good_is_explained(alone, last_size):
    device = torch.device("cpu")
    feeder = Feeder(MemoryCache(np.arange(4), 10, device), device, read_ahead=False)

    def work():
        raise torch.OutOfMemoryError

    with pytest.raises(SolvarError, match="ran out of memory. .*Continue once it is free"):
        feeder.retrying(work, alone)
    assert feeder.batch_size(10) == last_size


@pytest.mark.gpu
@pytest.mark.parametrize("cache", ["device", "host", "disk"])
def test_gpu_gives_the_cpus_result(project, finished, monkeypatch, capsys, cache):
    monkeypatch.setattr(budget, "plan_solver", lambda *a, real=budget.plan_solver: replace(real(*a), cache=cache))
    job = run(project, **USUAL, gpu=0)
    log = capsys.readouterr().out
    assert "on cuda" in log and "Triton" not in log
    assert_close(job, finished, AMPLIFIED)

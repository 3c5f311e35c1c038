"""The real job when its surroundings let it down, and the dry run that looks at them first."""

import os
import resource
import shutil
from contextlib import contextmanager
from dataclasses import replace

import pytest
import starfile
import torch
from whole_jobs import USUAL, assert_same_bytes, call, command_line, files, markers, run

from relion_solvar.errors import SolvarError
from relion_solvar.pipeline import checkpoint, fitting, mapping, model
from relion_solvar.results import names
from relion_solvar.runner.context import Job


@contextmanager
def largest_file(size_bytes):
    """Writing past it fails, as on a disk that fills up."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def fails(project, message, **options):
    with pytest.raises(SolvarError, match=message) as caught:
        run(project, **USUAL | options)
    assert "Traceback" not in str(caught.value) and markers(project / "job") == ["FAILURE"]
    assert not [name for name in files(project / "job") if name.endswith(".partial")]


@pytest.mark.parametrize("stage", ["Reading the images", "Making half-maps"])
def test_stack_that_vanishes(project, monkeypatch, stage):
    def vanishing(job, name, real=Job.stage):
        if name == stage:
            (project / "particles.mrcs").unlink()
        return real(job, name)

    monkeypatch.setattr(Job, "stage", vanishing)
    fails(project, "particles.mrcs: this stack can no longer be read.*Restore it", box=16, rank=0)


def test_full_disk_then_continue(project, finished, monkeypatch, capsys):
    """The checkpoints fit until they come to hold components."""
    monkeypatch.setattr(checkpoint, "_WORK_PER_SAVE", 0)
    with largest_file(300_000):
        fails(project, "No room to write.*Free some space")
    assert_same_bytes(run(project, **USUAL), finished)
    assert "The fit continues from where" in capsys.readouterr().out


def test_home_that_cannot_be_written(project, finished, tmp_path):
    """Its path runs through a file, which stops root too. The compiled kernels lie where the job falls back to."""
    fallback = tmp_path / f"tmp/relion_solvar-{os.getuid()}"
    shutil.copytree(os.environ["NUMBA_CACHE_DIR"], fallback / "numba")
    unset = dict.fromkeys(["XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "MPLCONFIGDIR", "TRITON_CACHE_DIR"], "")
    places = {"HOME": str(project / "mask.mrc/home"), "TMPDIR": str(fallback.parent)}
    result = call(project, *command_line("job", **USUAL), **unset, **places)
    assert result.stderr == "" and "Matplotlib" not in result.stdout.replace("Matplotlib is building the font", "")
    assert list((fallback / "matplotlib").iterdir())
    assert_same_bytes(project / "job", finished)


def test_not_finite_in_the_solver_stores_nothing_of_it(project, finished, monkeypatch):
    def poisoned(problem, state, real=fitting.advance):
        state = real(problem, state)
        if state.stage == "search":
            state.model.halves[1].volumes[1, 2, 3, 4] = torch.nan
        return state

    with monkeypatch.context() as patch:
        patch.setattr(fitting, "advance", poisoned)
        fails(project, "NaN or infinite in the fit's stage 'seed'")
    assert files(project / "job") == {".solvar.lock", "RELION_JOB_EXIT_FAILURE", names.CHECKPOINT}
    assert_same_bytes(run(project, **USUAL), finished)


@pytest.mark.parametrize("field", ["contrast", "origin_angstrom", "eigenvalues"])
def test_not_finite_in_the_joined_model(project, monkeypatch, field):
    def poisoned(*arguments, real=model.assemble):
        fit, halves = real(*arguments)
        return replace(fit, **{field: getattr(fit, field) + torch.inf}), halves

    monkeypatch.setattr(model, "assemble", poisoned)
    fails(project, "NaN or infinite in the joined model", box=8)
    assert not (project / "job" / names.FIT).exists()


def test_not_finite_in_a_map(project, earlier, monkeypatch):
    def poisoned(*arguments, real=mapping.consensus_map):
        return (yield from real(*arguments)) / 0

    monkeypatch.setattr(mapping, "consensus_map", poisoned)
    fails(project, "run_half1_class001_unfil.mrc: not written, because the map holds NaN")


def test_dry_run_prints_the_plan_and_reads_no_image(project, capsys):
    job = run(project, dry_run=True, **USUAL)
    log = capsys.readouterr().out
    for text in ("800 particles in 1 stack and 1 optics group", "have 1 component,", "box of 20", "Memory: ", "Disk: "):
        assert text in log
    assert "Reading the images" not in log and files(job) == {".solvar.lock", "RELION_JOB_EXIT_ABORTED"}


def test_dry_run_leaves_a_finished_job_as_it_is(project, earlier, finished):
    assert_same_bytes(run(project, dry_run=True, **USUAL | {"rank": 3}), finished)


def test_not_enough_memory(project):
    fails(project, r"needs 0\.\d GiB more memory.*--max_memory.*lower --box or --rank", max_memory=0.76, rank=100)
    fails(project, r"too little memory even for the program.*at least 0.6 GiB more.*--max_memory\.$", max_memory=0.25)


def test_not_enough_disk(project, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path, real=shutil.disk_usage: real(path)._replace(free=1000))
    fails(project, r"job: the job needs .* GiB there.*Make room")


def test_scratch_directory_that_is_absent(project):
    fails(project, "nowhere: No such file or directory. Create it", scratch_dir="nowhere")


def test_reconstruct_refuses_a_run_data_that_was_sorted(project, earlier):
    tables = starfile.read(earlier / "run_data.star")
    starfile.write({**tables, "particles": tables["particles"].sort_values("rlnDefocusU")}, earlier / "run_data.star")
    with pytest.raises(SolvarError, match="run_data.star: its rows.*Continue the main job"):
        run(project, "maps", "reconstruct", in_parts="job/run_data.star")


def test_reconstruct_refuses_a_selection_from_one_half(project, earlier):
    largest = starfile.read(earlier / "latents.star")["solvarLatent1"].nlargest(2).mean()
    run(project, "one", "select", in_parts="job/run_data.star", range=f"1:{largest}:")
    with pytest.raises(SolvarError, match="need usable particles in both half-sets"):
        run(project, "maps", "reconstruct", in_parts="one/particles.star", at="0")

"""Several processes on loopback: started by us, by torchrun, or with the variables that srun sets."""

import json
import os
import signal
from contextlib import closing

import pytest
from job_driver import Project, finish, wait_until

from relion_solvar.options.main_job import Options
from relion_solvar.runner.placement import Place, launcher_place, local_places, make_job


@pytest.fixture
def project(tmp_path):
    with closing(Project(tmp_path)) as project:
        yield project


def start_tasks(project, *flags):
    step = {"SLURM_JOB_ID": "7", "SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_TASKS_PER_NODE": "2"}
    return [project.start(*flags, env=step | {"SLURM_PROCID": task, "SLURM_LOCALID": task}) for task in "01"]


def test_two_processes_add_up_and_one_speaks(project):
    result = project.run("--act", "add_up", "--processes", "2", "--j", "1")
    assert (result.returncode, result.stderr, project.markers) == (0, "", ["SUCCESS"])
    assert result.stdout.count("total 4950 on cpu with 1 threads") == result.stdout.count("== Acting") == 1


def test_torchrun_tasks_add_up(project):
    torchrun = "-m torch.distributed.run --nproc-per-node 2 --rdzv-backend c10d --rdzv-endpoint 127.0.0.1:0"
    launcher = [*torchrun.split(), "--local-addr", "127.0.0.1"]
    result = project.run("--act", "add_up", "--gpu", "no", "--j", "1", launcher=launcher)
    assert (result.returncode, project.markers) == (0, ["SUCCESS"]), result.stderr
    assert result.stdout.count("total 4950 on cpu") == 1


def test_death_during_a_sum_is_named_as_the_cause(project):
    job = project.start("--act", "add_up_for_ever", "--processes", "2", "--j", "1")
    os.kill(project.worker(1), signal.SIGKILL)
    result = finish(job)
    assert (result.returncode, project.markers) == (1, ["FAILURE"])
    assert "Process 1 was killed" in result.stderr


@pytest.mark.parametrize("victim", [0, 2, "supervisor"])
def test_any_death_fails_the_job_and_leaves_no_orphan(project, victim):
    job = project.start("--act", "stay_in_native_call", "--processes", "3")
    workers = [project.worker(process) for process in range(3)]
    os.kill(job.pid if victim == "supervisor" else workers[victim], signal.SIGKILL)
    assert "was killed" in finish(job).stderr
    assert project.markers == ["FAILURE"]


def test_error_of_a_silent_process_reaches_the_user(project):
    result = project.run("--act", "refuse_in_last", "--processes", "2")
    assert result.stderr == "ERROR: Process 1: particles.star has no angles. Run Refine3D first.\n"
    assert project.markers == ["FAILURE"]


def test_writer_may_go_on_after_the_others(project):
    job = project.start("--act", "write_late", "--processes", "2")
    project.worker()
    wait_until((project.job / "cleaned1").exists)
    assert project.markers == []
    (project.job / "release").touch()
    assert (finish(job).returncode, project.markers) == (0, ["SUCCESS"])


def test_slurm_tasks_form_one_job(project):
    first, second = map(finish, start_tasks(project, "--max_memory", "4"))
    assert (first.returncode, second.returncode, project.markers) == (0, 0, ["SUCCESS"])
    assert "==" not in second.stdout
    seen = json.loads((project.job / "seen1.json").read_text())
    assert (seen["processes"], seen["memory_bytes"]) == (2, 2 * 2**30)


@pytest.mark.parametrize("victim", [0, 1])
def test_killed_slurm_task_ends_the_other(project, victim):
    tasks = start_tasks(project, "--act", "stay_in_native_call")
    project.worker(0), project.worker(1)
    tasks[victim].kill()
    results = [finish(task) for task in tasks]
    assert (results[1 - victim].returncode, project.markers) == (1, ["FAILURE"])


def test_abort_reaches_every_slurm_task(project):
    tasks = start_tasks(project, "--act", "stay_in_native_call")
    project.worker(0), project.worker(1)
    (project.job / "RELION_JOB_ABORT_NOW").touch()
    assert [finish(task).returncode for task in tasks] == [2, 2]
    assert project.markers == ["ABORTED"]


def test_only_srun_makes_slurm_tasks():
    batch_script = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "11", "SLURM_PROCID": "0"}
    step = batch_script | {"SLURM_STEP_ID": "1", "SLURM_STEP_NUM_TASKS": "11", "SLURM_STEP_TASKS_PER_NODE": "4(x2),3"}
    assert launcher_place(batch_script) is None
    assert launcher_place(step | {"SLURM_PTY_PORT": "40000"}) is None
    assert launcher_place(step | {"SLURM_PROCID": "6", "SLURM_LOCALID": "2"}) == Place(6, 11, 2, 4, "7 1")


@pytest.mark.parametrize(
    ("given", "task", "gpus"),
    [
        ({}, None, ["auto"]),
        ({"gpu": "no"}, None, [None]),
        ({"gpu": "3:1"}, None, [3, 1]),
        ({"processes": 2}, None, [None, None]),
        ({"gpu": "2:3"}, Place(3, 4, 1, 2, "launch"), [3]),
        ({}, Place(3, 4, 1, 2, "launch"), ["auto"]),
    ],
)
def test_each_process_gets_its_device(given, task, gpus):
    options = Options(o="job", in_parts="particles.star", **given)
    assert [make_job(options, place).gpu for place in local_places(options, task)] == gpus

"""Every way out of a job leaves the right marker, and only that."""

import json
import os
import signal
from contextlib import closing

import pytest
from job_driver import Project, finish


@pytest.fixture
def project(tmp_path):
    with closing(Project(tmp_path)) as project:
        yield project


def test_clean_run_leaves_success_nodes_options_and_an_empty_stderr(project):
    (project.job / "states").mkdir(parents=True)
    for stale in ("RELION_JOB_EXIT_FAILURE", "RELION_JOB_EXIT_ABORTED", "states/.old.mrc.partial"):
        (project.job / stale).touch()
    result = project.run("--j", "3", "--max_memory", "1.5", "--in_mics", "mics.star")
    assert (result.returncode, result.stderr, project.markers) == (0, "", ["SUCCESS"])
    for text in ("== Acting", "a library's warning", "a native library's chatter", "WARNING: --in_mics is ignored"):
        assert text in result.stdout
    assert "External/job001/run_data.star 3" in (project.job / "RELION_OUTPUT_NODES.star").read_text()
    assert (project.job / "cleaned0").exists()
    assert not list(project.job.rglob("*.partial"))
    assert [path.name for path in project.root.iterdir()] == ["External"]
    seen = json.loads((project.job / "seen0.json").read_text())
    assert (seen["threads"], seen["OMP_NUM_THREADS"], seen["NUMBA_NUM_THREADS"]) == (3, "3", "3")
    assert (seen["memory_bytes"], seen["gpu"], seen["numpy"]) == (3 * 2**29, "auto", False)


def test_config_repeats_a_run(project):
    project.run("--seed", "7", "--objective", "ls")
    first = (project.job / "options.yaml").read_text()
    (project.job / "options.yaml").rename(project.root / "saved.yaml")
    (project.job / "run_data.star").unlink()
    assert project.run("--config", "saved.yaml").returncode == 0
    assert (project.job / "options.yaml").read_text() == first
    assert (project.job / "run_data.star").read_text() == "seed 7"
    assert "j: auto" not in first


def test_names_outside_ascii_work_in_a_bare_locale(project):
    (project.root / "my.yaml").write_text("in_mask: mäsk.mrc", encoding="utf-8")
    result = project.run("--config", "my.yaml", env={"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"})
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--rnak", "4"], "Did you mean --rank?"),
        (["--config", "absent.yaml"], "absent.yaml"),
        (["--act", "refuse"], "ERROR: particles.star has no angles"),
        (["--act", "fail_import"], "a_library_that_is_absent"),
        (["--act", "fill_disk"], "Free some space"),
        (["--act", "exhaust_memory"], "--max_memory"),
        (["--act", "exhaust_files"], "ulimit -n"),
        (["--act", "forget_output"], "run_data.star is missing"),
        (["--act", "crash"], "Segmentation fault"),
    ],
)
def test_foreseen_failure_gives_one_line_and_replaces_an_old_success(project, flags, message):
    project.job.mkdir(parents=True)
    (project.job / "RELION_JOB_EXIT_SUCCESS").touch()
    result = project.run(*flags)
    assert (result.returncode, project.markers) == (1, ["FAILURE"])
    assert message in result.stderr
    assert len(result.stderr.splitlines()) == 1


@pytest.mark.parametrize("act", ["have_bug", "exit_early"])
def test_unforeseen_failure_gives_its_traceback(project, act):
    result = project.run("--act", act)
    assert (result.returncode, project.markers) == (1, ["FAILURE"])
    assert f"in {act}" in result.stderr
    assert (project.job / "cleaned0").exists()


@pytest.mark.parametrize("act", ["stay_in_native_call", "hold_gil"])
def test_abort_interrupts_native_code(project, act):
    job = project.start("--act", act)
    project.worker()
    (project.job / "RELION_JOB_ABORT_NOW").touch()
    result = finish(job)
    assert (result.returncode, result.stderr, project.markers) == (2, "", ["ABORTED"])
    assert not list(project.job.glob("*.partial"))
    assert act == "hold_gil" or (project.job / "cleaned0").exists()


def test_abort_while_queued_is_honoured(project):
    project.job.mkdir(parents=True)
    (project.job / "RELION_JOB_ABORT_NOW").touch()
    assert (project.run().returncode, project.markers) == (2, ["ABORTED"])
    assert not (project.job / "run_data.star").exists()


@pytest.mark.parametrize("target", ["supervisor", "worker"])
@pytest.mark.parametrize(
    ("number", "marker", "message"),
    [
        (signal.SIGTERM, "FAILURE", "SIGTERM"),
        (signal.SIGINT, "ABORTED", "Interrupted"),
        (signal.SIGKILL, "FAILURE", "was killed"),
    ],
)
def test_signal_leaves_a_marker_and_no_process(project, target, number, marker, message):
    job = project.start("--act", "stay_in_native_call")
    worker = project.worker()
    os.kill(worker if target == "worker" else job.pid, number)
    result = finish(job)
    assert project.markers == [marker]
    assert message in (result.stderr if marker == "FAILURE" else result.stdout)
    assert "Traceback" not in result.stderr + result.stdout
    assert (project.job / "cleaned0").exists() != (target == "worker" and number == signal.SIGKILL)


def test_second_job_is_refused_and_disturbs_nothing(project):
    first = project.start("--act", "wait_for_release")
    project.worker()
    second = project.run()
    assert (second.returncode, project.markers) == (1, [])
    assert "Another job is running" in second.stderr
    assert (project.job / ".map0.mrc.partial").exists()
    (project.job / "release").touch()
    assert (finish(first).returncode, project.markers) == (0, ["SUCCESS"])


def test_continue_straight_after_everything_was_killed(project):
    job = project.start("--act", "stay_in_native_call")
    worker = project.worker()
    job.send_signal(signal.SIGSTOP)
    os.kill(worker, signal.SIGKILL)
    job.kill()
    assert (project.run().returncode, project.markers) == (0, ["SUCCESS"])
    assert not list(project.job.glob("*.partial"))


def test_dry_run_ends_as_aborted_so_that_nothing_follows_it(project):
    result = project.run("--dry_run")
    assert (result.returncode, result.stderr, project.markers) == (0, "", ["ABORTED"])
    assert not (project.job / "options.yaml").exists()
    assert not (project.job / "RELION_OUTPUT_NODES.star").exists()


@pytest.mark.parametrize(("act", "code"), [("succeed", 0), ("refuse", 1)])
def test_dry_run_leaves_finished_results_as_they_are(project, act, code):
    project.run()
    kept = ("run_data.star", "options.yaml", "RELION_OUTPUT_NODES.star", "RELION_JOB_EXIT_SUCCESS")
    before = [(project.job / name).stat().st_mtime_ns for name in kept]
    assert project.run("--dry_run", "--seed", "5", "--act", act).returncode == code
    assert [(project.job / name).stat().st_mtime_ns for name in kept] == before
    assert project.markers == ["SUCCESS"]


def test_input_that_the_job_would_overwrite_is_refused(project):
    result = project.run("--in_mask", "./External/job001/mask.mrc")
    assert (result.returncode, project.markers) == (1, ["FAILURE"])
    assert "could overwrite its input" in result.stderr


@pytest.mark.parametrize(("hard", "marker"), [(16, "FAILURE"), (64, "SUCCESS")])
def test_a_low_limit_on_open_files_is_raised_or_refused_at_once(project, hard, marker):
    limit = f"resource.setrlimit(resource.RLIMIT_NOFILE, (16, {hard}))"
    launcher = "-c", f"import os, resource, sys; {limit}; os.execv(sys.executable, [sys.executable, *sys.argv[1:]])"
    result = project.run(launcher=launcher)
    assert project.markers == [marker] and ("Only 16 files" in result.stderr) == (marker == "FAILURE")


def test_output_that_cannot_be_a_directory_is_refused(project):
    (project.root / "External").touch()
    result = project.run()
    assert result.returncode == 1
    assert result.stderr.startswith("ERROR: Cannot write to the output directory External/job001")

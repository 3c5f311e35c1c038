"""The launcher, the templates and the pipeliner script of external_job/, under the real relion_pipeliner."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import starfile
from job_driver import PATIENCE_SECONDS, STAND_IN, markers

from relion_solvar import __version__
from relion_solvar.options.jobs import JOBS
from relion_solvar.options.parser import parse

FOLDER = Path(__file__).parents[2] / "external_job"
LAUNCHER = FOLDER / "relion_solvar.sh"


def call(*words, cwd, **env):
    env = os.environ | {name: str(value) for name, value in env.items()}
    return subprocess.run(words, cwd=cwd, env=env, capture_output=True, text=True, timeout=PATIENCE_SECONDS)


def script(path: Path, body: str) -> Path:
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/bash\n{body}\n")
    path.chmod(0o755)
    return path


@pytest.fixture
def project(tmp_path, relion):
    pipeline = "\n# version 30001\n\ndata_pipeline_general\n\n_rlnPipeLineJobCounter 1\n"
    (tmp_path / "default_pipeline.star").write_text(pipeline)
    (tmp_path / "particles.star").touch()
    return tmp_path


@pytest.fixture
def stand_in(tmp_path):
    command = shlex.join([sys.executable, str(STAND_IN)])
    return script(tmp_path / "bin/relion_solvar_stand_in", f'[[ $1 == --version ]] || exec {command} "$@"')


def run_template(project, name, options, **env):
    add = ("--addJobFromStar", FOLDER / f"{name}_job.star", "--addJobOptions", options)
    call("relion_pipeliner", *add, cwd=project).check_returncode()
    call("relion_pipeliner", "--RunJobs", "External/job001/", "--sec_wait_after", "0", cwd=project, **env)
    return project / "External/job001"


def test_launcher_ignores_another_packages_python(tmp_path):
    result = call(LAUNCHER, "--version", cwd=tmp_path, PYTHONHOME=tmp_path / "another")
    assert result.stdout == f"relion_solvar {__version__}\n"


def test_launcher_leaves_a_marker_when_the_environment_is_gone(tmp_path):
    result = call(LAUNCHER, "--o", "my job/", "--j", "1", cwd=tmp_path, RELION_SOLVAR_EXECUTABLE=tmp_path / "gone")
    assert (result.returncode, markers(tmp_path / "my job")) == (1, ["FAILURE"])
    assert "RELION_SOLVAR_EXECUTABLE" in result.stderr


@pytest.mark.parametrize("name", JOBS)
def test_template_makes_a_command_that_we_accept(project, name):
    recorder = 'printf "%s\\n" "$@" > arguments; touch External/job001/RELION_JOB_EXIT_SUCCESS'
    path = f"{script(project / 'bin/relion_solvar', recorder).parent}:{os.environ['PATH']}"
    run_template(project, name, "Input particles:  == particles.star", PATH=path)
    arguments = (project / "arguments").read_text().splitlines()
    assert name == "main" or arguments.pop(0) == name
    options, notes = parse(JOBS[name], arguments)
    assert (options.in_parts, notes) == (Path("particles.star"), [])


def test_slurm_template_runs_one_job_whose_nodes_relion_lists(project, stand_in):
    step = "SLURM_STEP_NUM_TASKS=2 SLURM_STEP_TASKS_PER_NODE=2 SLURM_PROCID=$task SLURM_LOCALID=$task"
    srun = script(project / "bin/srun", f'shift; for task in 0 1; do {step} "$@" & done; wait')
    options = (
        f"External executable: == {stand_in};Input particles:  == particles.star;Submit to queue? == Yes;"
        f"Queue submit command: == bash;Standard submission script: == {FOLDER / 'slurm.sh'}"
    )
    job = run_template(project, "main", options, PATH=f"{srun.parent}:{os.environ['PATH']}")
    assert markers(job) == ["SUCCESS"]
    assert (job / "seen1.json").exists()
    assert "XXX" not in (job / "run_submit.script").read_text()
    nodes = starfile.read(project / "default_pipeline.star")["pipeline_nodes"]
    assert ["External/job001/run_data.star", 3] in nodes.to_numpy().tolist()


def test_pipeliner_script_stops_with_the_jobs_message(project, stand_in):
    words = (FOLDER / "solvar_to_postprocess.sh", "particles.star", "--j", "2", "--act", "refuse")
    result = call(*words, cwd=project, RELION_SOLVAR_EXECUTABLE=stand_in)
    assert result.returncode == 1
    assert "has no angles" in result.stderr
    assert "--j 2" in (project / "External/job001/run.out").read_text()
    assert not (project / "PostProcess").exists()


def test_pipeliner_script_does_not_start_without_relion_postprocess(tmp_path):
    programs = script(tmp_path / "bin/relion_pipeliner", "touch started").parent
    for name in ("bash", "readlink"):
        (programs / name).symlink_to(shutil.which(name))
    result = call(FOLDER / "solvar_to_postprocess.sh", "particles.star", cwd=tmp_path, PATH=programs)
    assert result.returncode == 1 and "relion_postprocess is not on PATH" in result.stderr
    assert not (tmp_path / "started").exists()


def test_pipeliner_script_refuses_a_name_that_relion_would_split(tmp_path):
    result = call(FOLDER / "solvar_to_postprocess.sh", "my particles.star", cwd=tmp_path)
    assert result.returncode == 1
    assert "'my particles.star' cannot be used" in result.stderr
    assert not list(tmp_path.iterdir())

"""The job type under the real CCP-EM pipeliner."""

import importlib.util
import os
import subprocess
import sys

import pytest

from relion_solvar.io.star.files import write_tables
from relion_solvar.options.jobs import FOLLOW_UPS, MAIN
from relion_solvar.options.parser import parse

NAME, DOMAIN = "relion_solvar.heterogeneity", "relion_solvar.domain"
FLEX, COMPARE = "relion_solvar.flex", "relion_solvar.compare"
ABSENT = importlib.util.find_spec("pipeliner") is None

pytestmark = pytest.mark.skipif(ABSENT and not os.environ.get("CI"), reason="ccpem-pipeliner is not installed")


def make_job(name=NAME, **values):
    from pipeliner.job_factory import new_job_of_type

    job = new_job_of_type(name)
    job.output_dir = "Solvar/job001/"
    for field, value in {"in_parts": "particles.star", **values}.items():
        job.joboptions[field].value = value
    return job


def test_pipeliner_lists_the_job_without_loading_torch():
    code = (
        "import sys; from pipeliner.job_factory import get_job_types;"
        "print(sorted(job.PROCESS_NAME for job in get_job_types('solvar')), 'torch' in sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert result.stdout.strip() == f"['{COMPARE}', '{DOMAIN}', '{FLEX}', '{NAME}'] False"


def test_form_becomes_a_command_that_we_accept():
    job = make_job(rank="4", objective="ls", refine_contrast=False, nr_threads=3, other_args="--seed 5")
    assert job.additional_joboption_validation() == []
    (command,) = job.get_commands()
    options, _ = parse(MAIN, command.get_final_command(job.output_dir)[1:])
    assert (options.rank, options.objective, options.j, options.seed) == (4, "ls", 3, 5)
    assert (options.refine_contrast, options.refine_poses) == (False, False)


def test_domain_form_becomes_its_command():
    job = make_job(DOMAIN, in_mask="arm.mrc", state="2")
    assert job.additional_joboption_validation() == []
    (command,) = job.get_commands()
    _, name, *flags = command.get_final_command(job.output_dir)
    options, _ = parse(FOLLOW_UPS[name], flags)
    assert (name, str(options.in_mask), options.state) == ("domain", "arm.mrc", 2)
    job.create_output_nodes()
    assert "Solvar/job001/run_half1_class001_unfil.mrc" in [node.name for node in job.output_nodes]


def test_compare_form_becomes_its_command():
    job = make_job(COMPARE, micrographs="apo=Grid1 drug=Grid2")
    (command,) = job.get_commands()
    _, name, *flags = command.get_final_command(job.output_dir)
    assert parse(FOLLOW_UPS[name], flags)[0].patterns == (("apo", "Grid1"), ("drug", "Grid2"))


def test_flex_form_becomes_its_command():
    job = make_job(FLEX)
    (command,) = job.get_commands()
    _, name, *flags = command.get_final_command(job.output_dir)
    assert name == "flex" and parse(FOLLOW_UPS[name], flags)[0].state is None
    job.create_output_nodes()
    assert "Solvar/job001/mask.mrc" in [node.name for node in job.output_nodes]


@pytest.mark.parametrize("name", [NAME, DOMAIN])
def test_optimisation_sets_become_nodes_that_tomographic_jobs_take(name, tmp_path, monkeypatch):
    from pipeliner.nodes import NODE_TOMOOPTIMISATIONSET

    monkeypatch.chdir(tmp_path)
    job, sets = make_job(name), ["run_optimisation_set.star", "states/run_state001_optimisation_set.star"]
    for file in sets:
        write_tables(tmp_path / job.output_dir / file, {"": {"rlnTomoParticlesFile": "run_data.star"}})
    job.create_post_run_output_nodes()
    found = [(node.name, node.toplevel_type) for node in job.output_nodes]
    assert found == [(job.output_dir + file, NODE_TOMOOPTIMISATIONSET) for file in sets]


def test_form_points_at_a_bad_value():
    job = make_job(rank="500")
    (problem,) = job.additional_joboption_validation()
    assert problem.raised_by == [job.joboptions["rank"]]
    assert "from 0 to 128" in problem.message


def test_pipeliner_runs_the_job_and_records_its_states(tmp_path, monkeypatch):
    from pipeliner.api.manage_project import PipelinerProject

    subprocess.run(["relion_solvar", "simulate", tmp_path, "--particles", "600", "--box", "24"], check=True)
    monkeypatch.chdir(tmp_path)
    form = {"in_parts": "particles.star", "in_mask": "mask.mrc", "rank": "1", "states": "2", "refine_poses": "No"}
    project = PipelinerProject(make_new_project=True)
    job = project.run_job({"_rlnJobTypeLabel": NAME, **form}, run_in_foreground=True)
    directory = tmp_path / job.output_dir
    assert (directory / "PIPELINER_JOB_EXIT_SUCCESS").exists(), (directory / "run.err").read_text()
    pipeline = (tmp_path / "default_pipeline.star").read_text()
    for name in ("run_data.star", "components/component001.mrc", "states/run_half1_state002_unfil.mrc"):
        assert f"{job.output_dir}{name}" in pipeline

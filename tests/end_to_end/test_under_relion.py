"""The main job and its follow-ups as jobs of a real RELION project."""

import io
import re
from pathlib import Path

import mrcfile
import numpy as np
import pandas as pd
import pytest
import starfile
from whole_jobs import (
    assert_follows_the_motion,
    call,
    consensus,
    copy_input,
    correlation,
    fit,
    markers,
    particle_rows,
    stored_fit,
)

from relion_solvar.simulate.scoring import Truth, fsc, read_poses

MAIN = "External/job001/"
STATES = (1, 2, 3)
SCRIPT = Path(__file__).parents[2] / "external_job/solvar_to_postprocess.sh"


def pipeline(project):
    return starfile.read(project / "default_pipeline.star")


def run_in_pipeline(project, kind, options) -> str:
    job = f"{kind}/job{pipeline(project)['pipeline_general']['rlnPipeLineJobCounter']:03d}/"
    text = ";".join(f"{label} == {value}" for label, value in options.items())
    call(project, "relion_pipeliner", "--addJob", kind, "--addJobOptions", text)
    call(project, "relion_pipeliner", "--RunJobs", job, "--sec_wait_after", "0", check=False)
    assert markers(project / job) == ["SUCCESS"], (project / job / "run.err").read_text()
    assert [job, 2] in pipeline(project)["pipeline_processes"].iloc[:, [0, 3]].to_numpy().tolist()
    return job


def follow_up(project, command, particles, label, value) -> str:
    options = {"External executable:": f"relion_solvar {command}", "Input particles: ": particles}
    job = run_in_pipeline(project, "External", options | {"Param1 - label:": label, "Param1 - value:": value})
    assert (project / job / "run.err").read_text() == ""
    assert [particles, job] in edges(project, "input")
    return job


def edges(project, direction) -> list[list[str]]:
    return pipeline(project)[f"pipeline_{direction}_edges"].to_numpy().tolist()


def nodes_of(project, job) -> dict[str, int]:
    kinds = dict(pipeline(project)["pipeline_nodes"].to_numpy().tolist())
    return {node.removeprefix(job): kinds[node] for process, node in edges(project, "output") if process == job}


@pytest.fixture(scope="module")
def project(hinge, relion, tmp_path_factory):
    """After the pipeliner script: the main job, then PostProcess on the consensus and on each state."""
    project = copy_input(hinge, tmp_path_factory.mktemp("relion"))
    call(project, SCRIPT, "perturbed.star", "--in_mask", "mask.mrc", "--rank", "2", "--states", "3", "--gpu", "no")
    return project


def test_job_succeeds_quietly_and_lists_its_nodes(project):
    assert markers(project / MAIN) == ["SUCCESS"]
    assert (project / MAIN / "run.err").read_text() == ""
    assert "== Fitting the model" in (project / MAIN / "run.out").read_text()
    assert ["perturbed.star", MAIN] in edges(project, "input")
    assert nodes_of(project, MAIN) == {
        **dict.fromkeys(["run_data.star", "run_data_cleaned.star", "run_data_states.star"], 3),
        "run_data_subtract.star": 3,
        **dict.fromkeys(["run_class001.mrc", "variance.mrc"], 6),
        **{f"components/component00{k}.mrc": 6 for k in (1, 2)},
        **{f"states/run_state00{k}.star": 3 for k in STATES},
        **{f"states/run_state00{k}.mrc": 6 for k in STATES},
        **{f"states/run_half1_state00{k}_unfil.mrc": 10 for k in STATES},
        "run_half1_class001_unfil.mrc": 10,
        "mask.mrc": 7,
        "moving_mask.mrc": 7,
        "parts/part001_mask.mrc": 7,
        "logfile.pdf": 13,
    }


def test_every_map_is_valid_and_on_the_inputs_grid(project):
    maps = list((project / MAIN).rglob("*.mrc"))
    assert len(maps) == 3 * (1 + len(STATES)) + 2 + 4
    for path in maps:
        assert mrcfile.validate(path, io.StringIO()), path
        with mrcfile.open(path) as volume:
            assert (volume.data.shape, float(volume.voxel_size.x)) == ((20, 20, 20), pytest.approx(12.8))
    components = np.stack([mrcfile.read(project / MAIN / f"components/component00{k}.mrc") for k in (1, 2)])
    np.testing.assert_allclose(mrcfile.read(project / MAIN / "variance.mrc"), (components**2).sum(0), rtol=1e-5)
    eigenvalues = starfile.read(project / MAIN / "run_model.star")["components"]["solvarEigenvalue"]
    np.testing.assert_allclose(eigenvalues, (components**2).sum((1, 2, 3)), rtol=1e-3)
    assert eigenvalues[0] > eigenvalues[1]


def test_tables_follow_the_inputs_rows(project):
    job, given = project / MAIN, particle_rows(project / "perturbed.star")
    rows, latents = particle_rows(job / "run_data.star"), starfile.read(job / "latents.star")
    kept = [label for label in given if not re.match("rln(Angle|Origin)", label)]
    assert list(rows) == list(given) and rows[kept].equals(given[kept])
    assert latents["rlnImageName"].equals(given["rlnImageName"])
    pd.testing.assert_frame_equal(pd.read_csv(job / "latents.csv"), latents, check_dtype=False)
    sizes = starfile.read(job / "run_model.star")["states"]["solvarParticles"]
    for k in STATES:
        members = rows[latents["solvarState"] == k].reset_index(drop=True)
        assert particle_rows(job / f"states/run_state00{k}.star").equals(members) and len(members) == sizes[k - 1]
    assert (job / "logfile.pdf").read_bytes().startswith(b"%PDF") and "</html>" in (job / "report.html").read_text()


def test_every_column_is_documented(project):
    text = (Path(__file__).parents[2] / "docs/outputs.md").read_text()
    tables = [
        starfile.read(project / MAIN / "latents.star"),
        *starfile.read(project / MAIN / "run_model.star").values(),
    ]
    assert {label for table in tables for label in table if f"`{label.rstrip('0123456789')}" not in text} == set()


def test_results_are_true(project):
    truth, job = Truth.load(project), project / MAIN
    latents = starfile.read(job / "latents.star")
    assert_follows_the_motion(latents["solvarLatent1"].to_numpy(), project, loss=0.05)  # the poses were not given
    before, after = (
        truth.pose_errors(*read_poses(star)) for star in (project / "perturbed.star", job / "run_data.star")
    )
    assert all(after[kind] < 0.6 * before[kind] for kind in before), (before, after)
    maps, state = [mrcfile.read(job / f"states/run_state00{k}.mrc") for k in STATES], latents["solvarState"] - 1
    assert truth.state_auc(maps, state) > truth.state_auc([mrcfile.read(job / "run_class001.mrc")], 0 * state)


def test_postprocess_takes_the_consensus_and_each_state(project):
    halves = ["run_half1_class001_unfil.mrc", *(f"states/run_half1_state00{k}_unfil.mrc" for k in STATES)]
    for number, half in enumerate(halves, 2):
        job = f"PostProcess/job00{number}/"
        assert [MAIN + half, job] in edges(project, "input") and [MAIN + "mask.mrc", job] in edges(project, "input")
        assert starfile.read(project / job / "postprocess.star")["general"]["rlnFinalResolution"] < 3 * 12.8


def test_relion_reconstructs_our_consensus_from_our_poses(project):
    call(project, "relion_reconstruct", "--i", MAIN + "run_data.star", "--o", "theirs.mrc", "--ctf")
    ours, theirs = consensus(project / MAIN), mrcfile.read(project / "theirs.mrc")
    assert fsc(ours, theirs)[1:9].min() > 0.97
    assert np.polyfit(theirs.ravel(), ours.ravel(), 1)[0] == pytest.approx(1, abs=0.1)


def test_relion_refines_our_particles_and_we_take_them_back(project):
    (project / "Refine").mkdir()
    flags = (
        f"--i {MAIN}run_data.star --ref {MAIN}run_class001.mrc --o Refine/run --ctf --ctf_corrected_ref --iter 1 --K 1 "
        "--particle_diameter 220 --healpix_order 3 --oversampling 0 --sigma_ang 3 --offset_range 1 --offset_step 1 "
        "--dont_check_norm --j 1"
    )
    call(project, "relion_refine", *flags.split())
    assert len(particle_rows(project / "Refine/run_it001_data.star")) == 800
    star = project / "Refine/run_it001_data.star"
    truth, ours = Truth.load(project, star), fit(project, "again", in_parts=star, rank=2)[0]
    before = truth.pose_errors(*read_poses(star))
    after = truth.pose_errors(ours.euler_degrees, ours.origin_angstrom)
    assert all(after[kind] < 0.75 * before[kind] for kind in before), (before, after)


def test_select_then_reconstruct_then_postprocess(project):
    selected = follow_up(project, "select", MAIN + "run_data.star", "state", "1 3")
    assert nodes_of(project, selected) == {"particles.star": 3}
    latents = starfile.read(project / MAIN / "latents.star")
    ends = [set(latents["rlnImageName"][latents["solvarState"] == k]) for k in (1, 3)]
    assert set(particle_rows(project / selected / "particles.star")["rlnImageName"]) == ends[0] | ends[1]

    job = follow_up(project, "reconstruct", selected + "particles.star", "states", 2)
    found = [set(particle_rows(project / job / f"states/run_state00{k}.star")["rlnImageName"]) for k in (1, 2)]
    assert found[0] | found[1] == ends[0] | ends[1]
    assert min(len(found[0] ^ end) for end in ends) < 20

    half = job + "states/run_half1_state002_unfil.mrc"
    options = {"One of the 2 unfiltered half-maps:": half, "Solvent mask:": MAIN + "mask.mrc"}
    sharpened = run_in_pipeline(project, "PostProcess", options)
    assert [job, half] in edges(project, "output") and [half, sharpened] in edges(project, "input")


def test_reconstruct_at_points_shows_the_component(project):
    job = follow_up(project, "reconstruct", MAIN + "run_data.star", "at", "-1,0 1")
    kinds = {"run_state00{}.star": 3, "run_state00{}.mrc": 6, "run_half1_state00{}_unfil.mrc": 10}
    expected = {f"states/{name.format(k)}": kinds[name] for name in kinds for k in (1, 2)}
    assert nodes_of(project, job) == {**expected, "moving_mask.mrc": 7}
    low, high = (mrcfile.read(project / job / f"states/run_state00{k}.mrc") for k in (1, 2))
    assert correlation(high - low, stored_fit(project / MAIN).components[0]) > 0.8

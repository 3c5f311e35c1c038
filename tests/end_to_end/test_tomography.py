"""Whole jobs on particles that are stacks of tilts."""

import shutil

import mrcfile
import numpy as np
import pytest
import starfile
from whole_jobs import correlation, files, fit, particle_rows, run, stored_fit

from relion_solvar.errors import SolvarError
from relion_solvar.io.tomography.reading import read_tilted_particles
from relion_solvar.results import names
from relion_solvar.simulate import Group, simulate
from relion_solvar.simulate.scoring import Truth, read_poses

SMALL = {"particles": 300, "box": 20, "tilts": 7, "snr": 0.3}
SET = "run_optimisation_set.star"


@pytest.fixture(scope="module")
def tilted(tmp_path_factory):
    """One particle is seen in no tilt."""
    project = simulate(tmp_path_factory.mktemp("tilted"), **SMALL)
    tables = starfile.read(project / "perturbed.star")
    tables["particles"].loc[13, "rlnTomoVisibleFrames"] = "[0,0,0,0,0,0,0]"
    starfile.write(tables, project / "perturbed.star")
    return project, run(project, in_parts="perturbed.star", in_mask="mask.mrc", rank=1, states=2, max_tilts=6)


def test_the_motion_is_found_and_all_six_pose_numbers_improve(tilted):
    project, job = tilted
    truth = Truth.load(project)
    before, after = (truth.pose_errors(*read_poses(star)) for star in (project / "perturbed.star", job / names.DATA))
    assert all(after[name] < 0.5 * before[name] for name in before)
    assert abs(correlation(stored_fit(job).latents[:, 0], truth.state)) > 0.9
    assert np.flatnonzero(~stored_fit(job).used).tolist() == [13] and stored_fit(job).outlier[13]


def test_each_particle_file_has_an_optimisation_set_that_is_a_node(tilted):
    project, job = tilted
    nodes = starfile.read(job / "RELION_OUTPUT_NODES.star").set_index("rlnPipeLineNodeName")["rlnPipeLineNodeTypeLabel"]
    for name, particles in ((SET, names.DATA), ("states/run_state002_optimisation_set.star", names.state_particles(2))):
        named = starfile.read(job / name)
        assert (
            named["rlnTomoParticlesFile"] == f"job/{particles}" and (project / named["rlnTomoTomogramsFile"]).exists()
        )
        assert nodes[f"job/{name}"] == "TomoOptimisationSet.star.relion"


def test_follow_up_jobs(tilted):
    project, job = tilted
    selected = run(project, "selected", "select", in_parts=f"job/{SET}", state=2, outliers="drop")
    assert particle_rows(selected / names.SELECTED).equals(particle_rows(job / names.state_particles(2)))
    assert (selected / "particles_optimisation_set.star").exists()
    again = run(project, "again", "reconstruct", in_parts=f"job/{SET}", states=2)
    assert correlation(*(mrcfile.read(each / names.state_half(1, 1)) for each in (job, again))) > 0.9999
    assert (run(project, "path", "trajectory", in_parts=f"job/{SET}", frames=2) / names.frame(2)).exists()


@pytest.mark.parametrize(
    ("file", "label", "message"),
    [
        ("tilt_series/TS_002.star", "rlnTomoYTilt", "tilt angles"),
        ("tilt_series/TS_002.star", "rlnDefocusAngle", "defocus values"),
        ("tomograms.star", "rlnTomoHand", "hands"),
        (f"job/{names.DATA}", "rlnCenteredCoordinateZAngst", "coordinates"),
    ],
)
def test_follow_up_jobs_notice_changed_tilt_series(tilted, tmp_path, file, label, message):
    project = shutil.copytree(tilted[0], tmp_path / "project")
    tables = starfile.read(project / file, always_dict=True)
    tables[list(tables)[-1]][label] *= -1
    starfile.write(tables, project / file, float_format="%.10g")
    with pytest.raises(SolvarError, match=f"the {message}.* are not those that the main job fitted"):
        run(project, "changed", "reconstruct", in_parts=f"job/{SET}")


def test_a_directory_with_quotes_gets_a_readable_optimisation_set(tilted):
    project, name = tilted[0], 'a "q" b'
    run(project, name, "select", in_parts=f"job/{SET}", state=2)
    found = read_tilted_particles(project / name / "particles_optimisation_set.star", project_dir=project)
    assert found.table.particles.path == project / name / names.SELECTED
    with pytest.raises(SolvarError, match="a STAR file cannot hold"):
        run(project, f"{name} 'r' c", in_parts="perturbed.star")
    assert files(project / f"{name} 'r' c") == {".solvar.lock", "RELION_JOB_EXIT_FAILURE"}


@pytest.mark.parametrize("option", [{"optimiser": "adam"}, {"search_poses": True}])
def test_what_is_not_built_for_tilts_is_refused_by_name(tilted, option):
    with pytest.raises(SolvarError, match=f"tomographic particles.*--{next(iter(option))}"):
        run(tilted[0], "refused", in_parts="perturbed.star", **option)


def test_warps_export_runs_as_it_is_and_serves_a_follow_up_job(shared, tmp_path):
    export = shared / "data/warp_tilts"
    job = run(tmp_path, in_parts=next(export.glob("*_optimisation_set.star")), rank=0, refine_poses=False)
    theirs = np.roll(mrcfile.read(next(export.glob("*.mrc")))[::-1], 1, 0)  # it has the other hand
    assert abs(correlation(mrcfile.read(job / names.CONSENSUS), theirs)) > 0.5
    assert (run(tmp_path, "again", "reconstruct", in_parts=f"job/{SET}") / names.state_map(1)).exists()


def test_a_rigid_molecule_with_junk_does_not_vary(tmp_path):
    project = simulate(tmp_path, **SMALL, scene="rigid", outliers=0.1, groups=[Group(premultiplied=True)])
    found, junk = fit(project, in_parts="perturbed.star", in_mask="mask.mrc")[0], Truth.load(project).outlier
    assert found.rank == 0 and found.outlier[junk].mean() > 0.9 and not found.outlier[~junk].any()


@pytest.mark.parametrize(
    "extraction", ["A/Extract/premultiplied", "A/Extract/no_ctf", "B/Extract/premultiplied", "B/Extract/no_ctf"]
)
def test_stacks_that_relion_5_extracted_give_the_true_map(shared, tmp_path, extraction):
    name, _, directory = extraction.partition("/")
    project = shutil.copytree(shared / "data/tomography" / name, tmp_path / name, copy_function=shutil.copyfile)
    project.chmod(0o755)
    job = run(project, in_parts=f"{directory}/optimisation_set.star", rank=0)
    found = correlation(mrcfile.read(job / names.CONSENSUS), mrcfile.read(project / "true_map.mrc"))
    assert found >= 0.97
    assert not np.any(stored_fit(job).outlier)

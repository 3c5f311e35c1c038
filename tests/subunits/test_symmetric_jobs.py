"""Whole jobs on a cooperative trimer, against the simulation's truth."""

import mrcfile
import numpy as np
import pytest
import starfile
from scipy.spatial.transform import Rotation
from whole_jobs import call, fit, run

from relion_solvar.errors import SolvarError
from relion_solvar.simulate import simulate

ANGLES = ["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]
QUICK = {"rank": 3, "refine_poses": False}


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    project = simulate(tmp_path_factory.mktemp("trimer"), scene="cooperative", particles=600, box=20, snr=2)
    run(project, in_parts="particles.star", sym="C3", **QUICK)
    return project


def open_arms(project):
    """(n, 3) bool, for the arms at 0, 120 and 240 degrees."""
    with np.load(project / "truth.npz") as truth:
        return truth["coordinates"] > 0


def assert_counts(job, arms):
    model = starfile.read(job / "run_model.star")
    assert model["states"]["solvarPattern"].tolist() == ["1-1-1", "2-1-1", "2-2-1", "2-2-2"]
    counts = model["subunit_counts"]
    assert counts["solvarPopulation"].to_numpy() == pytest.approx(np.bincount(arms.sum(1)) / len(arms), abs=0.02)
    assert counts["solvarPopulationError"][0] == pytest.approx(np.sqrt(0.4 * 0.6 / len(arms)), rel=0.25)
    assert "The subunits are cooperative" in (job / "methods.txt").read_text()


def assert_on_one_copy(path, project):
    """The rows have one open arm each, and their poses put it in one place."""
    rows, given = (starfile.read(each)["particles"] for each in (path, project / "particles.star"))
    index = given.reset_index().set_index("rlnImageName")["index"][rows["rlnImageName"]].to_numpy()
    new, old = (Rotation.from_euler("ZYZ", each[ANGLES].to_numpy(), degrees=True) for each in (rows, given.iloc[index]))
    turn = np.rint((new * old.inv()).as_rotvec(degrees=True)[:, 2] / 120).astype(int)
    assert np.bincount((open_arms(project)[index].argmax(1) + turn) % 3).max() > 0.95 * len(rows)
    assert len(rows) == len(set(index)) == pytest.approx((open_arms(project).sum(1) == 1).sum(), rel=0.1)


def test_a_trimers_eight_states_are_four_patterns(project):
    job, arms = project / "job", open_arms(project)
    assert_counts(job, arms)
    assert_on_one_copy(job / "states/run_state002.star", project)
    copies = starfile.read(job / "subunits.star")["solvarSubunitState"].to_numpy().reshape(-1, 3) == 2
    assert max((copies == arms[:, (first - np.arange(3)) % 3]).mean() for first in range(3)) > 0.97
    maps = [mrcfile.read(job / f"states/run_state00{number}.mrc") for number in (1, 2)]
    single = [mrcfile.read(job / f"subunits/state00{number}.mrc") for number in (1, 2)]
    assert np.corrcoef((maps[1] - maps[0]).ravel(), (single[1] - single[0]).ravel())[0, 1] > 0.8


def test_follow_up_jobs_know_the_patterns(project):
    given = {"in_parts": "job/run_data.star"}
    assert_on_one_copy(run(project, "one_open", "select", state=[2], **given) / "particles.star", project)
    chosen = starfile.read(run(project, "some", "select", subunits=[0, 3], **given) / "particles.star")["particles"]
    assert len(chosen) == pytest.approx(np.isin(open_arms(project).sum(1), (0, 3)).sum(), rel=0.03)
    states = starfile.read(run(project, "ends", "reconstruct", in_parts="some/particles.star") / "run_model.star")
    assert states["states"]["solvarPattern"].tolist() == ["1-1-1", "2-2-2"]
    states = starfile.read(run(project, "single", "reconstruct", subunit=True, **given) / "run_model.star")["states"]
    assert states["solvarPopulation"][1] == pytest.approx(open_arms(project).mean(), abs=0.02)
    with pytest.raises(SolvarError, match="Leave out --at and --states"):
        run(project, "both", "reconstruct", subunit=True, states=3, **given)


def test_expanded_rows_count_once(project, relion):
    call(project, relion / "relion_particle_symmetry_expand", "--i", "particles.star", "--o", "all.star", "--sym", "C3")
    job = run(project, "expanded", in_parts="all.star", **QUICK)
    assert_counts(job, open_arms(project))
    assert_on_one_copy(job / "states/run_state002.star", project)


def test_a_job_without_the_symmetry_names_it(project):
    assert any("Give --sym C3" in text for text in fit(project, "plain", rank=0, refine_poses=False)[1].warnings)

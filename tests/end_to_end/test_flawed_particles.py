"""Small cases of particles as experiments give them: junk, wrong poses, backgrounds and faint changes."""

import shutil

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from whole_jobs import correlation, fit, particle_rows, run, stored_fit

from relion_solvar.fourier.volumes import spectrum
from relion_solvar.results import names, stored
from relion_solvar.results.records import States
from relion_solvar.simulate import simulate
from relion_solvar.simulate.scoring import Truth, explained, read_poses
from relion_solvar.solver.history import Fault

SMALL = {"particles": 1600, "box": 32, "snr": 0.5, "angle_error": 2}
GIVEN = {"in_parts": "perturbed.star", "in_mask": "mask.mrc"}
ANGLES = ["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]


def degrees_apart(first, second, group="C1"):
    ours, theirs = (Rotation.from_euler("ZYZ", np.array(angles), degrees=True) for angles in (first, second))
    return np.degrees(np.min([((copy * ours).inv() * theirs).magnitude() for copy in Rotation.create_group(group)], 0))


@pytest.fixture(scope="module")
def flawed(tmp_path_factory):
    project = simulate(tmp_path_factory.mktemp("flawed"), **SMALL, flaws="all,-micelle")
    return project, run(project, **GIVEN)


def test_junk_is_rejected_and_wrong_poses_are_found(flawed):
    project, job = flawed
    found, truth = stored_fit(job), Truth.load(project)
    scores = truth.cleaning(found.outlier, stored.load(job / names.STATES, States).labels, found.euler_degrees)
    assert scores["junk_flagged"] > 0.9 and scores["good_flagged"] < 0.015 and scores["phantom_states"] == 0
    assert scores["lost_recovered"] > 0.7 and scores["lost_missed"] < 0.25
    assert found.rank > 0 and truth.false_components(found.components) == 0
    assert ((found.fault != Fault.NONE) == found.outlier).all()


def test_rejected_rows_stay_in_the_data_and_leave_the_states(flawed):
    _, job = flawed
    rows, rejected = particle_rows(job / names.DATA)["rlnImageName"], stored_fit(job).outlier
    in_states = [name for path in job.glob("states/*.star") for name in particle_rows(path)["rlnImageName"]]
    assert len(rows) == SMALL["particles"] and sorted(in_states) == sorted(rows[~rejected])


def test_the_reports_show_kept_and_rejected_images(flawed):
    _, job = flawed
    match = {each.fault: correlation(each.images, each.expected) for each in stored_fit(job).examples}
    assert match[Fault.NONE] > max(0.5, match[Fault.NO_DETAIL], match[Fault.EMPTY])
    assert (job / names.PAGE).read_text().count('"picture": "data:image/png') == len(match)


def test_the_methods_paragraph_has_the_jobs_own_figures(flawed):
    found, text = stored_fit(flawed[1]), (flawed[1] / names.METHODS).read_text()
    for figure in ("1,600 particles", f"{found.outlier.sum()} particles (", f"{found.rank} principal component"):
        assert figure in text


def test_rejection_and_the_search_can_be_turned_off(flawed):
    found = fit(flawed[0], "plain", **GIVEN, rank=0, reject_junk=False, search_poses=False)[0]
    assert not found.outlier.any() and not found.relocated.any()
    assert found.outlier_score[Truth.load(flawed[0]).outlier].mean() > 0


def test_junk_and_backgrounds_are_not_variability(tmp_path):
    project = simulate(tmp_path, **SMALL, scene="rigid", flaws="all,-micelle", junk=0.3)
    assert fit(project, **GIVEN)[0].rank == 0


def test_the_search_does_not_fit_junk_to_noise_in_faint_images(tmp_path):
    project = simulate(tmp_path, particles=2000, box=32, snr=0.04, scene="rigid", junk=0.2)
    found, junk = fit(project, **GIVEN, rank=0)[0], Truth.load(project).outlier
    assert found.relocated[junk].mean() < 0.05 and found.outlier[junk].mean() > 0.8


def test_with_symmetry_a_wrong_pose_is_found_up_to_a_copy(tmp_path):
    project = simulate(tmp_path, **SMALL | {"particles": 500}, scene="trimer", lost=0.2)
    found = fit(project, **GIVEN, sym="C3", rank=0)[0]
    true, lost = read_poses(project / "particles.star")[0], Truth.load(project).kind == 2
    assert (degrees_apart(found.euler_degrees, true, "C3")[lost] < 8).mean() > 0.8


def test_a_piece_larger_than_the_stated_limit_is_found_and_a_far_smaller_one_is_not(tmp_path):
    def fitted(piece):
        project = simulate(tmp_path / str(piece), scene="missing_piece", piece=piece, particles=2000, box=24, snr=0.3)
        return fit(project, in_mask="mask.mrc", refine_poses=False)[0]

    faint = fitted(0.002)
    assert faint.rank == 0 and 0.005 < faint.detection_limit.mass_share < 0.2
    assert fitted(1.5 * faint.detection_limit.mass_share).rank == 1


def test_a_ligand_is_found_however_small_beside_the_molecule(tmp_path):
    project = simulate(tmp_path, scene="ligand", particles=2000, box=24, snr=30)
    found = fit(project, in_mask="mask.mrc", refine_poses=False)[0]
    assert found.rank == 1 and Truth.load(project).captured(found.components) > 0.7


def test_a_highpass_keeps_a_micelle_out_of_the_components(tmp_path):
    project = simulate(tmp_path, **SMALL, flaws="micelle")
    found = fit(project, refine_poses=False, highpass=50)[0]
    coarse = spectrum(torch.from_numpy(found.components))[:, :3, :3, :3].abs().max()
    assert coarse < 1e-4 * np.abs(found.components).max()
    assert explained(np.load(project / "truth.npz")["angle"], found.latents[:, :2]) > 0.6


def test_experimental_picks_of_a_rigid_enzyme_do_not_vary(shared, tmp_path):
    project = shutil.copytree(shared / "data/betagal", tmp_path / "betagal", copy_function=shutil.copyfile)
    project.chmod(0o755)
    found = fit(project, in_parts="picks.star", sym="D2")[0]
    published = particle_rows(project / "kept.star").set_index("rlnImageName")
    picks = particle_rows(project / "picks.star")["rlnImageName"]
    kept = picks.isin(published.index).to_numpy()
    assert found.rank == 0 and found.outlier[kept].mean() <= 0.08
    # A pick that was not kept may be junk, or a sound particle that was badly centred or posed.
    assert (found.outlier | found.relocated)[~kept].mean() > 0.5
    assert found.outlier[~kept].mean() > 10 * found.outlier[kept].mean()
    assert (degrees_apart(found.euler_degrees[kept], published.loc[picks[kept], ANGLES], "D2") < 10).mean() >= 0.88

"""Small cases of what the job must find, and must not, against simulated truth."""

import mrcfile
import numpy as np
import pytest
from whole_jobs import call, correlation, fit, run, stored_fit

from relion_solvar.io.maps import write_map
from relion_solvar.latents.states import find_states
from relion_solvar.results import names, stored
from relion_solvar.results.records import States
from relion_solvar.simulate import simulate
from relion_solvar.simulate.scoring import Truth, explained, fsc, read_poses

SMALL = {"particles": 1500, "box": 24, "snr": 0.4}
MASKED = {"in_mask": "mask.mrc"}
FIXED = {**MASKED, "refine_poses": False}


def coordinates(project):
    return np.load(project / "truth.npz")["coordinates"].T


def half_maps(job, name):
    return [mrcfile.read(job / name(half)) for half in (1, 2)]


def test_motion_poses_and_contrast_are_recovered_without_a_mask(tmp_path):
    project = simulate(tmp_path, **SMALL, contrast_sd=0.2, coloured_noise=True)
    found, truth = fit(project, in_parts="perturbed.star")[0], Truth.load(project)
    before = truth.pose_errors(*read_poses(project / "perturbed.star"))
    after = truth.pose_errors(found.euler_degrees, found.origin_angstrom)
    assert all(after[name] < 0.6 * before[name] for name in before)
    assert truth.contrast_r(found.contrast) > 0.85
    assert explained(coordinates(project)[0], found.latents[:, :1]) > 0.65
    assert abs(correlation(found.components[0], found.mean)) < 0.3
    assert found.outlier.mean() < 0.01


def test_poses_that_relion_refined_are_improved(tmp_path, relion):
    project = simulate(tmp_path, particles=600, box=20, snr=1)
    (project / "Refine").mkdir()
    refine = (
        "relion_refine --o Refine/run --i perturbed.star --ref consensus.mrc --iter 1 --K 1 --tau2_fudge 4 --ctf "
        "--ctf_corrected_ref --particle_diameter 220 --flatten_solvent --zero_mask --oversampling 1 --healpix_order 3 "
        "--sigma_ang 3 --offset_range 1 --offset_step 1 --preread_images --dont_check_norm --random_seed 1"
    )
    call(project, "relion_reconstruct", "--i", "particles.star", "--o", "consensus.mrc", "--ctf")
    call(project, *refine.split())
    star = project / "Refine/run_it001_data.star"
    found, truth = fit(project, in_parts=star, **MASKED)[0], Truth.load(project, star)
    before, after = truth.pose_errors(*read_poses(star)), truth.pose_errors(found.euler_degrees, found.origin_angstrom)
    assert all(after[name] < 0.9 * before[name] for name in before)


@pytest.fixture(scope="module")
def swinging(tmp_path_factory):
    project = simulate(tmp_path_factory.mktemp("swinging"), **SMALL)
    return project, run(project, in_parts="particles.star", **MASKED, states=6)


def test_true_poses_stay(swinging):
    project, job = swinging
    found, truth = stored_fit(job), Truth.load(project)
    assert truth.pose_errors(found.euler_degrees, found.origin_angstrom)["out_of_plane"] < 0.4
    assert truth.captured(found.components) > 0.85
    assert truth.latent_r2(found.latents) > 0.75


def test_each_state_is_closer_to_its_particles_than_the_consensus_is(swinging):
    project, job = swinging
    truth, labels = Truth.load(project), stored.load(job / names.STATES, States).labels
    consensus = np.mean(half_maps(job, names.consensus_half), axis=0)
    for state in range(6):
        true = truth.select(labels == state).mean
        ours = np.mean(half_maps(job, lambda half, state=state: names.state_half(state + 1, half)), axis=0)
        assert np.linalg.norm((ours - true) * truth.mask) < np.linalg.norm((consensus - true) * truth.mask)


def test_three_subunits_give_three_components_and_eight_classes(tmp_path):
    found = fit(simulate(tmp_path, scene="assembly", **SMALL | {"snr": 0.8}), **MASKED)[0]
    states = find_states(found.latents, found.latent_covariance, None, 0, np.sqrt(found.eigenvalues))
    assert (found.rank, len(states.centres), states.distinct) == (3, 8, True)


def test_pose_errors_contrast_and_coloured_noise_are_not_variability(tmp_path):
    project = simulate(tmp_path, scene="rigid", **SMALL, contrast_sd=0.2, coloured_noise=True)
    assert fit(project, in_parts="perturbed.star", **MASKED)[0].rank == 0


def test_errors_of_interpolation_are_not_variability_in_nearly_clean_images(tmp_path):
    assert fit(simulate(tmp_path, scene="rigid", particles=2000, box=32, snr=10), **FIXED)[0].rank == 0


def test_states_forced_on_a_rigid_molecule_agree_on_nothing(tmp_path):
    project = simulate(tmp_path, scene="rigid", **SMALL, cutoff=0.5)
    job = run(project, in_parts="perturbed.star", **MASKED, rank=3, states=3)
    assert not stored_fit(job).supported.any()
    consensus, shared = half_maps(job, names.consensus_half), []
    for state in (1, 2, 3):
        halves = half_maps(job, lambda half, state=state: names.state_half(state, half))
        assert fsc(*halves)[9:].mean() < 0.05
        shared.append(fsc(*(half - whole for half, whole in zip(halves, consensus, strict=True)))[2:6].mean())
        np.testing.assert_array_equal(halves, consensus)
    assert np.mean(shared) < 0.15


def test_a_focus_mask_picks_one_of_two_motions(tmp_path):
    project = simulate(tmp_path, scene="two_motions", **SMALL)
    for chosen in (0, 1):
        found = fit(project, f"job{chosen}", **FIXED, focus_mask=f"focus{chosen + 1}.mrc")[0]
        shares = [explained(motion, found.latents) for motion in coordinates(project)]
        assert shares[chosen] > 0.6
        assert shares[1 - chosen] < 0.05


def test_a_focus_mask_that_fits_a_missing_piece_closely_finds_it(tmp_path):
    project = simulate(tmp_path, scene="missing_piece", piece=0.08, **SMALL)
    change = np.ptp(Truth.load(project).states, axis=0)
    write_map(project / "focus.mrc", (4 * change / change.max()).clip(0, 1), 256 / SMALL["box"])
    found = fit(project, **FIXED, focus_mask="focus.mrc")[0]
    assert found.rank == 1 and explained(coordinates(project)[0], found.latents) > 0.5


def test_with_symmetry_a_row_describes_the_copy_under_the_focus_mask(tmp_path):
    project = simulate(tmp_path, scene="trimer", **SMALL | {"particles": 800})
    found = fit(project, **FIXED, sym="C3", focus_mask="focus1.mrc")[0]
    first, *others = (explained(copy, found.latents) for copy in coordinates(project))
    assert first > 0.6
    assert max(others) < 0.05


@pytest.mark.parametrize("kind", ["noise", "molecule"])
def test_foreign_images_are_flagged(tmp_path, kind):
    project = simulate(tmp_path, **SMALL | {"box": 32}, outliers=0.05, outlier_kind=kind)
    flagged, foreign = fit(project, **MASKED)[0].outlier, Truth.load(project).outlier
    assert flagged[foreign].mean() >= 0.9
    assert flagged[~foreign].mean() < 0.01

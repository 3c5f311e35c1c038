"""Faint particles, poses that cannot be improved, models that do not fit, and the independence of the halves."""

from dataclasses import replace

import mrcfile
import numpy as np
import pytest
import starfile
from scipy import ndimage
from whole_jobs import change_images, correlation, fit, particle_rows, run, stored_fit

from relion_solvar.data import budget
from relion_solvar.io.maps import write_map
from relion_solvar.results import names
from relion_solvar.simulate import simulate
from relion_solvar.simulate.scoring import Truth, explained
from relion_solvar.solver.history import Misfit

SMALL = {"particles": 1600, "box": 24, "snr": 0.3}
MASKED = {"in_mask": "mask.mrc"}


def change_rows(project, change):
    tables = starfile.read(project / "particles.star")
    starfile.write(tables | {"particles": change(tables["particles"])}, project / "particles.star")


@pytest.mark.parametrize(("contrast", "noise"), [(1 / 3, 1), (1, 3)], ids=["faint", "noisy"])
def test_a_worse_collection_is_kept_and_a_micrograph_of_nothing_is_named(tmp_path, contrast, noise):
    project = simulate(tmp_path, scene="missing_piece", piece=0.1, **SMALL | {"snr": 100})

    def change(images):
        signal = images.std()
        images[800:] *= contrast
        images[80:160] = 0
        sd = signal * np.where(np.arange(len(images)) < 800, 1, noise)[:, None, None]
        return images + sd * np.random.default_rng(0).standard_normal(images.shape)

    change_images(project, change)
    (found, job), state = fit(project, **MASKED), Truth.load(project).state
    assert found.outlier[800:].mean() < 0.02 and found.outlier[80:160].mean() > 0.9
    assert found.rank == 1 and explained(state[800:], found.latents[800:]) > 0.3
    assert any("in 1 of the 20 micrographs: Micrographs/00002.mrc." in text for text in job.cautions)


def test_a_focus_on_a_rigid_core_beside_a_motion_finds_nothing(tmp_path):
    project = simulate(tmp_path, **SMALL | {"snr": 1})
    states = Truth.load(project).states
    spread, mean = states.std(0), states.mean(0)
    core = (mean > 0.2 * mean.max()) & (ndimage.distance_transform_edt(spread < 0.1 * spread.max()) > 3)
    write_map(project / "core.mrc", ndimage.gaussian_filter(core * 2.0, 0.6).clip(0, 1), 256 / 24)
    assert fit(project, **MASKED, focus_mask="core.mrc")[0].rank == 0


def test_poses_that_do_not_belong_to_the_images_give_no_verdict(tmp_path, capsys):
    project = simulate(tmp_path, scene="rigid", **SMALL)
    change_rows(project, lambda rows: rows.assign(rlnAnglePsi=-rows["rlnAnglePsi"]))
    job, log = run(project, in_parts="particles.star"), capsys.readouterr().out
    assert stored_fit(job).misfit == Misfit.POSES and stored_fit(job).rank == 0
    assert starfile.read(job / "run_model.star")["general"]["solvarVerdict"] == "undecided"
    for text in (log, (job / names.METHODS).read_text()):
        assert "No verdict is given" in " ".join(text.split()) and "No variability" not in text


def test_nine_tenths_of_junk_give_the_right_verdict_or_none(tmp_path):
    assert fit(simulate(tmp_path, scene="rigid", junk=0.9, **SMALL), **MASKED)[0].rank == 0


def test_a_wrong_ctf_is_not_variability(tmp_path):
    project = simulate(tmp_path, scene="rigid", **SMALL)
    change_rows(project, lambda rows: rows.assign(rlnPhaseShift=np.random.default_rng(0).uniform(0, 180, len(rows))))
    found = fit(project, **MASKED)[0]
    assert found.rank == 0 and found.misfit == Misfit.CTF


def test_good_poses_lose_nothing_in_a_small_working_box_and_poor_ones_gain(tmp_path):
    project = simulate(tmp_path, particles=800, box=48, snr=0.5)
    kept, refined = (
        fit(project, name, in_parts=f"{name}.star", box=20, rank=0, **MASKED)[0] for name in ("particles", "perturbed")
    )
    assert kept.pose_test.limit < 256 / 15 and not kept.pose_test.better
    np.testing.assert_array_equal(kept.angle_change_degrees[~kept.relocated], 0)
    assert refined.pose_test.better == bool(refined.angle_change_degrees[~refined.relocated].any())


def test_forty_experimental_tilt_series_keep_their_poses(shared, tmp_path):
    found = fit(tmp_path, in_parts=next((shared / "data/warp_tilts").glob("*_optimisation_set.star")))[0]
    assert found.pose_test.after > found.pose_test.before and not found.angle_change_degrees.any()


def test_new_noise_in_one_half_hardly_changes_the_other_halfs_states(tmp_path):
    changes = []
    for seed in (1, 2):
        project = simulate(tmp_path / str(seed), scene="missing_piece", **SMALL | {"snr": 100})
        is_second = (particle_rows(project / "particles.star")["rlnRandomSubset"] == 2).to_numpy()

        def change(images, seed=seed, is_second=is_second):
            noise = [np.random.default_rng(each).standard_normal(images.shape) for each in (0, seed)]
            return images + 2 * images.std() * np.where(is_second[:, None, None], noise[1], noise[0])

        change_images(project, change)
        job = run(project, in_parts="particles.star", **MASKED, states=2)
        maps = np.array([[mrcfile.read(job / names.state_half(k, half)) for k in (1, 2)] for half in (1, 2)])
        changes.append((maps[:, 0] - maps[:, 1]) * np.sign((maps[0, 0] - maps[0, 1]).sum()))
    first, second = changes[0] - changes[1]
    assert np.linalg.norm(first) < 0.3 * np.linalg.norm(second) and abs(correlation(first, second)) < 0.25


def test_more_memory_lets_a_continued_job_find_more_components(tmp_path, monkeypatch):
    project, plan = simulate(tmp_path, scene="ladder", particles=1200, box=20, snr=5), budget.plan_solver
    with monkeypatch.context() as short:
        short.setattr(budget, "plan_solver", lambda *given: replace(plan(*given), most_rank=7))
        bounded, job = fit(project, refine_poses=False)
        assert any("--max_memory" in text for text in job.cautions)
    free = fit(project, refine_poses=False)[0]
    assert bounded.history[-1].rank < free.rank and max(each.rank for each in free.history) > 7

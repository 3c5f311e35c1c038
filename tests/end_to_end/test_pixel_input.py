"""Input whose peculiarity lies in its pixels, and shows only once the images are read."""

import mrcfile
import numpy as np
import pytest
import starfile
from grids import resample_map, resample_mask
from whole_jobs import (
    USUAL,
    assert_follows_the_motion,
    change_images,
    consensus,
    copy_input,
    correlation,
    difference,
    files,
    fit,
    markers,
    particle_rows,
    run,
    stored_fit,
)

from relion_solvar.errors import SolvarError
from relion_solvar.io.maps import write_map
from relion_solvar.simulate import Group, simulate
from relion_solvar.simulate.scoring import Truth, fsc


@pytest.fixture(scope="module")
def clean(finished):
    return stored_fit(finished)


@pytest.fixture(scope="module")
def rigid(tmp_path_factory):
    directory = tmp_path_factory.mktemp("rigid")
    return simulate(directory, scene="rigid", particles=1000, box=20, snr=0.5, coloured_noise=True, contrast_sd=0.2)


def warned(job, text) -> bool:
    return any(text in warning for warning in job.warnings)


def test_inverted_contrast_is_found_and_corrected(project, finished, clean):
    change_images(project, np.negative)
    found, job = fit(project, maps=True, **USUAL)
    assert (clean.sign, found.sign) == (1, -1) and warned(job, "Protein is dark")
    assert difference(found.mean, clean.mean) < 0.02
    assert difference(consensus(job.directory), consensus(finished)) < 0.02
    # The two signs start from the same random components, and so may end with opposite ones.
    sign = np.sign(correlation(found.latents, clean.latents))
    assert difference(sign * found.latents, clean.latents) < 0.05
    assert difference(sign * found.components, clean.components) < 0.05


@pytest.mark.parametrize(("inverted", "flag"), [(True, "no"), (False, "yes")])
def test_flag_overrides_the_contrast(project, clean, inverted, flag):
    change_images(project, np.negative if inverted else np.positive)
    found, job = fit(project, rank=0, invert_contrast=flag)
    assert correlation(found.mean, clean.mean) < -0.95 and warned(job, "against --invert_contrast")


def test_offset_and_scale_change_only_the_maps_scale(project, clean):
    change_images(project, lambda images: 1000 * images + 30_000)
    found, _ = fit(project, **USUAL)
    assert difference(found.latents, clean.latents) < 0.01
    assert difference(found.mean / 1000, clean.mean) < 0.01
    assert difference(found.noise_spectra / 1e6, clean.noise_spectra) < 0.01


def test_rigid_molecule_in_coloured_noise_gives_one_state_and_no_components(rigid, tmp_path, capsys):
    job = run(copy_input(rigid, tmp_path), in_parts="perturbed.star", states=4)
    assert markers(job) == ["SUCCESS"] and "Nothing varies" in capsys.readouterr().out
    state = ["run_state001.mrc", "run_state001.star", *(f"run_half{half}_state001_unfil.mrc" for half in (1, 2))]
    assert {name for name in files(job) if name.startswith(("states", "components"))} == {f"states/{n}" for n in state}
    latents, model = starfile.read(job / "latents.star"), starfile.read(job / "run_model.star")
    assert set(latents["solvarState"]) == {1} and "solvarLatent1" not in latents
    assert (model["general"]["solvarRank"], model["general"]["solvarStates"]) == (0, 1)
    assert not mrcfile.read(job / "variance.mrc").any()
    noise = model["noise"]["solvarNoiseGroup1"]
    assert noise[2] > 2 * noise[9]
    again = run(tmp_path, "again", "reconstruct", in_parts="job/run_data.star")
    assert (again / "states/run_state001.mrc").read_bytes() == (job / "states/run_state001.mrc").read_bytes()


def test_blanked_corners_are_not_variability(rigid, tmp_path):
    x = np.arange(20) - 10
    change_images(copy_input(rigid, tmp_path), lambda images: images * (np.hypot(x[:, None], x) < 0.45 * 20))
    found, _ = fit(tmp_path)
    assert found.rank == 0 and found.outlier.mean() < 0.01


def test_unusable_images_are_flagged_and_keep_their_rows(project, clean, capsys):
    bad = [3, 100, 101, 400, 555, 799]

    def spoil(images):
        images[3, 5, 5], images[100, 0, 0], images[101] = np.nan, np.inf, -np.inf
        images[400], images[555], images[799, 9, 9] = 0, 123456.789, 1e30
        return images

    change_images(project, spoil)
    job = run(project, **USUAL)
    assert "extreme values: 6, the first in row 4" in capsys.readouterr().out
    found, latents = stored_fit(job), starfile.read(job / "latents.star")
    assert np.flatnonzero(~found.used).tolist() == bad and latents["solvarOutlier"][bad].all()
    assert np.isfinite(latents.drop(columns="rlnImageName").to_numpy(float)).all()
    rows, given = particle_rows(job / "run_data.star"), particle_rows(project / "perturbed.star")
    assert len(rows) == len(given) and rows.iloc[bad].equals(given.iloc[bad])
    assert not particle_rows(job / "run_data_cleaned.star")["rlnImageName"].isin(given["rlnImageName"][bad]).any()
    assert correlation(found.latents[found.used], clean.latents[found.used]) > 0.99


def test_images_of_noise_give_a_warning_and_no_mask_around_its_peaks(project):
    change_images(project, lambda images: np.random.default_rng(0).standard_normal(images.shape))
    found, job = fit(project)
    assert warned(job, "The half-sets agree on almost nothing")
    assert found.rank == 0 and found.mask.mean() > 0.4


def test_no_usable_image_is_refused(project):
    change_images(project, np.zeros_like)
    with pytest.raises(SolvarError, match="0 usable particles are too few"):
        fit(project)


@pytest.mark.parametrize(("box", "options", "working"), [(21, {}, 20), (24, {"box": 16}, 16)])
def test_maps_have_the_inputs_box(tmp_path, box, options, working):
    truth = Truth.load(simulate(tmp_path, particles=800, box=box, snr=1))
    job = run(tmp_path, in_parts="particles.star", rank=1, states=2, **options)
    assert stored_fit(job).mean.shape == (working,) * 3
    assert {mrcfile.read(path).shape for path in job.rglob("*.mrc")} == {(box,) * 3}
    assert fsc(consensus(job) * truth.mask, truth.mean * truth.mask)[1:].min() > 0.9
    assert np.polyfit(truth.mean.ravel(), consensus(job).ravel(), 1)[0] == pytest.approx(1, abs=0.1)
    assert truth.captured(mrcfile.read(job / "components/component001.mrc")[None]) > 0.6
    assert mrcfile.read(job / "mask.mrc")[truth.mean > truth.mean.max() / 5].mean() > 0.9


def test_mask_and_reference_on_other_grids(project, clean, capsys):
    truth = Truth.load(project)
    write_map(project / "mask.mrc", resample_mask(truth.mask, 12.8, 45, 6.0) + 1e-8, 6.0)
    write_map(project / "reference.mrc", 50 * resample_map(truth.mean, 12.8, 32, 9.0), 9.0)
    found, _ = fit(project, in_3dref="reference.mrc", **USUAL)
    log = capsys.readouterr().out
    assert "reference.mrc matches" in log and "mask.mrc covers" in log
    assert correlation(found.mask, clean.mask) > 0.97
    assert correlation(found.latents, clean.latents) > 0.99


def test_reference_in_another_frame_is_not_used(project, clean):
    write_map(project / "reference.mrc", np.roll(Truth.load(project).mean, 5, axis=0), 12.8)
    found, job = fit(project, in_3dref="reference.mrc", **USUAL)
    assert warned(job, "reference.mrc does not match")
    np.testing.assert_array_equal(found.latents, clean.latents)


@pytest.mark.parametrize(
    "groups",
    [[Group(premultiplied=True)], [Group(phase_flipped=True)], [Group(mtf_at_nyquist=0.9), Group(mtf_at_nyquist=0.2)]],
    ids=["premultiplied", "phase-flipped", "MTF"],
)
def test_treated_images_are_modelled(tmp_path, groups):
    truth = Truth.load(simulate(tmp_path, particles=800, box=20, snr=1, groups=groups))
    found, job = fit(tmp_path, maps=True, rank=1)
    assert_follows_the_motion(found.latents, tmp_path)
    assert fsc(consensus(job.directory) * truth.mask, truth.mean * truth.mask)[1:].min() > 0.95


def test_our_own_output_as_input(project, earlier, clean):
    job = run(project, "second", **{**USUAL, "in_parts": "job/run_data.star", "in_mask": "job/mask.mrc"})
    assert list(particle_rows(job / "run_data.star")) == list(particle_rows(project / "perturbed.star"))
    assert correlation(stored_fit(job).latents, clean.latents) > 0.98


def test_too_few_particles_are_refused_and_few_are_warned_of(tmp_path):
    simulate(tmp_path, particles=24, box=16, snr=1)
    with pytest.raises(SolvarError, match="24 usable particles are too few.*lower --rank"):
        run(tmp_path, in_parts="particles.star", rank=8)
    assert markers(tmp_path / "job") == ["FAILURE"]
    found, job = fit(tmp_path)
    assert warned(job, "24 particles are few") and found.rank == 0


def test_symmetry_with_a_focus_mask_gives_the_copy_under_it(tmp_path):
    simulate(tmp_path, scene="trimer", particles=600, box=20, snr=2)
    job = run(tmp_path, in_parts="particles.star", sym="C3", focus_mask="focus1.mrc", rank=1, states=2)
    with np.load(tmp_path / "truth.npz") as truth:
        first, *others = (abs(correlation(stored_fit(job).latents, arm)) for arm in truth["coordinates"].T)
    assert first > 0.8 and max(others) < 0.25
    again = run(tmp_path, "again", "reconstruct", in_parts="job/run_data.star", states=2)
    assert (again / "states/run_state002.mrc").read_bytes() == (job / "states/run_state002.mrc").read_bytes()

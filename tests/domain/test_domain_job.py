"""The whole job, after a real main job on a swinging arm whose maps hold nothing beyond 0.6 of Nyquist."""

import io
import shutil
from dataclasses import replace

import mrcfile
import numpy as np
import pytest
import starfile
import torch
from pretend_gpu import PretendGpu
from whole_jobs import call, consensus, correlation, difference, fit, particle_rows, run

from relion_solvar.domain import refinement
from relion_solvar.errors import SolvarError
from relion_solvar.fourier.volumes import fsc, product, shell_sums, spectrum
from relion_solvar.pipeline.domain import images, rounds
from relion_solvar.results import names, stored
from relion_solvar.results.records import Fit
from relion_solvar.simulate import SimulationSettings, simulate
from relion_solvar.simulate.density import density, soft_mask
from relion_solvar.simulate.scenes import make_scene

BOX, CUTOFF, PARTICLES = 36, 0.6, 700
SCENE, INPUT = make_scene(SimulationSettings(scene="hinge")), {"command": "domain", "in_parts": "job/run_data.star"}


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    project = simulate(tmp_path_factory.mktemp("arm"), particles=PARTICLES, box=BOX, snr=1, cutoff=CUTOFF)
    run(project, in_parts="particles.star", in_mask="mask.mrc", rank=1, states=3, refine_poses=False)
    return project


@pytest.fixture(scope="module")
def job(project):
    return run(project, "domain", **INPUT, subtract=True)


@pytest.fixture(scope="module")
def arm(project, job):
    """The true atoms of the arm, in the form nearest to the job's zero."""
    zero = np.median(np.load(project / "truth.npz")["angle"] - starfile.read(job / names.MOTION_STAR)["solvarTurn"])
    return SCENE.parts[0].forms[np.abs(SCENE.parts[0].values - zero).argmin()]


def likeness(path, atoms):
    """The mean FSC of a map with the true one of these atoms, around them, over the finer shells that have signal."""
    mask = soft_mask(atoms, BOX)
    pair = (torch.tensor(volume * mask).float() for volume in (mrcfile.read(path), density(atoms, BOX, CUTOFF)))
    return float(fsc(*pair)[6:11].mean())


def detail(path, atoms):
    """How much of the true map of these atoms a map holds in those shells. Unlike an FSC, it falls with blurring."""
    found, true = (spectrum(torch.tensor(volume)) for volume in (mrcfile.read(path), density(atoms, BOX, CUTOFF)))
    return float(shell_sums(product(found, true))[6:11].sum())


def test_axis_hinge_and_angles_are_the_true_ones(project, job):
    general = starfile.read(job / names.MODEL_STAR)["general"]
    assert general["solvarAxisY"] > np.cos(np.radians(5))
    np.testing.assert_allclose([general["solvarHingeX"], general["solvarHingeZ"]], [128 + 0.06 * 256, 128], atol=6)
    assert general["solvarTurnRange"] == pytest.approx(50, abs=6)
    assert abs(general["solvarTurnRange"] - 50) < 3 * general["solvarTurnRangeError"] < 8
    motion = starfile.read(job / names.MOTION_STAR)
    assert list(motion["rlnImageName"]) == list(particle_rows(project / "particles.star")["rlnImageName"])
    error = motion["solvarTurn"] - np.load(project / "truth.npz")["angle"]
    assert np.median(np.abs(error - error.median())) < 2
    assert motion["solvarSlide"].std() < 1.5
    assert f"center {general['solvarHingeX']:.2f}," in (job / names.AXIS_SCRIPT).read_text()


def test_the_arm_is_sharp_and_alone(project, job, arm):
    assert likeness(job / names.CONSENSUS, arm) > 0.95
    assert likeness(job / "body.mrc", SCENE.fixed) > 0.95
    whole, alone = (mrcfile.read(directory / names.CONSENSUS) for directory in (project / "job", job))
    core = density(SCENE.fixed, BOX, CUTOFF) * (mrcfile.read(job / names.MASK) == 0)
    assert abs((alone * core).sum()) < 0.05 * (whole * core).sum()
    assert 0.9 < alone.max() / np.load(project / "states.npy")[16][soft_mask(arm, BOX) == 1].max() < 1.1


def test_the_halves_share_no_noise(job):
    curve = fsc(*(torch.tensor(mrcfile.read(job / names.consensus_half(half))) for half in (1, 2)))
    assert curve[2:9].min() > 0.5
    assert abs(curve[round(CUTOFF * BOX / 2) + 2 : BOX // 2].mean()) < 0.03


def test_the_mask_does_not_flatter_the_stated_fsc(job):
    """It spreads the last signal over two more shells. Uncorrected, the consensus would average 0.4 beyond those."""
    model, last = starfile.read(job / names.MODEL_STAR), round(CUTOFF * BOX / 2)
    assert last - 1 <= round(256 / model["general"]["solvarResolution"]) <= last + 2
    for label in ("solvarDomainFsc", "solvarConsensusFsc"):
        assert model["fsc"][label][last + 2 :].mean() < 0.143


def test_relion_carries_on(relion, project, job, arm):
    for poses, name in ((job / names.DATA, "arm_still.mrc"), ("particles.star", "body_still.mrc")):
        call(project, "relion_reconstruct", "--i", poses, "--o", name, "--ctf")
    for atoms, sharp, blurred in (
        (arm, "arm_still.mrc", "body_still.mrc"),
        (SCENE.fixed, "body_still.mrc", "arm_still.mrc"),
    ):
        assert detail(project / sharp, atoms) > 1.3 * detail(project / blurred, atoms)
    call(
        project, "relion_postprocess", "--i", job / names.consensus_half(1), "--mask", job / names.MASK, "--o", "./post"
    )
    assert correlation(mrcfile.read(project / "post_masked.mrc"), density(arm, BOX, CUTOFF)) > 0.9


def test_relion_subtracts_the_body_and_leaves_the_whole_arm(relion, project, job):
    """The manual's recipe: the first refinement's optimiser, the main job's particles, and the mask of the sweep."""
    (project / "Subtract").mkdir()
    for command in (
        "relion_refine --i particles.star --o ./run --ref job/run_class001.mrc --ctf --ctf_corrected_ref --iter 1 "
        "--tau2_fudge 4 --particle_diameter 240 --skip_align --dont_check_norm --pool 30 --j 1",
        "relion_particle_subtract --i run_it001_optimiser.star --mask domain/sweep_mask.mrc --o Subtract/ "
        "--data job/run_data_subtract.star",
        "relion_reconstruct --i Subtract/particles_subtracted.star --o left.mrc --ctf",
        "relion_reconstruct --i job/run_data.star --o whole.mrc --ctf",
    ):
        call(project, *command.split())
    left, whole, kept = (mrcfile.read(project / name) for name in ("left.mrc", "whole.mrc", "domain/sweep_mask.mrc"))

    def share_left(part):
        return (left * part).sum() / (whole * part).sum()

    body = density(SCENE.fixed, BOX, CUTOFF)
    assert abs(share_left(body * (kept == 0))) < 0.02 and share_left(body) < 0.2  # the mask's edge takes in some
    for end in (0, -1):
        assert share_left(density(SCENE.parts[0].forms[end], BOX, CUTOFF)) == pytest.approx(1, abs=0.05)


def test_our_stacks_show_the_arm_alone_and_in_the_middle(relion, project, job, arm):
    call(project, "relion_reconstruct", "--i", job / "subtracted/particles.star", "--o", "alone.mrc", "--ctf")
    call(project, "relion_reconstruct", "--i", job / names.CLEANED, "--o", "with_body.mrc", "--ctf")
    mask, centred = (mrcfile.read(job / name) for name in (names.MASK, "subtracted/mask.mrc"))
    offset = np.rint(np.argwhere(mask >= 0.5).mean(0) - BOX // 2).astype(int)
    assert offset.any() and np.array_equal(np.roll(centred, offset, (0, 1, 2)), mask)
    left, whole = (
        np.roll(mrcfile.read(project / "alone.mrc"), offset, (0, 1, 2)),
        mrcfile.read(project / "with_body.mrc"),
    )
    body = density(SCENE.fixed, BOX, CUTOFF)
    assert abs((left * body).sum()) < 0.05 * (whole * body).sum()
    assert correlation(left * mask, density(arm, BOX, CUTOFF) * mask) > 0.95
    assert mrcfile.validate(job / f"subtracted/box{BOX}.mrcs", print_file=io.StringIO())


def test_continue_with_samples_and_a_disk_cache_gives_the_same(project, job, monkeypatch, capsys):
    """As a set too large for memory would run: early rounds on a sample, and the last maps from the stacks."""
    plan_images, refined = images.plan_images, rounds.refined

    def interrupted(parts, estimate, step):
        if estimate.rounds == 2:
            raise SolvarError("interrupted")
        return refined(parts, estimate, step)

    monkeypatch.setattr(refinement, "SAMPLE_VIEWS", PARTICLES // 2 - 10)
    monkeypatch.setattr(
        images, "plan_images", lambda *a: replace(plan_images(*a), cache_serves_maps=False, cache_device=None)
    )
    monkeypatch.setattr(rounds, "refined", interrupted)
    with pytest.raises(SolvarError, match="interrupted"):
        run(project, "again", **INPUT)
    monkeypatch.setattr(rounds, "refined", refined)
    with PretendGpu().installed():
        again = run(project, "again", **INPUT, subtract=True, gpu=0, verbose=True)
    assert "Continuing after round 2" in capsys.readouterr().out
    turns = [starfile.read(directory / names.MOTION_STAR)["solvarTurn"] for directory in (again, job)]
    assert (turns[0] - turns[1]).std() < 1
    assert difference(*(mrcfile.read(directory / "body.mrc") for directory in (again, job))) < 0.05
    stacks = (mrcfile.read(directory / f"subtracted/box{BOX}.mrcs") for directory in (again, job))
    assert difference(*(np.abs(np.fft.rfft2(stack)) for stack in stacks)) < 0.05


def test_tomographic_particles(tmp_path):
    project = simulate(tmp_path, particles=240, box=20, tilts=5, snr=2)
    run(project, in_parts="particles.star", in_mask="mask.mrc", states=2, refine_poses=False)
    with pytest.raises(SolvarError, match="these are tomographic"):
        run(project, "domain", **INPUT, subtract=True)
    job = run(project, "domain", **INPUT, part=1)
    turn = starfile.read(job / names.MOTION_STAR)["solvarTurn"]
    assert correlation(turn.to_numpy(), np.load(project / "truth.npz")["angle"]) > 0.97
    # The new poses hold the arm still: an ordinary reconstruction has all of it, and some blurred body on top.
    fit(project, "still", maps=True, in_parts=job / names.optimisation_set(names.DATA), rank=0, refine_poses=False)
    own = mrcfile.read(job / names.CONSENSUS)
    core = own > 0.5 * own.max()
    assert consensus(project / "still")[core].mean() > 0.95 * own[core].mean() > consensus(project / "job")[core].mean()
    assert consensus(run(project, "flex", "flex", in_parts=INPUT["in_parts"]))[core].mean() > 0.95 * own[core].mean()


def test_what_cannot_succeed_is_refused(project):
    with pytest.raises(SolvarError, match="states 1 to 3"):
        run(project, "refused", **INPUT, state=4)
    with pytest.raises(SolvarError, match="parts 1 to 1"):
        run(project, "refused", **INPUT, part=2)
    corner = np.zeros((BOX,) * 3, "f4")
    corner[2:8, 2:8, 2:8] = 1
    mrcfile.write(project / "corner.mrc", corner, voxel_size=256 / BOX)
    with pytest.raises(SolvarError, match="corner.mrc: nothing varies in there"):
        run(project, "refused", **INPUT, in_mask="corner.mrc")

    other = shutil.copytree(project / "job", project / "other")
    model = stored.load(other / names.FIT, Fit)
    for changes, message in (
        ({"supported": np.zeros(1, bool)}, "nothing moves"),
        ({"outlier": np.arange(PARTICLES) > 60}, "at least 50 in each"),
        ({"components": 0.5 * (model.mean * soft_mask(SCENE.parts[0].forms[16], BOX))[None]}, "comes and goes"),
    ):
        stored.save(other / names.FIT, replace(model, **changes))
        with pytest.raises(SolvarError, match=message):
            run(project, "refused", "domain", in_parts=other / names.DATA)
    assert not list((project / "refused").glob("*.mrc"))

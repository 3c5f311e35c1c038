"""The whole job, after a real main job on a swinging arm whose maps hold nothing beyond half of Nyquist."""

from dataclasses import replace

import mrcfile
import numpy as np
import pytest
import starfile
import torch
from pretend_gpu import PretendGpu
from whole_jobs import call, correlation, difference, run

from relion_solvar.fourier.volumes import fsc
from relion_solvar.pipeline.domain import images
from relion_solvar.pipeline.flex import rounds, start
from relion_solvar.results import flex_files, names, stored
from relion_solvar.results.domain_files import CHECKPOINT
from relion_solvar.simulate import SimulationSettings, simulate
from relion_solvar.simulate.density import density, soft_mask
from relion_solvar.simulate.scenes import make_scene

BOX, CUTOFF = 40, 0.5
SCENE, INPUT = make_scene(SimulationSettings(scene="hinge")), {"command": "flex", "in_parts": "job/run_data.star"}
ARM = SCENE.parts[0].forms
STARTS = []


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    project = simulate(tmp_path_factory.mktemp("arm"), particles=400, box=BOX, snr=1, cutoff=CUTOFF)
    run(project, in_parts="particles.star", in_mask="mask.mrc", rank=1, states=3, refine_poses=False)
    return project


@pytest.fixture(scope="module")
def job(project):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(start, "start", lambda *a, real=start.start: STARTS.append(real(*a)) or STARTS[0])
        return run(project, "flex", **INPUT)


def nearest(project, path):
    """The number of the true map that is most like this one, and their correlation where the arm goes."""
    found, states = mrcfile.read(path), np.load(project / "states.npy")
    moving = states.std(0) > 0.3 * states.std(0).max()
    likeness = [correlation(found[moving], state[moving]) for state in states]
    return int(np.argmax(likeness)), max(likeness)


def test_the_whole_molecule_is_sharp_and_has_its_density(project, job):
    index, likeness = nearest(project, job / names.CONSENSUS)
    assert 1 - likeness < 0.25 * (1 - nearest(project, project / "job" / names.CONSENSUS)[1])
    found, true = mrcfile.read(job / names.CONSENSUS), np.load(project / "states.npy")[index]
    for atoms in (SCENE.fixed, ARM[index]):
        part = density(atoms, BOX, CUTOFF)
        assert (found * part).sum() == pytest.approx((true * part).sum(), rel=0.1)


def test_the_halves_share_no_noise_and_relion_takes_them(relion, project, job):
    curve = fsc(*(torch.tensor(mrcfile.read(job / names.consensus_half(half))) for half in (1, 2)))
    assert abs(curve[round(CUTOFF * BOX / 2) + 1 : BOX // 2].mean()) < 0.03
    call(project, "relion_postprocess", "--i", job / names.consensus_half(1), "--mask", job / names.MASK, "--o", "./p")
    assert correlation(*map(mrcfile.read, (project / "p_masked.mrc", job / names.CONSENSUS))) > 0.95


def test_travel_and_movie_are_the_true_motion(project, job):
    travel, index = mrcfile.read(job / flex_files.TRAVEL), nearest(project, job / names.CONSENSUS)[0]

    def at(atoms):
        return travel[tuple(np.rint(atoms[:, ::-1] * BOX + BOX // 2).astype(int).T)]

    true = 256 * np.sqrt(np.var(ARM, axis=0).sum(1))
    assert np.median(at(ARM[index])) == pytest.approx(np.median(true), rel=0.2)
    assert np.median(at(SCENE.fixed)) < 0.1 * np.median(true)
    shown = [nearest(project, path)[0] for path in sorted(job.glob(names.FRAMES))]
    assert shown in (sorted(shown), sorted(shown)[::-1]) and np.ptp(shown) > 0.8 * len(ARM)
    assert mrcfile.read(job / flex_files.KEPT)[soft_mask(ARM[index], BOX) == 1].mean() < 0.2
    patches = starfile.read(job / names.MODEL_STAR)["patches"]
    assert patches["solvarUndone"][patches["solvarRmsTravel"].idxmax()] == 1


def test_continue_on_a_gpu_without_a_cache_gives_the_same(project, job, monkeypatch, capsys):
    """From the last round's checkpoint, wound back by one."""
    record = stored.load(job / CHECKPOINT, rounds.FlexCheckpoint)
    stored.save(project / "again" / CHECKPOINT, replace(record, rounds=record.rounds - 1))
    monkeypatch.setattr(start, "start", lambda *arguments: STARTS[0])
    monkeypatch.setattr(
        images, "plan_images", lambda *a, real=images.plan_images: replace(real(*a), cache_serves_maps=False)
    )
    with PretendGpu().installed():
        again = run(project, "again", **INPUT, gpu=0, verbose=True)
    assert f"Continuing after round {record.rounds - 1}" in capsys.readouterr().out
    assert difference(*(mrcfile.read(directory / names.CONSENSUS) for directory in (again, job))) < 0.05


def test_wrong_deformations_leave_the_consensus(project, job, monkeypatch, capsys):
    record = stored.load(job / CHECKPOINT, rounds.FlexCheckpoint)
    shuffled = [
        replace(own, coefficients=np.random.default_rng(0).permutation(own.coefficients)) for own in record.deformations
    ]
    stored.save(project / "wrong" / CHECKPOINT, replace(record, deformations=tuple(shuffled)))
    monkeypatch.setattr(start, "start", lambda *arguments: STARTS[0])
    wrong = run(project, "wrong", **INPUT)
    assert "so the maps are the consensus" in capsys.readouterr().out
    mask = mrcfile.read(project / "mask.mrc")  # beyond it, the two jobs filter under masks of their own
    assert difference(*(mrcfile.read(each / names.CONSENSUS) * mask for each in (wrong, project / "job"))) < 0.05
    assert mrcfile.read(wrong / flex_files.KEPT).min() == 1
    assert not list(wrong.glob(names.FRAMES))

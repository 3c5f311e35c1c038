"""The shortcuts that only large sets take, on small sets that are made to count as large."""

from dataclasses import replace

import numpy as np
import pytest
from pretend_gpu import PretendGpu
from whole_jobs import fit

from relion_solvar.pipeline import consensus, fitting
from relion_solvar.simulate import simulate
from relion_solvar.simulate.scoring import Truth
from relion_solvar.solver import schedule
from relion_solvar.tuning import TUNING

PERTURBED = {"in_parts": "perturbed.star", "in_mask": "mask.mrc"}
EARLY_STOP = {"search_cycles": 2.5, "detail_cycles": 2.5}  # which leaves shells to polish in a small box


@pytest.fixture
def steps(monkeypatch):
    """Each step that is taken: its stage, and the band, the first half's sample and the rank that it starts with."""
    taken = []

    def advance(problem, state):
        taken.append((state.stage, state.polishing_band or state.model.band, state.sample[0], state.model.rank))
        return schedule.advance(problem, state)

    monkeypatch.setattr(fitting, "advance", advance)
    return taken


def count_as_large(monkeypatch, views, **constants):
    for module in (schedule, consensus):
        monkeypatch.setattr(module, "TUNING", replace(TUNING, search_particles=views, **constants))


def pose_errors(project, found):
    return np.array(list(Truth.load(project).pose_errors(found.euler_degrees, found.origin_angstrom).values()))


def test_a_search_on_a_sample_is_as_accurate_as_one_on_all(tmp_path, monkeypatch):
    count_as_large(monkeypatch, 250)
    project = simulate(tmp_path, particles=1500, box=24, snr=0.4)
    quick, thorough = (fit(project, f"job_{value}", shortcuts=value, rank=3, **PERTURBED)[0] for value in (True, False))
    truth = Truth.load(project)
    assert truth.latent_r2(quick.latents) > truth.latent_r2(thorough.latents) - 0.01
    assert (pose_errors(project, quick) < 1.05 * pose_errors(project, thorough)).all()


def test_a_long_search_stays_on_the_sample_and_all_particles_then_catch_up(tmp_path, monkeypatch, steps):
    count_as_large(monkeypatch, 500)
    project = simulate(tmp_path, scene="ladder", particles=2400, box=24, snr=2, junk=0.1)
    found, truth = fit(project, **PERTURBED)[0], Truth.load(project)
    searching = [(sample, rank) for stage, _, sample, rank in steps if stage == "search"]
    assert {sample for sample, _ in searching} == {500} and searching[-1][1] > 7
    assert steps[-1][2] == 1200 and found.rank >= 7
    assert truth.latent_r2(found.latents) > 0.9 and pose_errors(project, found)[0] < 1.5
    assert found.outlier[truth.outlier].mean() > 0.9 and found.outlier[truth.good].mean() < 0.02


def test_poses_gain_from_shells_that_the_components_leave_out(tmp_path, monkeypatch, steps):
    count_as_large(monkeypatch, 500, **EARLY_STOP)
    project, errors = simulate(tmp_path, particles=1200, box=44, snr=0.3), {}
    for gains in ((False, False), (False, True), (True, True)):
        monkeypatch.setattr(
            schedule, "has_more_to_gain", lambda _, model, __, gains=gains: gains if model.band >= 10 else (True, True)
        )
        steps.clear()
        errors[gains] = pose_errors(project, fit(project, f"job{len(errors)}", rank=2, **PERTURBED)[0])
        assert (steps[-1][0] == "polish") == (gains == (False, True))
    assert (errors[False, True] < 0.9 * errors[False, False]).all()
    assert (errors[False, True] < 1.1 * errors[True, True]).all()


def test_the_shortcuts_and_the_choice_of_rank_run_on_a_gpu(tmp_path, monkeypatch, steps):
    count_as_large(monkeypatch, 150, **EARLY_STOP)
    monkeypatch.setattr(schedule, "has_more_to_gain", lambda *_: (False, True))
    project = simulate(tmp_path, particles=600, box=32, snr=2)
    with PretendGpu().installed():
        found = fit(project, gpu=0, **PERTURBED)[0]
    assert steps[0][2] == 150 and steps[-1][0] == "polish"
    assert found.rank and pose_errors(project, found)[0] < 1.5

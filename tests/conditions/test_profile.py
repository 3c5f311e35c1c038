"""The free energy along a motion, against an arm whose angles are known."""

from dataclasses import replace

import numpy as np
import pytest
from synthetic_conditions import results, two_states, write_job
from synthetic_latents import loop

from relion_solvar.io.particles.particle_table import read_table
from relion_solvar.parts.shapes import Part
from relion_solvar.pipeline.conditions import with_conditions
from relion_solvar.report.condition_text import profile_sentences

PLACES = np.linspace(0, 1, 200)


def swing(energies, count, rng, rank=3, sigmas=12):
    """A job whose conditions have these `energies` (C, 200) in kT. Its latents are a solid rod's own components."""
    weights = np.exp(-np.atleast_2d(energies))
    at = np.concatenate([rng.choice(200, count, p=each / each.sum()) for each in weights])
    maps = 1 / (1 + np.exp((np.abs(np.linspace(-1, 2, 300) - PLACES[:, None]) - 0.45) / 0.05))
    maps -= maps[at].mean(axis=0)
    curve = maps @ np.linalg.svd(maps[at[::10]], full_matrices=False)[2][:rank].T
    deviations = curve[at].std(axis=0) * sigmas / np.linalg.norm(np.diff(curve, axis=0), axis=1).sum()
    fit, states = results(curve[at] / curve[at].std(axis=0), 1 / (1 + deviations**2), rng)
    return replace(fit, eigenvalues=deviations**2), states


def profile_of(tmp_path, fit, states, groups=("one",)):
    return with_conditions(fit, states, read_table(write_job(tmp_path, fit, states, groups))).profile


def test_an_even_swing_is_flat_and_is_measured_in_angstroms(tmp_path):
    fit, states = swing(0 * PLACES, 6000, np.random.default_rng(0))
    arm = Part("moves", np.ones((2, 2, 2), bool), 0.1, travel_angstrom=27.0)
    profile = profile_of(tmp_path, fit, replace(states, parts=(arm,)))
    assert np.ptp(profile.energy_kt[0, 3:-3]) < 0.3 and not profile.barrier[1]
    assert profile.unit == "angstrom" and profile.coordinate[-1] == pytest.approx(29, abs=1.5)
    assert "flat" in profile_sentences(profile)[0] and "frozen" in profile_sentences(profile)[0]


def test_two_wells_give_their_barrier(tmp_path):
    energies = 2 * ((np.abs(PLACES - 0.5) / 0.35) ** 2 - 1) ** 2
    profile = profile_of(tmp_path, *swing(energies, 10000, np.random.default_rng(1), rank=2, sigmas=8))
    place, height, _ = profile.barrier
    assert height == pytest.approx(2, abs=0.5) and profile.coordinate[place] == pytest.approx(0.5, abs=0.1)


def test_each_condition_has_its_own_profile(tmp_path):
    fit, states = swing([0 * PLACES, 2 * PLACES], 4000, np.random.default_rng(2))
    profile = profile_of(tmp_path, fit, states, ("apo", "drug"))
    flat, tilted = profile.energy_kt[1:]
    assert abs(np.polyfit(profile.coordinate, tilted - flat, 1)[0]) == pytest.approx(2, abs=0.3)
    assert np.sqrt(np.mean(((flat - flat.mean()) / profile.error_kt[1]) ** 2)) < 1.5


def test_a_loop_is_flat_all_round(tmp_path):
    rng = np.random.default_rng(3)
    fit, states = results(loop(rng.random(4000), 1), [0.1, 0.1], rng)
    assert states.continua[0].closed
    assert np.ptp(profile_of(tmp_path, replace(fit, eigenvalues=np.ones(2)), states).energy_kt) < 0.3


def test_separate_classes_have_no_profile(tmp_path):
    assert profile_of(tmp_path, *two_states((0.4,), 3000, np.random.default_rng(4))[:2]) is None

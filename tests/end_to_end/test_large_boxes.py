"""Maps at a larger box than the solver's: how often the stacks are read, and what the states gain from it."""

from dataclasses import replace

import mrcfile
import numpy as np
import pytest
import torch
from whole_jobs import difference, run

from relion_solvar.data import budget, images
from relion_solvar.fourier.volumes import fsc
from relion_solvar.results import names, stored
from relion_solvar.results.records import States
from relion_solvar.simulate import simulate
from relion_solvar.simulate.scoring import Truth

PARTICLES, WORKING_BAND = 800, 7


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """The project, its job, and the rows that each reader of the stacks was asked for, in order."""
    project, reads = simulate(tmp_path_factory.mktemp("large"), particles=PARTICLES, box=28, snr=3), {}

    def read(reader, batches, real=images.ImageReader.read):
        reads.setdefault(reader, []).extend(np.concatenate(batches))
        return real(reader, batches)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(images.ImageReader, "read", read)
        patch.setattr(images, "BATCH_VIEWS", 100)
        options = {"in_parts": "particles.star", "in_mask": "mask.mrc", "refine_poses": False}
        return project, run(project, **options, box=2 * WORKING_BAND + 2, rank=1, states=3), list(reads.values())


def test_the_stacks_are_read_three_times_and_in_file_order(job):
    sweeps = job[2]
    assert len(sweeps) == 3
    for rows in sweeps:
        assert len(set(rows)) == len(rows) > 0.95 * PARTICLES
        assert (np.diff(rows) > 0).all()  # both halves at once


def test_halves_that_share_a_sweep_get_the_maps_of_halves_that_have_one_each(job, monkeypatch):
    apart = {"together": (False, False)}
    monkeypatch.setattr(budget, "plan_maps", lambda *given, real=budget.plan_maps: replace(real(*given), **apart))
    again = run(job[0], "again", "reconstruct", in_parts="job/run_data.star", states=3)
    for name in (names.state_half(state, half) for state in (1, 3) for half in (1, 2)):
        assert difference(mrcfile.read(again / name), mrcfile.read(job[1] / name)) < 1e-4


def test_states_differ_rightly_in_shells_that_the_solver_never_saw(job):
    project, directory, _ = job
    truth, labels = Truth.load(project), stored.load(directory / names.STATES, States).labels

    def average(name):
        return np.mean([mrcfile.read(directory / name(half)) for half in (1, 2)], axis=0)

    for state in (0, 2):
        found = average(lambda half, state=state: names.state_half(state + 1, half)) - average(names.consensus_half)
        true = truth.select(labels == state).mean - truth.mean
        assert fsc(torch.tensor(found), torch.tensor(true).float())[WORKING_BAND + 1 : WORKING_BAND + 3].min() > 0.6

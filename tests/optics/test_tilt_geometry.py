"""The geometry and the dose weight of tilts, against their formulas written out."""

import math

import numpy as np
import pytest
import torch

from relion_solvar import cli
from relion_solvar.io.tomography.reading import read_tilted_particles
from relion_solvar.optics.poses import rotations_from_euler, turned
from relion_solvar.optics.tilts import dose_weight, frames, image_poses
from relion_solvar.simulate.scoring import Truth


def test_the_dose_weight():
    weight = dose_weight(torch.tensor([0.0, 40, 40]), torch.tensor([0.0, 0, 4]), torch.tensor([0, 0.1**2]))
    expected = [[1, 1], [1, math.exp(-40 / (2 * (0.245 * 0.1**-1.665 + 2.81)))], [1, math.exp(-0.4)]]
    assert np.allclose(weight, expected)


def test_a_perturbed_project_has_one_error_in_3d_for_all_tilts(tmp_path):
    flags = (
        "--particles 300 --box 12 --tilts 3 --scene rigid --angle_error 2 --shift_error 1 --flaws all --premultiplied"
    )
    assert cli.main(["simulate", str(tmp_path), *flags.split()]) == 0
    particles = read_tilted_particles(tmp_path / "perturbed_optimisation_set.star").particles
    errors = Truth.load(tmp_path).pose_errors(particles.euler_degrees, particles.origin_angstrom)
    assert errors == pytest.approx({"out_of_plane": 2.51, "in_plane": 1.6, "shift": 1.6}, rel=0.15)
    assert particles.groups[0].premultiplied

    frame, owner = frames(particles), particles.particle
    rotations, origins = rotations_from_euler(particles.euler_degrees)[owner], particles.origin_angstrom[owner]
    turn = torch.from_numpy(np.random.default_rng(0).normal(size=(300, 3))[owner])
    particle_first = image_poses(turned(torch.from_numpy(rotations), turn).numpy(), origins, frame)[0]
    image_first = turned(torch.from_numpy(image_poses(rotations, origins, frame)[0]), turn)
    assert np.allclose(particle_first, image_first)

"""The grid of orientations."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from relion_solvar.optics.symmetry import symmetry_operators
from relion_solvar.solver.poses.templates import orientations

STEP = 0.25


@pytest.mark.parametrize("group", ["C1", "C3", "D2", "D7", "O", "I"])
def test_every_pose_has_a_copy_within_a_step_of_the_grid(group):
    operators = symmetry_operators(group)
    grid = orientations(STEP, operators)
    copies = Rotation.from_matrix((operators[:, None] @ Rotation.random(200, 0).as_matrix()).reshape(-1, 3, 3))
    nearness = np.abs(copies.as_quat() @ grid.as_quat().T).max(1).reshape(len(operators), -1).max(0)
    assert 2 * np.arccos(nearness.min()) < 1.1 * STEP
    assert len(grid) < 4 * len(orientations(STEP, np.eye(3)[None])) / len(operators)

"""Euler angles and small turns."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from relion_solvar.optics.poses import composed, euler_from_rotations, rotations_from_euler, turned, viewing_order

ANGLES = st.floats(-360, 360)
OFFSETS = st.just(0.0) | st.builds(lambda sign, power: sign * 10**power, st.sampled_from([-1, 1]), st.floats(-12, 0))
NEAR_POLES = st.builds(lambda pole, offset: pole + offset, st.sampled_from([0.0, 180.0, -180.0, 360.0]), OFFSETS)


@pytest.mark.filterwarnings("error::UserWarning")
@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(ANGLES, NEAR_POLES | ANGLES, ANGLES)
def test_angles_survive_a_round_trip(rot, tilt, psi):
    rotation = rotations_from_euler(np.array([[rot, tilt, psi]]))
    euler = euler_from_rotations(rotation)
    assert 0 <= euler[0, 1] <= 180 and np.abs(euler).max() <= 180
    np.testing.assert_allclose(rotations_from_euler(euler), rotation, atol=1e-6)
    np.testing.assert_allclose(rotations_from_euler(euler_from_rotations(np.float32(rotation))), rotation, atol=1e-6)


@pytest.mark.parametrize("radians", [0, 1e-6, 0.05, 3])
def test_a_turn_is_a_rotation_about_an_axis_of_the_map(radians):
    rng = np.random.default_rng(0)
    rotations, turn = Rotation.from_quat(rng.normal(size=(20, 4))), radians * rng.normal(size=(20, 3))
    found = turned(torch.tensor(rotations.as_matrix()), torch.tensor(turn))
    np.testing.assert_allclose(found, (Rotation.from_rotvec(turn) * rotations).as_matrix(), atol=1e-12)


def test_the_gradient_at_no_turn_is_right():
    rotation = torch.tensor(rotations_from_euler(np.array([[10.0, 50.0, -70.0]])))
    turn = torch.zeros((1, 3), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda turn: turned(rotation, turn), turn)


def test_viewing_order_makes_neighbours_of_similar_planes():
    rotations = Rotation.from_quat(np.random.default_rng(0).normal(size=(5000, 4))).as_matrix()
    order = viewing_order(rotations)
    normals = rotations[order, :, 2]
    assert sorted(order) == list(range(5000))
    assert np.median(np.degrees(np.arccos(np.abs((normals[1:] * normals[:-1]).sum(1))))) < 3


def test_turns_compose_as_scipy_has_it():
    first, then = (Rotation.random(200, seed) for seed in (1, 2))
    ours = composed(torch.tensor(first.as_rotvec()), torch.tensor(then.as_rotvec()))
    np.testing.assert_allclose(ours, (then * first).as_rotvec(), atol=1e-9)
    assert composed(torch.zeros(1, 3), torch.zeros(1, 3)).tolist() == [[0, 0, 0]]

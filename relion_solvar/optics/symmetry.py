"""Point groups in RELION's names and orientations."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import affine_transform
from scipy.spatial.transform import Rotation

from relion_solvar.errors import SolvarError

_GOLDEN = (1 + math.sqrt(5)) / 2
MAX_FOLD = 99
_Axis = tuple[int, tuple[float, float, float]]  # fold, direction
_I2: list[_Axis] = [(2, (0, 0, 1)), (5, (1, 0, _GOLDEN)), (3, (0, 1, _GOLDEN**2))]
_GENERATORS: dict[str, list[_Axis]] = {
    "T": [(3, (0, 0, 1)), (2, (0, math.sqrt(2), 1))],
    "O": [(3, (1, 1, 1)), (4, (0, 0, 1))],
    **dict.fromkeys(("I", "I1", "I2", "I3", "I4"), _I2),
}
# The other icosahedral settings are I2 turned about y, by these angles in radians.
_SETTINGS = {"I1": math.pi / 2, "I3": -math.atan(1 / _GOLDEN), "I4": math.atan(1 / _GOLDEN)}
POLYHEDRAL = ("I2", "I1", "I3", "I4", "O", "T")  # the largest first


@dataclass(frozen=True)
class Expansion:
    """The n rows as symmetry copies of m particles. Unless the input is expanded, each row is a particle."""

    group: str
    rows: np.ndarray  # (m,) the first of each particle
    particle: np.ndarray  # (n,) of each row
    turn: np.ndarray  # (n,) the operator that takes the pose of the particle's first row to the row's own


def generating_turns(name: str) -> np.ndarray:
    """(k, 3) rotation vectors in radians, from which the whole group follows."""
    name = name.strip().upper()
    setting = Rotation.from_rotvec([0, _SETTINGS.get(name, 0.0), 0])
    return np.array([setting.apply(axis) / np.linalg.norm(axis) * 2 * math.pi / fold for fold, axis in _axes(name)])


def symmetry_operators(name: str) -> np.ndarray:
    """(g, 3, 3) rotations of the map onto itself, the identity first."""
    generators, group = Rotation.from_rotvec(generating_turns(name)).as_matrix(), [np.eye(3)]
    for member in group:
        for generator in generators:
            product = generator @ member
            if np.abs(np.array(group) - product).max(axis=(1, 2)).min() > 1e-6:
                group.append(product)
    return np.array(group)


def symmetry_copies(volume: np.ndarray, name: str, spline_order: int) -> Iterator[np.ndarray]:
    """A (b, b, b) volume under each operator of the group, the identity first."""
    centre, turns = np.full(3, len(volume) // 2), symmetry_operators(name)[:, ::-1, ::-1]  # in the array's axes
    return (affine_transform(volume, turn, centre - turn @ centre, order=spline_order) for turn in turns)


def nearest_operator(rotations: np.ndarray, operators: np.ndarray) -> np.ndarray:
    """(...,) for (..., 3, 3) `rotations`, the number of the nearest of the (g, 3, 3) `operators`."""
    return np.tensordot(rotations.astype(np.float32), operators.astype(np.float32), ((-2, -1), (1, 2))).argmax(axis=-1)


def product_table(operators: np.ndarray) -> np.ndarray:
    """(g, g) the number of `operators[j] @ operators[k]`. A pose turned by k has at copy j what was at that copy."""
    return nearest_operator(operators[:, None] @ operators, operators)


def _axes(name: str) -> list[_Axis]:
    if name in _GENERATORS:
        return _GENERATORS[name]
    match = re.fullmatch(r"([CD])([0-9]{1,3})", name)
    if not match or not 1 <= int(match[2]) <= MAX_FOLD:
        raise SolvarError(
            f"--sym {name} is not a supported point group. "
            f"Give Cn or Dn (n up to {MAX_FOLD}), T, O, I, I1, I2, I3 or I4, as in Refine3D."
        )
    main: _Axis = (int(match[2]), (0, 0, 1))
    return [main] if match[1] == "C" else [main, (2, (1, 0, 0))]

"""RELION's Euler angles, and small changes to them.

A rotation R takes the image's Fourier pixel (kx, ky) to R @ (kx, ky, 0) in the map, in (x, y, z) order.
It is the transpose of RELION's own matrix.
"""

import warnings

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor


def rotations_from_euler(euler_degrees: np.ndarray) -> np.ndarray:
    """(n, 3) rot, tilt, psi to (n, 3, 3)."""
    return Rotation.from_euler("ZYZ", euler_degrees, degrees=True).as_matrix()


def euler_from_rotations(rotations: np.ndarray) -> np.ndarray:
    """(n, 3, 3) to (n, 3) rot, tilt, psi in degrees. At the poles, psi is 0."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")
        return Rotation.from_matrix(rotations).as_euler("ZYZ", degrees=True)


def turned(rotations: Tensor, turn_radians: Tensor) -> Tensor:
    """(n, 3, 3) rotations, each followed by a turn (n, 3) about an axis fixed in the map."""
    angle = turn_radians.norm(dim=1)[:, None, None]
    axis = turn_radians[:, :, None].expand(-1, -1, 3)
    once = torch.linalg.cross(axis, rotations, dim=1)
    twice = torch.linalg.cross(axis, once, dim=1)
    return rotations + torch.sinc(angle / torch.pi) * once + 0.5 * torch.sinc(angle / (2 * torch.pi)) ** 2 * twice


def quaternions(turn_radians: Tensor) -> Tensor:
    """(..., 3) rotation vectors to (..., 4) unit quaternions, the scalar last."""
    half = turn_radians.norm(dim=-1, keepdim=True) / 2
    return torch.cat([turn_radians * torch.sinc(half / torch.pi) / 2, half.cos()], -1)


def composed(first: Tensor, then: Tensor) -> Tensor:
    """(..., 3) the rotation vector, of at most half a turn, of the turn `first` followed by the turn `then`."""
    a, b = torch.broadcast_tensors(quaternions(then), quaternions(first))
    scalar = a[..., 3:] * b[..., 3:] - (a[..., :3] * b[..., :3]).sum(-1, keepdim=True)
    vector = a[..., 3:] * b[..., :3] + b[..., 3:] * a[..., :3] + torch.linalg.cross(a[..., :3], b[..., :3])
    half = torch.atan2(vector.norm(dim=-1, keepdim=True), scalar.abs())
    return vector * torch.where(scalar < 0, -2.0, 2.0) / torch.sinc(half / torch.pi)


def viewing_order(rotations: np.ndarray) -> np.ndarray:
    """(n,) an order in which neighbours slice the map along nearly the same plane: a Z curve on the hemisphere."""
    direction = rotations[:, :, 2] * np.where(rotations[:, 2:, 2] < 0, -1, 1)
    cell = ((direction[:, :2] / np.sqrt(1 + direction[:, 2:]) + 1) * 1023.5).astype(np.int64)
    key = sum((cell[:, 0] >> bit & 1) << 2 * bit | (cell[:, 1] >> bit & 1) << 2 * bit + 1 for bit in range(11))
    return np.argsort(key, kind="stable")

"""Which voxels move: the share of each voxel's density that belongs to the domain, given how the domain moves.

If the domain D moves by a placement T and the rest stays, a map changes by `T D - D`, which is linear in D. That
says nothing of density that the motion leaves unchanged, as on its axis. There, a voxel follows its neighbours,
so that the boundary runs through weak density.
"""

from itertools import product

import numpy as np
import torch
from scipy import optimize, sparse
from torch import Tensor

from relion_solvar.domain.rigid import inverse, moved, values_at, voxel_points

# Constants that shape the result
COHESION = 0.1  # weight of a voxel's ties to its neighbours, relative to what the motion says of a typical voxel
_STEPS = 60  # of L-BFGS in each round. The next round goes on from there


def domain_shares(reference: Tensor, dense: Tensor, changes: Tensor, placements: Tensor, start: Tensor) -> Tensor:
    """(b, b, b) from 0 to 1, of the `reference` map's density in the voxels that `dense` marks.

    `changes` (k, b, b, b) are other maps less the reference, with the domain at `placements` (k, 4, 4).
    `start` is a guess at the result.
    """
    points, scale = voxel_points(dense), float(reference[dense].square().mean().sqrt())
    density = reference[dense].numpy() / scale
    number = np.full(dense.shape, -1)
    number[dense.numpy()] = np.arange(len(points))

    # Where a voxel goes, the map gains its density and loses what was there. The same holds backwards.
    arrivals, departures = moved(placements, points), moved(inverse(placements), points)
    observed = torch.cat([values_at(changes, arrivals), -changes[:, dense]]).flatten().numpy() / scale
    stays = sparse.vstack([sparse.identity(len(points), np.float32, "csr")] * (2 * len(placements)))
    predict = (stays - _interpolation(torch.cat([arrivals, departures]).flatten(0, 1), number)) @ sparse.diags(density)
    weights = np.asarray(predict.power(2).sum(0)).ravel()
    ties = _ties(number, density) * (COHESION * float(weights.mean()))
    unit = 1 / np.sqrt(weights + ties.diagonal() + 1e-12)  # in which every unknown has the same curvature

    def misfit(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        shares = (scaled * unit).astype(np.float32)
        residual, strain = predict @ shares - observed, ties @ shares
        return float(residual @ residual + shares @ strain) / 2, (predict.T @ residual + strain) * unit.astype(float)

    bounds = optimize.Bounds(0, 1 / unit)
    first = start[dense].numpy() / unit
    best = optimize.minimize(misfit, first, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": _STEPS})
    return torch.zeros_like(reference).masked_scatter_(dense, torch.from_numpy(best.x * unit).float())


def _interpolation(points: Tensor, number: np.ndarray) -> sparse.csr_matrix:
    """(points, unknowns) trilinear weights. `number` (b, b, b) is each voxel's unknown, or -1."""
    box = len(number)
    place = (points.flip(1).numpy() * box + box // 2).clip(0, box - 1.001).T
    floor = place.astype(int)
    sides = np.stack([1 - (place - floor), place - floor]).astype(np.float32)
    first = np.ravel_multi_index(tuple(floor), number.shape)
    corners = list(product((0, 1), repeat=3))
    columns = np.stack([number.ravel()[first + (z * box + y) * box + x] for z, y, x in corners], 1)
    weights = np.stack([sides[z, 0] * sides[y, 1] * sides[x, 2] for z, y, x in corners], 1)
    known = columns >= 0
    starts = np.append(0, known.sum(1).cumsum())
    return sparse.csr_matrix((weights[known], columns[known], starts), (len(points), number.max() + 1))


def _ties(number: np.ndarray, density: np.ndarray) -> sparse.csr_matrix:
    """The Laplacian of the graph of touching voxels, whose edges are as strong as the density at their ends."""
    pairs = [np.stack([along[:-1].ravel(), along[1:].ravel()]) for along in (number.swapaxes(0, a) for a in range(3))]
    first, second = (ends := np.concatenate(pairs, 1))[:, ends.min(0) >= 0]
    edges = sparse.csr_matrix((density[first] * density[second], (first, second)), (len(density),) * 2)
    return sparse.csgraph.laplacian(edges + edges.T).tocsr()

"""The rival models of one island's latents: points, a curve, a sheet, a cloud, and classes with a motion inside."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from relion_solvar.latents.kmeans import kmeans
from relion_solvar.latents.lattices import NARROWEST_GAP, VALLEY, Axis, Lattice
from relion_solvar.latents.likelihood import Likelihood
from relion_solvar.latents.mixture import INFLATION, MOST_WIDE, Mixture, improve, improve_with_spread
from relion_solvar.latents.points import (
    ROW_SIGMAS,
    backbone,
    close_rows,
    merged,
    pruned,
    sigmas,
    unrolled,
    without_close_rows,
)
from relion_solvar.latents.shapes import Reading

LEAST_MOTION = 0.5  # variance, relative to the noise's. Flaws of the noise spread a rigid class nearly as much
CLOUD_PIECES = 12  # at most. They are wide, so more would only imitate points


@dataclass(frozen=True)
class Model:
    """A fitted mixture, and what it would mean."""

    mixture: Mixture
    classes: np.ndarray  # (K,) of each piece, from 0
    freedoms: np.ndarray  # (C,) degrees of freedom inside each class
    lattice: Lattice | None = None  # whose knots the mixture is
    is_clear: bool = True  # False if it only imitates another kind of model, and so names no verdict
    rivals_continua: bool = False  # though it has more classes than they, a tie does not go to them
    is_suspect: bool = False  # it may be imitating, and so counts only with a wide lead

    @property
    def reading(self) -> Reading:
        return Reading(len(self.freedoms), int(self.freedoms.max()))

    @classmethod
    def of_points(cls, points: Mixture, data: Likelihood) -> "Model":
        """Points imitate a continuum if many lie in close rows, or if they need all the noise that is allowed."""
        in_rows = np.isfinite(close_rows(points, data)).any(axis=1).mean()
        is_clear = bool(in_rows < 1 / 3) and (points.inflation, points.wide) < (INFLATION[1], MOST_WIDE)
        return cls(points, np.arange(len(points)), np.zeros(len(points), int), None, is_clear, is_suspect=bool(in_rows))

    @classmethod
    def of_lattice(cls, lattice: Lattice, data: Likelihood) -> "Model":
        knots, kind = lattice.knots, lattice.axes[0]
        if kind in ("open", "closed"):
            is_clear = len(lattice.axes) == 2 or not lattice.doubles_back(data)
            return cls(knots, np.zeros(len(knots), int), np.array([len(lattice.axes)]), lattice, is_clear)
        classes = lattice.stretches(data.whitening) if kind == "gapped" else np.indices(lattice.shape)[0].ravel()
        # A rigid class beside a motion needs no visible gap, and the motion alone is then no simpler an account.
        beside = lattice.peak_and_tail(data.whitening) if kind == "gapped" else None
        classes = classes if beside is None or classes.any() else beside
        inside = (knots.select(classes == each).covariance() for each in range(classes.max() + 1))
        freedoms = np.array([min(_freedoms(covariance, data), 1) for covariance in inside])
        filled = knots.weights > VALLEY * np.array([knots.weights[classes == each].max() for each in classes])
        between = sigmas(knots, data)[np.outer(filled, filled) & (classes[:, None] != classes)]
        is_apart = beside is not None or between.size > 0 and between.min() > 1
        is_clear = is_apart and not (kind == "gapped" and lattice.doubles_back(data))
        return cls(knots, classes, freedoms, lattice, bool(is_clear), beside is not None)

    @classmethod
    def of_cloud(cls, cloud: Mixture, data: Likelihood) -> "Model":
        """Pieces are in one class unless a typical particle would see a valley between them."""
        squared = sigmas(cloud, data.blurred(cloud.spread)) ** 2
        height = np.exp(-squared / 2) @ cloud.weights
        to_middles = (squared[:, None] + squared) / 2 - squared[:, :, None] / 4
        linked = np.exp(-to_middles / 2) @ cloud.weights > VALLEY * np.minimum.outer(height, height)
        (count, classes), freedom = connected_components(linked), _freedoms(cloud.spread, data)
        return cls(cloud, classes, np.full(count, freedom), None, freedom > (count == 1))

    def has_parted_ends(self, data: Likelihood) -> bool:
        """Whether it is an open curve with room for a further stretch between its ends."""
        if not (self.is_clear and self.lattice and self.lattice.axes == ("open",)):
            return False
        length = self.lattice.lengths(0, data.whitening).sum()
        return bool(sigmas(self.mixture, data)[0, -1] > max(ROW_SIGMAS, 2 * NARROWEST_GAP * length))

    def refitted(self, data: Likelihood) -> "Model":
        """The same model, fitted further to these particles."""
        if self.lattice is not None:
            return self.of_lattice(self.lattice.fitted(data, 1), data)
        if self.mixture.spread.any():
            return self.of_cloud(improve_with_spread(self.mixture, data, 3), data)
        return self.of_points(improve(self.mixture, data, 100), data)


def cloud_start(points: Mixture, data: Likelihood) -> Mixture:
    """A few wide pieces in place of the `points`."""
    few = merged(points, kmeans(points.means @ data.whitening, min(len(points), CLOUD_PIECES), seed=0))
    return replace(few, spread=few.covariance() / len(few))


def fit_models(points: Mixture, data: Likelihood, cloud: Mixture | None) -> dict[str, Model]:
    """Every model that could explain an island on which two or more `points` are needed, the simpler ones first.

    Without a `cloud` to start from, the points are known to be the frames of one motion, and only lines are fitted.
    """
    corners, rank = points.means[backbone(points, data)], points.means.shape[1]
    ends = 1.5 * corners[[0, -1]] - 0.5 * corners[[1, -2]]
    curve = Lattice.through(np.vstack([ends[0], corners, ends[1]]), ("open",), points, data).fitted(data, 3)
    lattices = {"curve": curve}
    if len(corners) > 3 and rank > 1:
        loop = Lattice.through(corners, ("closed",), points, data).fitted(data, 2)
        lattices = {"loop": loop.opened_at_gap(data)} | lattices
    if cloud is None:
        return {name: Model.of_lattice(lattice, data) for name, lattice in lattices.items()}

    lattices["peaks on a curve"] = replace(curve, axes=("gapped",)).fitted(data, 3)
    free = improve(points, data, 100)
    resolved = without_close_rows(free, data)
    models = {"points": Model.of_points(free, data), "resolved points": Model.of_points(resolved, data)}
    if rank > 1:
        # A sheet starts flat on the two widest directions, as the curve drawn out sideways, or through the points.
        first, second = _widest(points.covariance() + points.weigh(data).next_spread(), data)[:2, None] * [[-1], [1]]
        flat = points.weights @ points.means + second[:, None] + first
        sideways = _widest(curve.knots.weigh(data).next_spread(), data)[0] * [[-1], [1]]
        ribbon = curve.knots.means + sideways[:, None]
        lattices["sheet"] = _best([flat, ribbon, unrolled(points, data)], ("open", "open"), curve.knots, data)
        pairs = [(3 * grid + grid[::-1]) / 4 for grid in (flat, flat.transpose(1, 0, 2), ribbon)]
        lattices["two curves"] = _best(pairs, ("classes", "open"), curve.knots, data)
    cloud = improve_with_spread(cloud, data, 2)
    models |= {name: Model.of_lattice(lattice, data) for name, lattice in lattices.items()}
    return models | {"cloud": Model.of_cloud(pruned(cloud, data), data)}


def _best(starts: list[np.ndarray], axes: tuple[Axis, ...], noise: Mixture, data: Likelihood) -> Lattice:
    """The fit from the most promising of several grids of corners."""
    tried = [Lattice.through(corners, axes, noise, data).fitted(data, 1) for corners in starts]
    return max(tried, key=lambda lattice: lattice.knots.weigh(data).log_likelihood.sum()).fitted(data, 2)


def _widest(covariance: np.ndarray, data: Likelihood) -> np.ndarray:
    """(d, d) rows that reach two standard deviations along the axes of `covariance`, the widest in sigmas first."""
    variances, vectors = np.linalg.eigh(data.whitening.T @ covariance @ data.whitening)
    return (2 * vectors * np.sqrt(variances.clip(min=LEAST_MOTION))).T[::-1] @ np.linalg.inv(data.whitening)


def _freedoms(covariance: np.ndarray, data: Likelihood) -> int:
    """The number of directions in which `covariance` (d, d) is wide enough to be a motion."""
    return int(np.sum(np.linalg.eigvalsh(data.whitening.T @ covariance @ data.whitening) > LEAST_MOTION))

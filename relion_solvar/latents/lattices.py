"""Continua as mixtures whose pieces, the knots, lie close together on a smooth curve or sheet."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Literal

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter1d

from relion_solvar.latents.likelihood import Likelihood
from relion_solvar.latents.mixture import Mixture, improve
from relion_solvar.latents.points import ISLAND_SIGMAS, MOST_PIECES, ROW_SIGMAS, sigmas

VALLEY = 0.4  # of the lower peak's density. Below this, the particles between two peaks are too few for a continuum
RIPPLE = 0.7  # sigmas. Any finer rise and fall of the density along a line is chance
KNOT_SIGMAS = (1, 1.5)  # between the knots of a curve, and of a sheet. Closer ones would fit no better
EMPTY_END = 0.01  # share of the particles beyond the knots at each end, which would otherwise chase strays
KNOT_BLUR, POOLED = 0.4, 10  # knots, and particles, over which weights are smoothed: a continuum has no sharp peak
NARROWEST_GAP = 1 / 20  # of a loop. A narrower one is for the open curve to show
MOST_FOLDED = 0.25  # share of the particles where a line passes near itself. The two ends of a horseshoe hold fewer
TAIL_SIGMAS, LEAST_TAIL = 2.5, 0.15  # a tail has this share of the particles so far from the peak: noise gives 1%

# Along an axis the knots form a continuum with two ends, a loop, a line that may have gaps, or unrelated classes.
Axis = Literal["open", "closed", "gapped", "classes"]


@dataclass(frozen=True)
class Lattice:
    """A grid of knots with one or two axes."""

    knots: Mixture  # in the order of the grid
    axes: tuple[Axis, ...]
    shape: tuple[int, ...]

    @classmethod
    def through(cls, corners: np.ndarray, axes: tuple[Axis, ...], noise: Mixture, data: Likelihood) -> "Lattice":
        """Evenly filled, on the straight lines between a grid of `corners` (..., d), and with the mixture's `noise`."""
        means = corners.reshape(-1, corners.shape[-1])
        knots = replace(noise, weights=np.ones(len(means)), means=means, spread=0 * noise.spread)
        lattice = cls(knots, axes, corners.shape[:-1])._respaced(data)
        return replace(lattice, knots=replace(lattice.knots, weights=np.full(len(lattice), 1 / len(lattice))))

    def __len__(self) -> int:
        return len(self.knots)

    def lengths(self, axis: int, metric: np.ndarray) -> np.ndarray:
        """The length of each knot's stretch along an `axis`, in the grid's shape, of the latents @ `metric` (d, d)."""
        places = (self.knots.means @ metric).reshape(*self.shape, -1)
        if self.axes[axis] == "closed":
            return np.linalg.norm(np.roll(places, -1, axis) - np.roll(places, 1, axis), axis=-1) / 2 + 1e-9
        return np.linalg.norm(np.gradient(places, axis=axis), axis=-1) + 1e-9

    def fitted(self, data: Likelihood, rounds: int) -> "Lattice":
        """After `rounds` of some EM steps. Each round spaces the knots anew for the length that they have reached."""
        lattice = self
        for _ in range(rounds):
            lattice = lattice._respaced(data)._improved(data)
        return lattice

    def _respaced(self, data: Likelihood) -> "Lattice":
        """With the knots about a sigma apart along a curve, and somewhat more on a sheet."""
        grid = np.column_stack([self.knots.means, self.knots.weights]).reshape(*self.shape, -1)
        smooth = [axis for axis, kind in enumerate(self.axes) if kind != "classes"]
        for axis in smooth:
            own, is_closed = np.moveaxis(grid, axis, 0), self.axes[axis] == "closed"
            own = np.concatenate([own, own[:1]]) if is_closed else own
            steps = np.linalg.norm(np.diff(own[..., :-1] @ data.whitening, axis=0), axis=-1) + 1e-6
            arc = np.append(0, steps.reshape(len(steps), -1).mean(axis=1).cumsum())
            mass = own[..., -1].reshape(len(own), -1).sum(axis=1).cumsum()
            filled = np.searchsorted(mass, mass[-1] * np.array([EMPTY_END, 1 - EMPTY_END]))
            ends = arc[[0, -1]] if is_closed or filled[0] == filled[1] else arc[filled]
            own[..., -1] = (own[..., -1].T / np.gradient(arc)).T  # from weights to densities
            count = np.clip(
                np.ptp(ends) / KNOT_SIGMAS[len(smooth) - 1], 10 / len(smooth), MOST_PIECES ** (1 / len(smooth))
            )
            places = np.linspace(ends[0], ends[1], int(count) + 1, endpoint=not is_closed)
            grid = np.moveaxis(make_interp_spline(arc, own, k=1)(places), 0, axis)
        table = grid.reshape(-1, grid.shape[-1])
        knots = replace(self.knots, weights=table[:, -1] / table[:, -1].sum(), means=table[:, :-1])
        return Lattice(knots, self.axes, grid.shape[:-1])

    def _improved(self, data: Likelihood) -> "Lattice":
        basis = reduce(np.kron, (self._basis(axis, data.whitening) for axis in range(len(self.axes))))
        unwhiten = np.linalg.inv(data.whitening)

        def constrained(free: Mixture) -> Mixture:
            # Each knot counts by its particles and one more, which holds the empty ones in place.
            root = np.sqrt(len(data) * free.weights + 1)[:, None]
            terms = np.linalg.qr(root * basis)[0]
            # In these units a coefficient's noise is 1. Those that chance could give are dropped, and others shrink.
            sizes = terms.T @ (root * free.means @ data.whitening)
            chance = max(2, np.log(sizes.size))
            sizes *= 1 - chance / np.maximum(sizes**2, chance)
            smooth = replace(free, means=terms @ sizes @ unwhiten / root)
            return replace(smooth, weights=replace(self, knots=smooth)._allowed_weights(data))

        return replace(self, knots=improve(self.knots, data, 15, constrained))

    def _basis(self, axis: int, whitening: np.ndarray) -> np.ndarray:
        """(knots, terms) along one axis, the smoothest first. A curve can turn as often as points are resolved."""
        count, kind = self.shape[axis], self.axes[axis]
        if kind == "classes":
            return np.eye(count)
        length = self.lengths(axis, whitening).mean() * count
        degree = 1 if len(whitening) == 1 else int(min(1.5 + length / ROW_SIGMAS, count // 2))
        if kind != "closed":
            return np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, count), degree))[0]
        angles = np.outer(np.arange(count) / count, 2 * np.pi * np.arange(1, 2 + degree // 2))
        return np.column_stack([np.ones(count), np.dstack([np.cos(angles), np.sin(angles)]).reshape(count, -1)])

    def _allowed_weights(self, data: Likelihood) -> np.ndarray:
        """(K,) the knots' weights, smoothed a little, and with the valleys of a continuum filled up to VALLEY."""
        weights = self.knots.weights.reshape(self.shape)
        for axis, kind in enumerate(self.axes):
            if kind != "classes":
                blur = max(KNOT_BLUR * (kind != "gapped"), POOLED * self.shape[axis] / len(data))
                weights = gaussian_filter1d(weights, blur, axis, mode="wrap" if kind == "closed" else "reflect")
            if kind in ("open", "closed"):
                lengths = self.lengths(axis, data.whitening)
                peaks = _lower_peaks(weights / lengths, axis) if kind == "open" else np.mean(weights / lengths)
                weights = np.maximum(weights, VALLEY * peaks * lengths)
        return weights.ravel() / weights.sum()

    def opened_at_gap(self, data: Likelihood) -> "Lattice":
        """A loop as it is, unless the particles would leave a stretch of it empty, as between a horseshoe's ends."""
        free = improve(self.knots, data, 60, lambda moved: replace(moved, means=self.knots.means))
        lengths = self.lengths(0, data.whitening)
        blur = max(RIPPLE / max(lengths.mean(), 0.1), NARROWEST_GAP * len(self))
        density = gaussian_filter1d(free.weights / lengths, blur, mode="wrap")
        order = np.roll(np.arange(len(self)), -density.argmin())
        filled = np.flatnonzero(density[order] > VALLEY * density.mean())
        if len(filled) in (1, len(self)):
            return self
        order = order[filled[0] : filled[-1] + 1]
        return Lattice(free.select(order), ("open",), (len(order),)).fitted(data, 2)

    def doubles_back(self, data: Likelihood) -> bool:
        """Whether a line passes near itself. That is how it imitates a sheet, or a loop imitates an open curve."""
        arc, distance = self.lengths(0, data.whitening).cumsum(), sigmas(self.knots, data)
        along = np.abs(arc[:, None] - arc)
        along = np.minimum(along, arc[-1] - along) if self.axes == ("closed",) else along
        folded = ((distance < ISLAND_SIGMAS) & (along > 2 * distance + 2)).any(axis=1)
        return bool(self.knots.weights[folded].sum() > MOST_FOLDED)

    def stretches(self, whitening: np.ndarray) -> np.ndarray:
        """The class (K,) of each knot of a line, from 0. A class ends in the middle of each valley.

        Valleys that hold much of the particles are no gaps, but the fast part of a motion whose ends pile up.
        """
        lengths = self.lengths(0, whitening)
        density = gaussian_filter1d(self.knots.weights / lengths, RIPPLE / max(lengths.mean(), 0.1))
        low = np.flatnonzero(density < VALLEY * _lower_peaks(density, 0))
        valleys = np.split(low, np.flatnonzero(np.diff(low) > 1) + 1)
        is_thin = self.knots.weights[low].sum() < VALLEY / 2
        cuts = [(valley[0] + valley[-1]) / 2 for valley in valleys if len(valley) and is_thin]
        return np.searchsorted(cuts, np.arange(len(self)))

    def peak_and_tail(self, whitening: np.ndarray) -> np.ndarray | None:
        """The class (K,) of each knot of a line on which most particles lie in one place, and many far from it."""
        arc, weights = self.lengths(0, whitening).cumsum(), self.knots.weights
        distance = np.abs(arc[:, None] - arc)
        near = (distance < 1) @ weights
        is_far = distance[near.argmax()] > TAIL_SIGMAS
        one_side = np.ptp(np.sign(arc - arc[near.argmax()])[is_far]) == 0 if is_far.any() else False
        return is_far.astype(int) if one_side and near.max() > 0.5 and weights[is_far].sum() > LEAST_TAIL else None


def _lower_peaks(density: np.ndarray, axis: int) -> np.ndarray:
    """For each knot, the lower of the highest densities before and after it along an `axis`."""
    after = np.flip(np.maximum.accumulate(np.flip(density, axis), axis), axis)
    return np.minimum(np.maximum.accumulate(density, axis), after)

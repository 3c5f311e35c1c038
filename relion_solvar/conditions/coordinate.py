"""A physical coordinate along a path in the latents: one in which the molecule moves evenly.

Equal steps of a motion change the true map equally, so the coordinate is the length of that change. But a few
components hold less of it near the ends of a path, where the particles of an even swing therefore seem to pile up. How
much less is known only roughly, so it is fitted with the profile, and is part of its error.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

STEPS = 40  # along a motion
MIDDLES = (np.arange(STEPS) + 0.5) / STEPS  # of those steps, as shares of the whole motion

# In simulated swings and bends of rank 2 to 6, a path keeps about this share of its speed at the very ends, and has
# regained most of it after this share of the motion.
END_SPEED, END_REACH = 0.3, 0.08
# Priors on how far each end lies beyond the path's, as a share of its length, and on the logarithm of each one's reach.
SHAPE_SD = np.array([0.1, 0.1, 0.3, 0.3])
UNEVENNESS = 0.1  # of its speed between the ends, which is not corrected. It adds as many kT to a profile's error


@dataclass(frozen=True)
class Path:
    points: np.ndarray  # (m, d) latents. A loop ends where it began
    norms: np.ndarray  # (d,) of the components, so that a length is a change of the map
    closed: bool

    def even_steps(self, shape: np.ndarray | None = None) -> np.ndarray:
        """(STEPS, d) the latents at MIDDLES. `shape` (4,) departs from the usual one in the ways of SHAPE_SD."""
        places = MIDDLES
        if not self.closed:
            before, after, *reaches = np.zeros(4) if shape is None else shape
            distance = np.array([MIDDLES, 1 - MIDDLES]) / (END_REACH * np.exp(reaches))[:, None]
            speed = 1 - (1 - END_SPEED) * np.exp(-np.square(distance)).max(axis=0)
            places = (speed.cumsum() - speed / 2) / speed.sum() * (1 + before + after) - before
        arc = np.append(0, np.linalg.norm(np.diff(self.points, axis=0) * self.norms, axis=1).cumsum())
        even = np.linspace(0, 1, STEPS)
        corners = np.column_stack([np.interp(even * arc[-1], arc, column) for column in self.points.T])
        return make_interp_spline(even, corners, k=1)(places)

    def through(self, steps: np.ndarray) -> "Path":
        """Such a path through the middles (STEPS, d) of its steps."""
        ends = (steps[[0, 0]] + steps[-1]) / 2 if self.closed else 1.5 * steps[[0, -1]] - 0.5 * steps[[1, -2]]
        return Path(np.vstack([ends[0], steps, ends[1]]), self.norms, self.closed)

    def waves(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """(STEPS, count) the slowest waves along it, level at any ends; and (count,) how many cycles each makes."""
        order = np.arange(count)
        cycles = (order + 1) // 2 if self.closed else order / 2
        return np.cos(2 * np.pi * (np.outer(MIDDLES, cycles) + self.closed * (order % 2) / 4)), cycles

"""Whether two parts change together.

The fit has made the true latents' covariance the identity. So the cosine between two parts' axes is the correlation of
their true coordinates, and no particle's noise dilutes it.
"""

from dataclasses import dataclass, replace

import numpy as np

from relion_solvar.latents.likelihood import SAMPLE, Posteriors
from relion_solvar.latents.mixture import improve, many_points
from relion_solvar.parts.coordinates import PLACES, along
from relion_solvar.parts.shapes import Coupling, Part

LEAST_AXIS = 0.2  # of the variance along a part's main axis. A weaker axis may be what leaks in from another part
AXIS_ERROR = 0.02  # radians by which the filters turn an axis, however many particles there are
HIDDEN_SNR = 0.3  # in one image. A part's own share of a change gets no component if it is weaker than about this
STILL = 0.4  # of a part's spread where it moves. The deconvolved spread of a part at rest stays below


@dataclass(frozen=True)
class Located:
    """A part, with its own principal components."""

    part: Part
    axes: np.ndarray  # (d, r) orthonormal rows in the latents: the main ones, largest first
    own: float  # share of the change along its main axis that lies in the part
    shown: float  # share of the variance along those axes that single images show

    @classmethod
    def of(cls, part: Part, shares: np.ndarray, axes: np.ndarray, own: float, sample: Posteriors) -> "Located":
        """From all of its `axes` (d, r), which hold these falling `shares` (d,) of its variance."""
        axes = axes[shares >= LEAST_AXIS * shares[0]]
        return cls(part, axes, own, float(np.clip(1 - along(sample, axes).variances.mean(), 1e-3, 1 - 1e-3)))

    @property
    def hidden(self) -> float:
        """By how much its true coordinate may correlate less than fully with the fitted one."""
        snr = self.own * self.shown / (1 - self.shown)
        return float(1 - np.sqrt(snr / (snr + HIDDEN_SNR)))


def find_couplings(parts: list[Located], particles: Posteriors, seed: int) -> tuple[Coupling, ...]:
    """Of every pair."""
    sample, couplings = particles.sample(SAMPLE, seed), []
    for first, second in zip(*(index.tolist() for index in np.triu_indices(len(parts), 1)), strict=True):
        one, other = parts[first], parts[second]
        cosines = one.axes @ other.axes.T
        strength = min(float(np.linalg.norm(cosines, 2)), 1.0)
        variance = cosines.size * (1 / (len(particles) * one.shown * other.shown) + AXIS_ERROR**2)
        hidden = strength * max(one.hidden, other.hidden) / 2
        found = Coupling(first, second, strength, float(np.sqrt(variance + hidden**2)))
        kinds = one.part.kind, other.part.kind
        if kinds == ("comes_and_goes",) * 2:
            found = replace(found, sign=int(np.sign(cosines[0, 0])))
        elif found.is_shown and set(kinds) == {"comes_and_goes", "moves"}:
            piece, body = (one, other) if kinds[1] == "moves" else (other, one)
            found = replace(found, moves_only_if=_moves_only_if(piece.axes[0], body.axes[0], sample, seed))
        couplings.append(found)
    return tuple(couplings)


def _moves_only_if(presence: np.ndarray, motion: np.ndarray, sample: Posteriors, seed: int) -> bool | None:
    """Whether the spread along `motion` (r,) is confined to the upper (True) or lower (False) level of `presence`."""
    across = motion - (motion @ presence) * presence
    if np.linalg.norm(across) < STILL / 2:  # the two are one change
        return None
    particles = along(sample, np.stack([presence, across / np.linalg.norm(across)]))
    data = particles.likelihood()
    found = improve(many_points(particles, data, PLACES, seed), data, 200)
    level = found.means[:, 0] - found.weights @ found.means[:, 0]
    is_there = level > (found.weights @ level**3) / (2 * found.weights @ level**2)  # half-way between two levels
    if is_there.all() or not is_there.any():
        return None
    missing, there = (found.select(each).covariance()[1, 1] for each in (~is_there, is_there))
    return bool(there > missing) if min(missing, there) < STILL**2 * max(missing, there) else None

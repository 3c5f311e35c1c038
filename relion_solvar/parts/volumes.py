"""The linear model on the small grid on which parts are sought, and what is measured of a region of it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch

from relion_solvar.fourier.resampling import resample_map, resample_mask

MOST_BOX = 64  # voxels. A part is much wider than one of these, and the cost grows as their number


@dataclass(frozen=True)
class Volumes:
    """The map at latent z is `mean + z @ components`, in units of the molecule's own density. b <= MOST_BOX."""

    mean: np.ndarray  # (b, b, b) 0 in the solvent, and 1 where the densest hundredth of the molecule begins
    components: np.ndarray  # (r, b, b, b)
    molecule: np.ndarray  # (b, b, b) bool
    voxel_angstrom: float
    shows_mass: bool = True  # False if the components were high-passed, so that no change has any

    @classmethod
    def of(cls, mean: np.ndarray, components: Iterable[np.ndarray], mask: np.ndarray, width_angstrom: float) -> Self:
        """From maps and the `mask` of the whole molecule, each on any box."""
        box = min(len(mean), MOST_BOX)
        small = np.stack([resample_map(torch.tensor(each).float(), box).numpy() for each in (mean, *components)])
        soft = resample_mask(torch.tensor(mask).float(), box).numpy()
        molecule, edge = soft >= 0.5 * soft.max(), (soft > 0.05) & (soft < 0.5)
        small[0] -= np.median(small[0][edge] if edge.any() else small[0])
        small /= max(np.quantile(small[0][molecule], 0.99), 1e-3 * np.abs(small).max(), 1e-30)
        return cls(small[0], small[1:], molecule, width_angstrom / box)

    def at(self, latent: np.ndarray) -> np.ndarray:
        """(b, b, b) the map at `latent` (r,)."""
        return self.mean + np.tensordot(latent.astype(np.float32), self.components, 1)

    def mass(self, region: np.ndarray | None = None) -> float:
        """Of the mean, in the (b, b, b) bool `region` or in the whole molecule."""
        return float(self.mean[self.molecule if region is None else region].clip(0).sum()) + 1e-30

    def products(self, region: np.ndarray) -> np.ndarray:
        """(r, r) the components' inner products in the (b, b, b) bool `region`."""
        values = self.components[:, region]
        return (values @ values.T).astype(float)

    def axes(self, region: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The region's own principal components: (r,) falling shares of its variance, and (r, r) unit rows."""
        variances, vectors = np.linalg.eigh(self.products(region))
        signs = np.where(self.components[:, region].sum(axis=1) @ vectors < 0, -1, 1)  # mass rises along each
        return variances[::-1].clip(0) / variances.sum(), (vectors * signs).T[::-1].copy()

    def share_in(self, region: np.ndarray, axis: np.ndarray | None = None) -> float:
        """How much of the change along an `axis` (r,) lies in the region. By default, along its own main axis."""
        axis = self.axes(region)[1][0] if axis is None else axis
        return float(axis @ self.products(region) @ axis / (axis @ self._all_products @ axis))

    @cached_property
    def _all_products(self) -> np.ndarray:
        return self.products(np.ones_like(self.molecule))

    def imbalance(self, region: np.ndarray) -> float:
        """How much the region's mass varies, over how much its voxels do: 0 if it only moves, 1 if it only leaves.

        Voxels count by their own change, so that the faint halo of a filtered piece does not cancel it.
        """
        values = self.components[:, region]
        size = np.linalg.norm(values, axis=0)
        return float(np.linalg.norm(values @ size) / max(size @ size, 1e-30))

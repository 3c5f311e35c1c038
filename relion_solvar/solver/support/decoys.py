"""What each image says about each component, beside what its decoys say. The equations are in docs/method.md.

Neighbours, ice and errors of the noise spectrum add variance along a component too, but they know nothing of the
molecule's orientation. A decoy is the image's own residual, turned in the plane and put back under the model: it has
the same noise, and none of the change.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.disc import reoriented
from relion_solvar.fourier.resampling import resample_mask
from relion_solvar.kernels.gridding import Grid
from relion_solvar.kernels.interface import Reordered
from relion_solvar.kernels.tilts import ViewBatch
from relion_solvar.solver.collective import gather_rows
from relion_solvar.solver.gauge import imaging_modes
from relion_solvar.solver.model import HalfModel
from relion_solvar.solver.posterior import Posterior, residual_mix
from relion_solvar.solver.priors import with_shown_latents
from relion_solvar.solver.problem import Shared
from relion_solvar.solver.sweeps import observe, prior_factor_for, tangent
from relion_solvar.solver.views import Views
from relion_solvar.tuning import TUNING

# Quarter turns and diagonal mirrors take a tip to a flank. Only a half turn keeps a particle's tilts one 3D scene.
_TURNS = [((0, -1), (1, 0)), ((0, 1), (-1, 0)), ((0, 1), (1, 0)), ((0, -1), (-1, 0))]
_TURNS_OF_TILTS = [((-1, 0), (0, -1))]
_LEAST_BLOCKS = 64  # of like directions, so that each spans at most about 25 degrees


@dataclass(frozen=True)
class Slopes:
    """Of n views' log-likelihoods in their r latents, with every variable marginalised under its prior."""

    slope: Tensor  # (n, 1 + decoys, r) of the image, then of each decoy, which holds a draw of all variables
    information: Tensor  # (n, r, r) the curvature, which they share
    drawn: Tensor  # (n, r) the latents of that draw
    weight: Tensor  # (n,)
    place: Tensor  # (n,) int64, equal for the views of one particle
    position: Tensor  # (n,) int64 among those of all processes, in order of viewing direction
    count: int  # of those

    def without(self, latents: slice) -> "Slopes":
        """In these latents alone, which the decoys no longer hold, and less what views from one direction share.

        That is an error of the mean. Each view is compared with those before it, which leaves them uncorrelated.
        """
        information, slope = self.information[:, latents, latents], self.slope[..., latents].clone()
        slope[:, 1:].sub_(self.drawn[:, None, latents] @ information)
        own = information.diagonal(dim1=1, dim2=2).mean(1).clamp(min=0)[:, None, None]
        total, known = self._before(slope), self._before(own)
        slope = (known * slope - own * total) / (known * (known + own)).clamp(min=1e-12).sqrt()
        return replace(self, slope=slope, information=information, drawn=0 * self.drawn[:, latents])

    def _before(self, values: Tensor) -> Tensor:
        """(n, a, b) weighted sums of the `values` of the earlier views in each one's block of like directions."""
        size = min(max(self.count // _LEAST_BLOCKS, 2), TUNING.like_views)
        rows = gather_rows(values * self.weight[:, None, None], self.position, -(-self.count // size) * size)
        earlier = torch.ones((size, size), device=values.device).tril(-1) @ rows.flatten(1).unflatten(0, (-1, size))
        return earlier.reshape(rows.shape).index_select(0, self.position)


def slopes(shared: Shared, views: Views, half: HalfModel, places: range, decoys: int) -> Slopes:
    """Of the particles at these `places`. Each image's contrast, pose, blur and background are nuisances."""
    chosen = np.flatnonzero((views.place >= places.start) & (views.place < places.stop))
    taken = (views.order >= places.start) & (views.order < places.stop)
    views, half = views.select(chosen), half.select(views.tensor(chosen))
    latents, half, parts = slice(1, half.channels), _with_imaging_modes(shared, half), []
    grid, turns = shared.kernel.to_grid(half.volumes), _TURNS_OF_TILTS if views.tilts else _TURNS[:decoys]
    observations = observe(shared, views, half, grid)
    factor = with_shown_latents(observations, prior_factor_for(half, observations))
    batches = views.batches(half.poses, views.weighting(shared.noise, shared.band))
    for chunk, (part, batch) in zip(observations, batches, strict=True):
        posterior = Posterior.of(chunk, factor)
        draw = posterior.drawn(views.normal(part, len(factor)))
        residuals = _turned_residuals(shared, grid, batch, draw, tangent(shared, half.part(part)), turns)
        departure = draw.unit_mean @ factor.T
        signals = torch.cat([chunk.signal[:, None], residuals + departure[:, None] @ chunk.precision], 1)
        coupling = chunk.precision[:, latents] @ factor
        absorbed = coupling @ posterior.unit_covariance
        slope = signals[..., latents] - signals @ factor @ absorbed.mT
        information = chunk.precision[:, latents, latents] - absorbed @ coupling.mT
        parts.append((slope, information, departure[:, latents], chunk.weight))
    slope, information, drawn, weight = map(torch.cat, zip(*parts, strict=True))
    place, position = map(views.tensor, (views.place - places.start, np.cumsum(taken)[views.position] - 1))
    return Slopes(slope, information, drawn, weight, place, position, int(taken.sum()))


def _with_imaging_modes(shared: Shared, half: HalfModel) -> HalfModel:
    modes = imaging_modes(half.volumes[0], resample_mask(shared.mask, half.box), shared.diameter) / 2
    coefficients = torch.nn.functional.pad(half.coefficients, (0, len(modes)))
    uncertainty = torch.nn.functional.pad(half.uncertainty, (0, len(modes)) * 2)
    return replace(half, volumes=torch.cat([half.volumes, modes]), coefficients=coefficients, uncertainty=uncertainty)


def _turned_residuals(
    shared: Shared, grid: Grid, batch: ViewBatch, drawn: Posterior, tangent: Tensor | None, turns: list
) -> Tensor:
    """(n, decoys, v) inner products of the variables' columns with each turned residual, as `Observations.signal`."""
    observations, index = drawn.observations, torch.arange(batch.pixel_count, device=batch.gain.device).float()
    # An image that holds each pixel's index, turned, shows where each pixel comes from and whether it is conjugated.
    moves = torch.cat([reoriented(torch.complex(index, 1 + 0 * index)[None], turn) for turn in turns])
    residual = shared.kernel.combine(grid, batch, residual_mix(drawn), tangent)
    residuals = Reordered(residual, moves.real.long(), moves.imag)
    signals = observations.layout.of_columns(shared.kernel.products(grid, batch, residuals, tangent), 2)
    return signals * (observations.scale / observations.noise[:, None])[:, None]

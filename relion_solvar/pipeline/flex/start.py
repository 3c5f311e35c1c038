"""The patches, and each half's first deformations, from the main job's model."""

from dataclasses import dataclass

import numpy as np
import torch

from relion_solvar.domain.finding import LinearModel
from relion_solvar.domain.rigid import to_twist
from relion_solvar.errors import SolvarError
from relion_solvar.flex.modes import Deformations
from relion_solvar.flex.patches import Patches, find_patches
from relion_solvar.fourier.resampling import resample_mask
from relion_solvar.options.domain import FlexOptions
from relion_solvar.parts.division import LEAST_LEAVING, divide
from relion_solvar.parts.volumes import Volumes
from relion_solvar.pipeline.domain import search
from relion_solvar.pipeline.domain.images import HalfViews
from relion_solvar.results.finished import FinishedJob
from relion_solvar.results.records import Halves
from relion_solvar.solver.posterior import matrix_power


@dataclass(frozen=True)
class Start:
    patches: Patches
    state: int  # of the main job, from 0, whose frame the maps take
    leaves_some: bool  # whether something comes and goes or is diffuse, and so lies in no patch
    deformations: list[Deformations]  # of each half, from its own latents


def start(
    options: FlexOptions, finished: FinishedJob, halves: Halves, rows: np.ndarray, both: list[HalfViews]
) -> Start:
    """From the latents of these `rows`, whose views are `both`."""
    model, latents = search.linear_model(finished.fit, halves, rows)
    state, home = search.home_state(options, finished, rows)
    unsteady = _unsteady(finished, model, latents)
    patches = find_patches(model, latents, torch.from_numpy(home).float(), ~unsteady, options.seed)
    if patches is None:
        raise SolvarError(
            f"{finished.directory}: nearly all of the density comes and goes, so no motion can be followed. "
            "Use the maps of the states, or run the main job again on the particles of one class."
        )
    deformations = []
    for half in both:
        placements = (half.own(track.waypoints).placements(track.placements, half.latents) for track in patches.tracks)
        deformations.append(Deformations.of(torch.stack(list(map(to_twist, placements)), 1), patches.weighted_metrics))
    return Start(patches, state, bool(unsteady.any()), deformations)


def _unsteady(finished: FinishedJob, model: LinearModel, latents: torch.Tensor) -> torch.Tensor:
    """(b, b, b) bool: the diffuse parts, and those that come and go among the particles with these (n, r) `latents`.

    The second kind is sought anew, because a selection may always have a part that the main job found missing.
    """
    fit, spread = finished.fit, matrix_power(torch.atleast_2d(latents.T.cov()), 0.5)
    maps = model.maps_at(latents.mean(0)[None])[0], torch.tensordot(spread, model.components, 1), model.mask
    volumes = Volumes.of(maps[0].numpy(), maps[1].numpy(), maps[2].numpy(), fit.box * fit.pixel_size_angstrom)
    regions = [region for region in divide(volumes) if volumes.imbalance(region) > LEAST_LEAVING]
    unsteady = torch.zeros_like(model.mask, dtype=torch.bool)
    for region in regions + [part.region for part in finished.states.parts if part.kind == "diffuse"]:
        unsteady |= resample_mask(torch.from_numpy(region).float(), len(unsteady)) > 0.5
    return unsteady

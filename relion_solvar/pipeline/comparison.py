"""Each pair of written half-maps compared: their FSC, that of what differs from the consensus, and their sum."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.resampling import resample_mask
from relion_solvar.fourier.volumes import resolved_shell
from relion_solvar.io.maps import read_map, write_map
from relion_solvar.maps.filtering import filtered_sum
from relion_solvar.maps.mask_correction import fsc_in_mask
from relion_solvar.maps.moving import Differences, moving_mask
from relion_solvar.pipeline.mapping import MapRequest, map_names
from relion_solvar.results import names
from relion_solvar.results.nodes import Node, NodeKind
from relion_solvar.results.records import UNRESOLVED_ANGSTROM, Fit
from relion_solvar.runner.context import Job


@dataclass(frozen=True)
class Quality:
    """Of m pairs of half-maps."""

    fsc: np.ndarray  # (m, box // 2) masked, and corrected for the mask
    resolution_angstrom: np.ndarray  # (m,)
    moving_fsc: np.ndarray  # (m, box // 2) of the map less the consensus, in the moving mask
    moving_resolution_angstrom: np.ndarray  # (m,)


def write_sums(request: MapRequest, consensus_directory: Path, job: Job) -> tuple[Quality, list[Node]]:
    """Write the moving mask and each pair's filtered sum, and measure the pairs. In the order of `map_names`."""
    fit = request.fit
    mask = resample_mask(torch.from_numpy(request.halves.mask), fit.box)
    differences, nodes = _differences(fit, consensus_directory, job) if fit.rank else (None, [])
    curves, moving = [], []
    shares = [None] * request.with_consensus + request.shares.tolist()
    for (*half_names, name), share in zip(map_names(request), shares, strict=True):
        first, second = (_read(job.directory / half) for half in half_names)
        if differences is None or share in (None, 1):
            moving.append(torch.zeros(fit.box // 2))
        else:
            moving.append(differences.fsc((first, second), share)[: fit.box // 2])
        filtered, curve = filtered_sum(first, second, mask)
        curves.append(fsc_in_mask(first, second, mask, curve)[: fit.box // 2])
        write_map(job.directory / name, filtered.numpy(), fit.pixel_size_angstrom)

    width = fit.box * fit.pixel_size_angstrom
    # A state's halves hold masked components, whose edges correlate. All particles together set the limit.
    consensus = curves[0] if request.with_consensus or differences is None else differences.consensus_fsc(mask)
    limit = resolved_shell(consensus[: fit.box // 2])
    whole = np.array([width / max(min(resolved_shell(curve), limit), 1) for curve in curves])
    shells = np.array([resolved_shell(curve) for curve in moving])
    # A difference is seen only in a map, so it cannot be the better resolved of the two.
    differing = np.where(shells > 0, np.maximum(width / shells.clip(1), whole), UNRESOLVED_ANGSTROM)
    return Quality(torch.stack(curves).numpy(), whole, torch.stack(moving).numpy(), differing), nodes


def _differences(fit: Fit, directory: Path, job: Job) -> tuple[Differences | None, list[Node]]:
    """Writes the moving mask. `directory` holds the half-maps of the consensus."""
    components = fit.components[fit.supported] if fit.supported.any() else fit.components
    mask = resample_mask(torch.from_numpy(moving_mask(components)), fit.box).clamp(0, 1)
    write_map(job.directory / names.MOVING_MASK, mask.numpy(), fit.pixel_size_angstrom)
    nodes = [Node(job.directory / names.MOVING_MASK, NodeKind.MASK)]
    paths = [directory / names.consensus_half(half) for half in (1, 2)]
    halves = [_read(path) for path in paths if path.is_file()]
    if len(halves) < 2 or any(half.shape != mask.shape for half in halves):
        job.warn(
            f"{paths[0]} or its other half is missing or was resized, so the resolution of what differs is not "
            "measured. Continue the main job to write them again."
        )
        return None, nodes
    return Differences((halves[0], halves[1]), mask), nodes


def _read(path: Path) -> Tensor:
    return torch.tensor(read_map(path)[0])

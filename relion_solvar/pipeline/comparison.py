"""Each pair of written half-maps compared: their FSC, that of what differs from the consensus, and their sum."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.resampling import resample_map, resample_mask
from relion_solvar.fourier.volumes import resolved_shell
from relion_solvar.io.limits import is_out_of_gpu_memory
from relion_solvar.io.maps import read_map, write_map, writing_maps
from relion_solvar.maps.back_projection import grid_box
from relion_solvar.maps.filtering import filtered_sum
from relion_solvar.maps.mask_correction import fsc_in_mask
from relion_solvar.maps.moving import Differences, moving_mask
from relion_solvar.pipeline.mapping import MapRequest, map_names
from relion_solvar.results import names
from relion_solvar.results.nodes import Node, NodeKind
from relion_solvar.results.records import UNRESOLVED_ANGSTROM, Fit
from relion_solvar.runner.context import Job
from relion_solvar.runner.resources import reusing_memory

_MASK_SHELLS = 8  # over which a soft mask spreads each shell


@dataclass(frozen=True)
class Quality:
    """Of m pairs of half-maps."""

    fsc: np.ndarray  # (m, box // 2) masked, and corrected for the mask
    resolution_angstrom: np.ndarray  # (m,)
    moving_fsc: np.ndarray  # (m, box // 2) of the map less the consensus, in the moving mask
    moving_resolution_angstrom: np.ndarray  # (m,)


def write_sums(request: MapRequest, consensus_directory: Path, job: Job) -> tuple[Quality, list[Node]]:
    """Write the moving mask and each pair's filtered sum, and measure the pairs. In the order of `map_names`."""
    fit, nodes, consensus = request.fit, [], None
    if fit.rank:
        nodes = [Node(job.directory / names.MOVING_MASK, NodeKind.MASK)]
        consensus = _consensus(fit, consensus_directory, job)
    try:
        return _compare(request, consensus, job.directory, torch.device(job.device)), nodes
    except RuntimeError as error:
        if not is_out_of_gpu_memory(error):
            raise
    job.say("   The GPU ran out of memory, so the half-maps are compared on the CPU.")
    return _compare(request, consensus, job.directory, torch.device("cpu")), nodes


def _compare(request: MapRequest, consensus: list[Tensor] | None, directory: Path, device: torch.device) -> Quality:
    """Beyond `band` a state's halves are those of the consensus, so its curves are measured in a box that holds less.

    That is known only of a `consensus` that was made with the states, from the same particles.
    """
    fit, shells = request.fit, request.fit.box // 2
    band = request.state_band if request.with_consensus else shells
    box = min(grid_box(2 * (band + _MASK_SHELLS)), fit.box)
    solvent = torch.from_numpy(request.halves.mask).to(device)
    mask, small_mask, differences = resample_mask(solvent, fit.box), resample_mask(solvent, box), None
    if fit.rank:
        region = _moving_mask(fit, directory).to(device)
        if consensus is not None:
            first, second = (resample_map(half.to(device), box) for half in consensus)
            differences = Differences((first, second), resample_mask(region, box).clamp(0, 1))
    shares = [None] * request.with_consensus + request.shares.tolist()
    curves, moving = torch.zeros((2, len(shares), shells))
    with reusing_memory(), writing_maps(fit.pixel_size_angstrom) as write:
        for number, ((*half_names, name), share) in enumerate(zip(map_names(request), shares, strict=True)):
            first, second = (_read(directory / half).to(device) for half in half_names)
            filtered, curve = filtered_sum(first, second, mask)
            write(directory / name, filtered.cpu().numpy())
            if share is None or box == fit.box:
                curves[number] = fsc_in_mask(first, second, mask, curve)[:shells].cpu()
            else:
                first, second = resample_map(first, box), resample_map(second, box)
                curve = fsc_in_mask(first, second, small_mask, curve[: box // 2 + 1])
                curves[number] = torch.cat([curve[: band + 1].cpu(), curves[0, band + 1 :]])
            if differences is not None and share not in (None, 1):
                moving[number, : box // 2] = differences.fsc((first, second), share)[: box // 2].cpu()

    # A state's halves hold masked components, whose edges correlate. All particles together set the limit.
    of_all, width = curves[0], fit.box * fit.pixel_size_angstrom
    if consensus is not None and not request.with_consensus:
        of_all = fsc_in_mask(consensus[0].to(device), consensus[1].to(device), mask)
    limit = resolved_shell(of_all[:shells])
    whole = np.array([width / max(min(resolved_shell(curve), limit), 1) for curve in curves])
    reach = np.array([resolved_shell(curve) for curve in moving])
    # A difference is seen only in a map, so it cannot be the better resolved of the two.
    differing = np.where(reach > 0, np.maximum(width / reach.clip(1), whole), UNRESOLVED_ANGSTROM)
    return Quality(curves.numpy(), whole, moving.numpy(), differing)


def _moving_mask(fit: Fit, directory: Path) -> Tensor:
    """(b, b, b) on the working box. It is written at the input's."""
    mask = torch.from_numpy(moving_mask(fit.components[fit.supported] if fit.supported.any() else fit.components))
    write_map(directory / names.MOVING_MASK, resample_mask(mask, fit.box).clamp(0, 1).numpy(), fit.pixel_size_angstrom)
    return mask


def _consensus(fit: Fit, directory: Path, job: Job) -> list[Tensor] | None:
    """Its two half-maps, which `directory` should hold."""
    paths = [directory / names.consensus_half(half) for half in (1, 2)]
    halves = [_read(path) for path in paths if path.is_file()]
    if len(halves) < 2 or any(len(half) != fit.box for half in halves):
        job.warn(
            f"{paths[0]} or its other half is missing or was resized, so the resolution of what differs is not "
            "measured. Continue the main job to write them again."
        )
        return None
    return halves


def _read(path: Path) -> Tensor:
    return torch.from_numpy(read_map(path)[0])

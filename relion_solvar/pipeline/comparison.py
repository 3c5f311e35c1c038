"""Each pair of written half-maps compared: their FSC, and their filtered sum."""

from dataclasses import dataclass

import numpy as np
import torch

from relion_solvar.fourier.resampling import resample_mask
from relion_solvar.fourier.volumes import fsc, resolved_shell
from relion_solvar.io.maps import read_map, write_map
from relion_solvar.maps.filtering import filtered_sum
from relion_solvar.pipeline.mapping import MapRequest, map_names
from relion_solvar.runner.context import Job


@dataclass(frozen=True)
class Quality:
    fsc: np.ndarray  # (box // 2,) masked
    resolution_angstrom: float


def write_sums(request: MapRequest, job: Job) -> list[Quality]:
    """Write the filtered sum of each pair of half-maps, and measure their FSC. In the order of `map_names`."""
    fit, qualities = request.fit, []
    mask = resample_mask(torch.from_numpy(request.halves.mask), fit.box)
    for *half_names, name in map_names(request):
        first, second = (torch.tensor(read_map(job.directory / half)[0]) for half in half_names)
        curve = fsc(first * mask, second * mask)[: fit.box // 2]
        write_map(job.directory / name, filtered_sum(first, second, mask).numpy(), fit.pixel_size_angstrom)
        qualities.append(Quality(curve.numpy(), fit.box * fit.pixel_size_angstrom / max(resolved_shell(curve), 1)))
    return qualities

"""How large a change would have been found, where none was.

A piece that is missing from half of the particles is a component of half its density. The solver can find it if an
estimate of it, filtered for its noise, measures the latents well enough to give itself back: a fixed point, which is
followed here shell by shell. That estimate must then pass the test of evidence.
"""

import math

import torch
from torch import Tensor

from relion_solvar.fourier.resampling import resample_mask
from relion_solvar.fourier.volumes import blur, coordinates, product, shell_sums, spectrum
from relion_solvar.solver.collective import from_writer, sum_over_processes
from relion_solvar.solver.halves import highpass
from relion_solvar.solver.history import DetectionLimit
from relion_solvar.solver.model import Model
from relion_solvar.solver.problem import Problem
from relion_solvar.tuning import TUNING

_PLACES = 7  # in the molecule, of which the typical one is reported
_BISECTIONS = 7  # which fix the size to about 1%
_ROUNDS = 8  # about as many passes as a candidate gets
_CYCLES = 12.0  # across the molecule. Finer detail adds little to finding a ball
_BLUR = 1 / 20  # molecule diameters, so that places are chosen by domains and not by noise


def detection_limit(problem: Problem, model: Model) -> DetectionLimit:
    """The ball of the molecule's density that would be found at a typical place in the focus."""
    model = model.at_band(min(model.band, problem.shell(_CYCLES)), problem.box)
    box, device = model.box, model.noise.device
    mask, region = (resample_mask(volume, box) for volume in (problem.mask, problem.regions[0]))
    mean = (model.halves[0].volumes[0] + model.halves[1].volumes[0]) / 2
    mean = (mean - (mean * (1 - mask)).sum() / (1 - mask).sum().clamp(min=1)) * mask
    mean = mean * (mean**3).sum().sign()

    views = sum(half.count for half in problem.halves)
    trusted = float(sum_over_processes(torch.cat([half.quality.weight for half in model.halves]).sum()))
    weight = problem.joint_coverage(model) / views  # takes a spectrum's power to that of its whitened slice
    passed = highpass(torch.arange(box // 2 + 1, device=device).float(), problem.settings) ** 2
    unknowns = shell_sums(torch.ones_like(weight)) * region.mean()

    dense = (blur(mean, problem.diameter * _BLUR).clamp(min=0) ** 2 * region).flatten().cumsum(0)
    voxels = torch.searchsorted(dense, dense[-1] * (torch.arange(_PLACES, device=device) + 0.5) / _PLACES)
    axes = torch.stack(torch.broadcast_tensors(*coordinates(box, device)))
    places = axes.flatten(1).index_select(1, voxels.clamp(max=box**3 - 1)).T

    def least_piece(place: Tensor) -> Tensor:
        distance = (axes - place[:, None, None, None]).square().sum(0).sqrt()
        low, high = mean.new_tensor(0.25 / box), mean.new_tensor(2 * problem.diameter)
        for _ in range(_BISECTIONS):
            reach = (low * high).sqrt()
            transform = spectrum(mean * _ball(distance, reach) * region / 2)
            signal = shell_sums(product(transform, transform) * weight) * passed
            found = _evidence(signal, unknowns, trusted / 2, len(problem.symmetry)) > TUNING.sure_evidence
            low, high = torch.where(found, low, reach), torch.where(found, reach, high)
        return torch.stack([(mean * _ball(distance, high)).sum() / mean.sum().clamp(min=1e-30), 2 * high])

    mass_share, diameter = from_writer(torch.stack([least_piece(place) for place in places]).median(0)[0]).tolist()
    return DetectionLimit(min(max(mass_share, 0), 1), diameter)


def _ball(distance: Tensor, reach: Tensor) -> Tensor:
    return ((reach - distance) * len(distance) + 0.5).clamp(0, 1)


def _evidence(signal: Tensor, unknowns: Tensor, views: float, copies: int) -> Tensor:
    """In standard errors, for a component whose whitened slices have `signal` (shells,) in a half of so many views."""
    caught = signal.sum()
    for _ in range(_ROUNDS):
        snr = views * caught / (1 + caught) * signal / unknowns.clamp(min=1e-3)
        caught = (signal * snr / (1 + snr)).sum()
    return caught / (1 + caught) * math.sqrt(views / copies / 2)

"""One half's maps of states, by kernel regression whose bandwidth adapts to each region and shell.

    state = consensus + components at the state's latent point + filtered residual of the particles near it

The residual holds what the linear model lacks: curvature, detail beyond its band, and what its own filter took away.
The states' whole differences from the consensus are split into smooth and rough functions of the state, and each one's
residual is kept only in the regions and shells where that function stands above its noise. That widens the kernel where
the molecule is rigid or the noise is high. Everything is measured inside the half.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from relion_solvar.fourier.resampling import resample_map, resample_mask
from relion_solvar.fourier.shrinkage import normalised_energy, shrink, smoothed
from relion_solvar.fourier.volumes import from_shells, from_spectrum, mixed, product, shell_sums, spectrum
from relion_solvar.kernels.interface import Kernel
from relion_solvar.maps.back_projection import HalfParticles, MapGrid, Progress, residual_maps
from relion_solvar.maps.filtering import LEAST_ACTIVITY
from relion_solvar.solver.collective import sum_over_processes
from relion_solvar.solver.posterior import matrix_power
from relion_solvar.tuning import TUNING

_HALVES = 2  # whose maps are averaged in the end, so that the filter is set for that many times the signal over noise
_LEAST_SUPPORT = 20  # views under a kernel. Fewer leave most of Fourier space empty
_POSTERIOR_FLOATS = 1 << 21  # on the device at once
_RIDGE = 0.02  # of a state's own noise, added so that states which share nearly all particles can be whitened


@dataclass(frozen=True)
class Residuals:
    """What the particles near each of K states add to the linear model, before any filter. s is the grid's box."""

    maps: Tensor  # (K, s, s, s) on the host
    noise: Tensor  # (s, s, s) on the host: a map of noise alone
    overlap: Tensor  # (K, K) covariance of the maps' noise, relative to that one's


def kernel_weights(half: HalfParticles, centres: Tensor, shares: Tensor) -> Tensor:
    """(n, K) Epanechnikov weights by distance to (K, r) `centres`, in each view's own uncertainty.

    Each kernel is as wide as it must be to hold its state's share (K,) of the views. Components that failed their tests
    play no part: to sort images by those would gather their noise into a difference.
    """
    rank, views, real = centres.shape[1], half.views, half.supported.cpu().nonzero()[:, 0]
    centres = centres.index_select(1, real.to(centres.device))
    step, parts = _POSTERIOR_FLOATS // max(rank**2, rank * len(centres)), []
    for mean, covariance in zip(half.latents.split(step), half.covariance.split(step), strict=True):
        offsets = mean[:, None, real].to(views.device) - centres
        precision = torch.linalg.inv_ex(covariance[:, real][:, :, real].to(views.device))[0]
        parts.append((offsets @ precision * offsets).sum(2))
    weights = torch.cat(parts)
    for distance, share in zip(weights.T, shares.tolist(), strict=True):
        support = min(max(round(TUNING.kernel_support * share * views.count), _LEAST_SUPPORT), views.count)
        width = views.gathered(distance).kthvalue(support)[0]
        distance.copy_((1 - distance / (width * 1.001 + 1e-6)).clamp(min=0))
    return weights


def state_residuals(
    kernel: Kernel,
    half: HalfParticles,
    consensus: Tensor,
    centres: Tensor,
    shares: Tensor,
    grid: MapGrid,
    progress: Progress,
) -> Generator[None, None, Residuals]:
    """Of the states at (K, r) `centres`. `consensus` is the half's own, on any box. Pauses as a `Sweep`."""
    states = kernel_weights(half, centres, shares)
    # With random signs, a kernel's map is noise alone: the yardstick for the others.
    signs = torch.randint(2, (half.views.count,), generator=torch.Generator().manual_seed(0)) * 2.0 - 1
    typical = int(shares.argsort(stable=True)[len(shares) // 2])
    null = states[:, typical] * half.views.tensor(signs.numpy()[half.views.position])
    weights = torch.cat([torch.ones_like(null)[:, None], null[:, None], states], 1)

    maps = torch.empty((weights.shape[1], *(grid.box,) * 3))
    sweeps = list(zip(maps.split(grid.maps_per_sweep), weights.split(grid.maps_per_sweep, 1), strict=True))
    for sweep, (target, columns) in enumerate(sweeps):

        def report(done: float, sweep: int = sweep) -> None:
            progress((sweep + done) / len(sweeps))

        target.copy_((yield from residual_maps(kernel, half, consensus, columns, grid, report)))

    information = states * half.contrast[:, None]
    totals = sum_over_processes(half.contrast @ information)
    overlap = sum_over_processes(information.T @ information) / (totals[:, None] * totals).clamp(min=1e-20)
    # What is left in all the views is the consensus's damping and errors of interpolation. Both halves have those.
    return Residuals(maps[2:].sub_(maps[0]), maps[1], overlap / overlap[typical, typical])


def state_differences(residuals: Residuals, half: HalfParticles, centres: Tensor, mask: Tensor) -> Iterator[Tensor]:
    """Each state less the consensus, (s, s, s). Overwrites the residuals. `mask` is on any box."""
    box, device = len(residuals.noise), centres.device
    components, points = half.components[: centres.shape[1]], centres * half.supported
    small_mask = resample_mask(mask, components.shape[-1])
    activity = normalised_energy(components.square().sum(0, keepdim=True).sqrt(), small_mask[None])[0]

    def linear(point: Tensor) -> Tensor:
        return resample_map(mixed(components, point[:, None])[0], box)

    for residual, point in zip(residuals.maps, points, strict=True):
        residual += linear(point).cpu()
    activity, mask = resample_mask(activity, box) + LEAST_ACTIVITY, resample_mask(mask, box)
    mixing, snrs = _separate(residuals, activity, mask)
    for difference, point, snr in zip(residuals.maps, mixing.T @ points, snrs, strict=True):
        known = linear(point)
        added = shrink(spectrum(difference.to(device) - known), from_shells(_HALVES * snr, box), activity)
        difference.copy_(known + added * mask)
    _mix_in_place(residuals.maps, torch.linalg.inv_ex(mixing)[0])
    return (difference.to(device) for difference in residuals.maps)


def _separate(differences: Residuals, activity: Tensor, mask: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Mix the maps in place, so that their noise is independent and their signal is gathered in as few as can be.

    Returns the (K, K) mixing, and each new map's signal over noise in each shell, at activity 1.
    One map at a time goes to the device.
    """
    maps, overlap, device = differences.maps, differences.overlap, mask.device
    box, window = len(mask), mask * activity.clamp(max=4).sqrt()
    reach = (window.square() * activity).mean() / window.square().mean()

    def power(volume: Tensor) -> Tensor:
        transform = spectrum(volume.to(device) * window)
        return shell_sums(product(transform, transform))

    band, level = (box - 1) // 2, power(differences.noise).clamp(min=1e-30)
    voxels = shell_sums(torch.ones_like(from_shells(level, box)))
    independent = voxels * window.square().mean() ** 2 / (window**4).mean()
    margin = TUNING.noise_calibration + (2 / independent).sqrt()

    whiten = matrix_power(overlap + _RIDGE * torch.diag(overlap.diagonal()), -0.5)
    _mix_in_place(maps, whiten)
    excess = smoothed(torch.stack([power(each) for each in maps]).mean(0) / level - 1, band)
    weight = (excess + 1e-3) / (1 + excess) * voxels / level
    turn = torch.linalg.eigh(_shell_weighted_products(maps, window, weight))[1]
    _mix_in_place(maps, turn)
    return whiten @ turn, [(smoothed(power(each) / level - 1, band) - margin).clamp(min=0) / reach for each in maps]


def _shell_weighted_products(volumes: Tensor, window: Tensor, weight: Tensor) -> Tensor:
    """(K, K) inner products under a window and a weight per shell, holding one filtered volume at a time."""
    filtering, rows = from_shells(weight / weight.max(), len(window)), []
    for volume in volumes:
        filtered = from_spectrum(spectrum(volume.to(window.device) * window) * filtering) * window
        rows.append(volumes.flatten(1) @ filtered.flatten().cpu())
    return torch.stack(rows).to(window.device)


def _mix_in_place(volumes: Tensor, matrix: Tensor) -> None:
    for slab in volumes.split(8, dim=1):
        slab.copy_(mixed(slab, matrix.cpu()))

"""One half's maps of states, by kernel regression whose bandwidth adapts to each region and shell.

    state = consensus + components at the state's latent point + filtered residual of the particles near it

The residual holds what the linear model lacks: curvature, and detail beyond its band. Residual maps made
with a narrow kernel are split into smooth and rough functions of the state, and each is kept only in
the regions and shells where it stands above its noise. That widens the kernel where the molecule is rigid
or the noise is high. Everything is measured inside the half.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from relion_solvar.fourier.resampling import resample_map, resample_mask
from relion_solvar.fourier.shrinkage import normalised_energy, shrink, smoothed
from relion_solvar.fourier.volumes import from_shells, from_spectrum, mixed, product, shell_means, shell_sums, spectrum
from relion_solvar.kernels.interface import Kernel
from relion_solvar.solver.collective import sum_over_processes
from relion_solvar.solver.posterior import matrix_power
from relion_solvar.solver.reconstruction import divided, map_mix, real_map, sums_of
from relion_solvar.solver.views import Poses, Views
from relion_solvar.tuning import TUNING

_LEAST_SUPPORT = 20
_LEAST_ACTIVITY = 0.03


@dataclass(frozen=True)
class HalfParticles:
    """This process's n views of one half, with the half's own model. The first r of q latents place the states."""

    views: Views
    poses: Poses
    contrast: Tensor  # (n,)
    latents: Tensor  # (n, q)
    covariance: Tensor  # (n, q, q)
    components: Tensor  # (q, b, b, b)
    supported: Tensor  # (r,) bool: whether the other half bears a component out. Only then is it added to a map
    band: int  # of the components
    noise: Tensor  # (groups, shells)


@dataclass(frozen=True)
class MapGrid:
    box: int
    oversampling: int
    maps_per_sweep: int


def kernel_weights(half: HalfParticles, centres: Tensor, shares: Tensor) -> Tensor:
    """(n, K) Epanechnikov weights by distance to (K, r) `centres`, in each view's own uncertainty.

    Each kernel is as wide as it must be to hold its state's share (K,) of the views.
    """
    rank, views = centres.shape[1], half.views
    precision = torch.linalg.inv_ex(half.covariance[:, :rank, :rank])[0]
    weights = []
    for centre, share in zip(centres, shares.tolist(), strict=True):
        offset = half.latents[:, :rank] - centre
        distance = ((precision * offset[:, None]).sum(2) * offset).sum(1)
        support = min(max(round(TUNING.kernel_support * share * views.count), _LEAST_SUPPORT), views.count)
        width = views.gathered(distance).kthvalue(support)[0]
        weights.append((1 - distance / (width * 1.001 + 1e-6)).clamp(min=0))
    return torch.stack(weights, 1)


def half_maps(
    kernel: Kernel,
    half: HalfParticles,
    centres: Tensor,
    shares: Tensor,
    grid: MapGrid,
    mask: Tensor,
    progress: Callable[[float], None],
) -> Iterator[Tensor]:
    """The consensus, then the map at each of the (K, r) `centres`: (box, box, box) each. `mask` is on any box."""
    weights = torch.ones_like(half.contrast)[:, None]
    if centres.numel() == 0:
        yield from [next(_residual_maps(kernel, half, weights, grid, progress))] * (1 + len(centres))
        return
    states = kernel_weights(half, centres, shares)
    # With random signs, a kernel's map is noise alone: the yardstick for the others.
    signs = torch.randint(2, (half.views.count,), generator=torch.Generator().manual_seed(0)) * 2.0 - 1
    typical = int(shares.argsort()[len(shares) // 2])
    null = states[:, typical] * half.views.tensor(signs.numpy()[half.views.position])
    maps = _residual_maps(kernel, half, torch.cat([weights, null[:, None], states], 1), grid, progress)
    consensus, noise = next(maps), next(maps)
    yield consensus
    residuals = consensus.new_empty((len(centres), *consensus.shape))
    for index, residual in enumerate(maps):
        residuals[index] = residual

    information = torch.cat([weights, states], 1) * half.contrast[:, None]
    overlap = sum_over_processes(information.T @ information)
    overlap = overlap[1:, 1:] / (overlap[0, 1:, None] * overlap[0, 1:]).clamp(min=1e-20)
    components = half.components[: centres.shape[1]]
    small_mask = resample_mask(mask, components.shape[-1])
    activity = normalised_energy(components.square().sum(0, keepdim=True).sqrt(), small_mask[None])[0]
    activity, mask = resample_mask(activity, grid.box) + _LEAST_ACTIVITY, resample_mask(mask, grid.box)
    _denoise(residuals, noise, overlap / overlap[typical, typical], activity, mask)
    for residual, centre in zip(residuals, centres, strict=True):
        yield consensus + resample_map(mixed(components, (centre * half.supported)[:, None])[0], grid.box) + residual


def _residual_maps(
    kernel: Kernel, half: HalfParticles, weights: Tensor, grid: MapGrid, progress: Callable[[float], None]
) -> Iterator[Tensor]:
    """For each column of `weights` (n, m), a map of the images less their components.

    The first column's is whole. The others' are differences from it, except that the second is left as it is.
    """
    views, rank = half.views, half.latents.shape[1]
    weighting = views.weighting(half.noise, (grid.box - 1) // 2, first_shell=0)
    low = views.weighting(half.noise, half.band, first_shell=0)
    # Taking out all of an image that the components can fit leaves no trace of the noise that decided its
    # latents. The posterior mean would leave some, and states would be exaggerated by it.
    identity = torch.eye(rank, device=views.device)
    fitted = (torch.linalg.inv_ex(identity - 0.99 * half.covariance)[0] * half.latents[:, None]).sum(2)
    source = kernel.to_grid(half.components, grid.oversampling) if rank else None
    starts, consensus = range(0, weights.shape[1], grid.maps_per_sweep), None
    for sweep, start in enumerate(starts):
        columns = weights[:, start : start + grid.maps_per_sweep]
        out = kernel.zeros(2 * columns.shape[1], grid.box, views.device, grid.oversampling)
        for part, batch in views.batches(half.poses, weighting):
            mix = map_mix(columns[part], half.contrast[part])
            kernel.back_project(out, None, batch, mix)
            if rank:
                model = (fitted[part] * half.contrast[part, None])[:, :, None] * -mix[:, :1]
                kernel.back_project(out, source, batch.weighted(low.gain, low.pixels), torch.cat([model, 0 * mix], 1))
            progress((sweep + min(part.stop / max(len(views), 1), 1)) / len(starts))
        for index in range(columns.shape[1]):
            data, weight = sums_of(out, index)
            if consensus is not None and start + index > 1:
                data.sub_(consensus * weight)
            data = divided(data, weight)
            consensus = data if consensus is None else consensus
            yield real_map(data, grid.box)
            del data, weight
        del out


def _denoise(residuals: Tensor, noise: Tensor, overlap: Tensor, activity: Tensor, mask: Tensor) -> None:
    """Filter (K, L, L, L) residuals in place. Their noise is like the map `noise`, with covariance `overlap` (K, K)."""
    box, window = len(mask), mask * activity.clamp(max=4).sqrt()
    reach = (window.square() * activity).mean() / window.square().mean()

    def power(volume: Tensor) -> Tensor:
        transform = spectrum(volume * window)
        return shell_means(product(transform, transform))

    band = (box - 1) // 2
    level = power(noise).clamp(min=1e-30)
    independent = (
        shell_sums(torch.ones_like(from_shells(level, box))) * window.square().mean() ** 2 / (window**4).mean()
    )
    margin = TUNING.noise_calibration + (2 / independent).sqrt()

    whiten = matrix_power(overlap + 0.02 * torch.diag(overlap.diagonal()), -0.5)
    _mix_in_place(residuals, whiten)
    excess = smoothed(torch.stack([power(residual) for residual in residuals]).mean(0) / level - 1, band)
    turn = torch.linalg.eigh(_shell_weighted_products(residuals, window, (excess + 1e-3) / (1 + excess) / level))[1]
    _mix_in_place(residuals, turn)
    for residual in residuals:
        snr = (smoothed(power(residual) / level - 1, band) - margin).clamp(min=0) / reach
        residual.copy_(shrink(spectrum(residual), from_shells(snr, box), activity) * mask)
    _mix_in_place(residuals, turn.T @ torch.linalg.inv_ex(whiten)[0])


def _shell_weighted_products(volumes: Tensor, window: Tensor, weight: Tensor) -> Tensor:
    """(K, K) inner products under a window and a weight per shell, holding one filtered volume at a time."""
    filtering = from_shells(weight / weight.max(), len(window))
    rows = [
        volumes.flatten(1) @ (from_spectrum(spectrum(volume * window) * filtering) * window).flatten()
        for volume in volumes
    ]
    return torch.stack(rows)


def _mix_in_place(volumes: Tensor, matrix: Tensor) -> None:
    for slab in volumes.split(8, dim=1):
        slab.copy_(mixed(slab, matrix))

"""Sweeps over one half's images that make maps of what its model leaves unexplained."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from relion_solvar.fourier.resampling import resample_map
from relion_solvar.kernels.gridding import Grid
from relion_solvar.kernels.interface import IMAGE, TRANSFER, Batch, Kernel
from relion_solvar.maps import division
from relion_solvar.solver.collective import sum_over_processes
from relion_solvar.solver.reconstruction import damped_weight, divide, divided_maps, real_maps
from relion_solvar.solver.views import Poses, Views, Weighting

Progress = Callable[[float], None]
Sweep = Generator[None, None, Tensor]  # pauses after each batch, so that the other half can use the same reading

_RIDGE = 0.01  # of the prior's precision. Keeps the fit finite where a view does not show a component
_DENSE_SHELLS = 10  # within which the CTF changes too fast for its weight to be sampled


@dataclass(frozen=True)
class HalfParticles:
    """This process's n views of one half, with the half's own model. The first r of q latents place the states."""

    views: Views  # in the order in which their images are best read
    poses: Poses
    contrast: Tensor  # (n,)
    latents: Tensor  # (n, q) posterior means, on the host
    covariance: Tensor  # (n, q, q) on the host
    components: Tensor  # (q, b, b, b)
    supported: Tensor  # (r,) bool: whether the other half bears a component out. Only then is it added to a map
    band: int  # of the components
    noise: Tensor  # (groups, shells)


@dataclass(frozen=True)
class MapGrid:
    """Where images are back-projected."""

    band: int  # the last shell
    oversampling: float  # 2, 1.5 or 1
    maps_per_sweep: int = 1

    @property
    def box(self) -> int:
        return grid_box(2 * self.band + 2)


def grid_box(least: int) -> int:
    """A box that transforms quickly, and is even under each oversampling."""
    return 4 * next_fast_len(-(-least // 4))


@dataclass(frozen=True)
class _Source:
    """Volumes whose slices are taken out of the images, and the pixels in which they are."""

    grid: Grid | None
    weighting: Weighting

    def on(self, batch: Batch) -> Batch:
        return batch.weighted(self.weighting.gain, self.weighting.pixels)


def consensus_map(kernel: Kernel, half: HalfParticles, grid: MapGrid, progress: Progress) -> Sweep:
    """(s, s, s) map of all images less their components, on the grid's box s."""
    views = half.views
    sources = _sources(kernel, half, None, grid)
    out = kernel.zeros(2, grid.box, views.device, grid.oversampling)
    is_data, is_weight = torch.eye(2, device=views.device)
    for part, batch in views.batches(half.poses, views.weighting(half.noise, grid.band, first_shell=0)):
        contrast = half.contrast[part, None]
        model = half.latents[part].to(views.device) * contrast
        _add_residuals(kernel, out, sources, batch, model, contrast * is_data, contrast**2 * is_weight)
        progress(min(part.stop / max(len(views), 1), 1))
        yield
    del sources
    return divided_maps(kernel, out)[0]


def residual_maps(
    kernel: Kernel,
    half: HalfParticles,
    consensus: Tensor,
    weights: Tensor,
    grid: MapGrid,
    progress: Progress,
) -> Sweep:
    """(m, s, s, s) maps of the images less the `consensus` and their components, for each column of `weights` (n, m).

    A weight may be negative. The maps' own sums of weights would double the grid. In their place stands the sum over
    all views, times each map's share of that, which is smooth and so is measured on a coarse grid.
    """
    views, count = half.views, weights.shape[1]
    sources = _sources(kernel, half, consensus, grid)
    out = kernel.zeros(count + 1, grid.box, views.device, grid.oversampling)
    coarse = kernel.zeros(count + 1, division.coarse_box(grid.box), views.device, 1)
    is_total = torch.arange(count + 1, device=views.device) == 0  # beside the maps that every view enters
    for part, batch in views.batches(half.poses, views.weighting(half.noise, grid.band, first_shell=0)):
        contrast = half.contrast[part, None]
        data = torch.cat([contrast, weights[part] * contrast], 1)
        information = data.abs() * contrast
        model = _best_fit(kernel, sources[0], batch, contrast)
        _add_residuals(kernel, out, sources, batch, model, data * ~is_total, information * is_total)
        kernel.back_project(coarse, None, _coarsened(batch), torch.stack([0 * information, information], 1))
        progress(min(part.stop / max(len(views), 1), 1))
        yield
    del sources
    weight = damped_weight(out, 0)
    for channel, share in enumerate(division.shares(coarse), 1):
        divide(out, channel, division.upsampled(share, len(weight)).mul_(weight))
    del weight, coarse
    return sum_over_processes(real_maps(kernel, out)[1:])


def _coarsened(batch: Batch) -> Batch:
    """The transfer functions alone, for the grid of shares. Past the first shells, one pixel for each of its steps."""
    inner = batch.pixels.norm(dim=0) < _DENSE_SHELLS
    index = (inner | (batch.pixels % division.COARSENING == 0).all(0)).nonzero()[:, 0]
    data = batch.data.new_zeros((len(batch), 3, len(index)))
    data[:, 2] = batch.data[batch.rows[:, None], 2, index]
    gain = (batch.gain * torch.where(inner, 1, division.COARSENING)).index_select(1, index)
    rows, plane = torch.arange(len(batch), device=index.device), batch.plane / division.COARSENING
    return replace(batch, data=data, rows=rows, plane=plane, gain=gain, pixels=batch.pixels.index_select(1, index))


def _sources(kernel: Kernel, half: HalfParticles, consensus: Tensor | None, grid: MapGrid) -> list[_Source]:
    """The first holds the consensus, if one is given, and then the components.

    If these are coarser than the grid, a second covers the shells beyond them, with the consensus alone.
    """

    def source(volumes: list[Tensor], box: int, band: int, first_shell: int = 0) -> _Source:
        resampled = [resample_map(each, box) for each in volumes if len(each)]
        prepared = kernel.to_grid(torch.cat(resampled), grid.oversampling) if resampled else None
        return _Source(prepared, half.views.weighting(half.noise, band, first_shell))

    means, own_box = [] if consensus is None else [consensus[None]], grid_box(half.components.shape[-1])
    if own_box >= grid.box or not len(half.components):
        return [source([*means, half.components], grid.box, grid.band)]
    outer = source(means, grid.box, grid.band, half.band + 1)
    return [source([*means, half.components], own_box, half.band), outer]


def _best_fit(kernel: Kernel, source: _Source, batch: Batch, contrast: Tensor) -> Tensor:
    """(n, 1 + q) coefficients of the consensus and the components: all of each image that the components can fit.

    Taking that out leaves no trace of the noise that decided the view's latents, and so its state. The posterior mean
    would leave some, and exaggerate the states. It is fitted at the pose that the image is inserted with.
    """
    assert source.grid is not None
    gram, image = kernel.gram(source.grid, source.on(batch)), source.grid.channels + IMAGE
    products, signal = gram[:, 1:image, 1:image], gram[:, 1:image, image] - contrast * gram[:, 1:image, 0]
    ridge = _RIDGE * torch.eye(image - 1, device=gram.device)
    return torch.cat([contrast, torch.linalg.solve_ex(products + ridge, signal)[0]], 1)


def _add_residuals(
    kernel: Kernel, out: Grid, sources: list[_Source], batch: Batch, model: Tensor, data: Tensor, weight: Tensor
) -> None:
    """Back-project the residual images times `data`, and the transfer function times `weight`: both (n, channels).

    `model` (n, c) holds the coefficients of the first source's channels.
    """
    for source in sources:
        channels = 0 if source.grid is None else source.grid.channels
        mix = data.new_zeros((len(data), channels + 2, out.channels))
        mix[:, :channels] = -model[:, :channels, None] * data[:, None]
        mix[:, channels + IMAGE], mix[:, channels + TRANSFER] = data, weight
        kernel.back_project(out, source.grid, source.on(batch), mix)

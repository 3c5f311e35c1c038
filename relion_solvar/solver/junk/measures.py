"""Three measures of how an image matches the model, which together tell a good particle from junk.

A good particle may be faint or strong, but its outline and its detail are so alike, and little else lies on it.
"""

from dataclasses import dataclass

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from relion_solvar.fourier.disc import from_disc
from relion_solvar.kernels.gridding import Grid
from relion_solvar.solver.model import HalfModel
from relion_solvar.solver.noise import round_window
from relion_solvar.solver.posterior import Observations, Posterior, residual_mix
from relion_solvar.solver.problem import Shared
from relion_solvar.solver.sweeps import observe, tangent
from relion_solvar.solver.views import Views, image_band
from relion_solvar.tuning import TUNING

_CHUNK = 512


@dataclass(frozen=True)
class Measures:
    """Of n views. Scales are those of the mean in the image, relative to what the micrograph leads one to expect."""

    outline: Tensor  # (n,) scale in the coarse shells, where any blob of the right size matches
    outline_variance: Tensor  # (n,) that noise, the latents and the pose leave in it
    detail: Tensor  # (n,) scale in the other shells
    detail_variance: Tensor  # (n,)
    clutter: Tensor  # (n,) logarithm of the residual's power on the particle, over that of noise

    @classmethod
    def joined(cls, parts: list["Measures"]) -> "Measures":
        return cls(*map(torch.cat, zip(*(vars(part).values() for part in parts), strict=True)))

    def rescaled(self, contrast: Tensor, noise: Tensor) -> "Measures":
        """For views that are expected to have (n,) so many times the contrast and the noise's variance."""
        outline, detail, widening = self.outline / contrast, self.detail / contrast, noise / contrast**2
        outline_variance, detail_variance = self.outline_variance * widening, self.detail_variance * widening
        return Measures(outline, outline_variance, detail, detail_variance, self.clutter - noise.log())

    def select(self, index: Tensor) -> "Measures":
        return Measures(*(values.index_select(0, index) for values in vars(self).values()))


def measure(shared: Shared, views: Views, half: HalfModel, grid: Grid, whole: list[Posterior]) -> Measures:
    """`whole` are the posteriors of these views in the shared band.

    An image owes a share of its detail's scale to its own noise in the mean. Uncorrected, that would keep in whatever
    is in and keep out whatever is out.
    """
    coarse = observe(shared, views, half, grid, shared.outline_band(shared.band))
    rows = torch.cat([torch.cat([low.signal[:, :1], low.precision[:, 0]], 1) for low in coarse])
    parts = zip(whole, rows.split([len(each.unit_mean) for each in whole]), strict=True)
    scales = [_scales(each.observations, row[:, 0], row[:, 1:], each.prior_factor) for each, row in parts]
    mixes = list(map(residual_mix, whole))
    outline, outline_variance, detail, detail_variance = torch.cat(scales).T
    detail = detail - shared.own_noise_share * half.quality.weight
    return Measures(outline, outline_variance, detail, detail_variance, _clutter(shared, views, half, grid, mixes))


def _scales(whole: Observations, coarse_signal: Tensor, coarse_precision: Tensor, factor: Tensor) -> Tensor:
    """(n, 4) the first fields of Measures, given the contrast's terms (n,) and (n, v) in the coarse shells."""
    factor = torch.cat([0 * factor[:1], factor[1:]])  # the two scales take the contrast's place
    others = Posterior.of(whole, factor)
    rows = torch.stack([coarse_precision, whole.precision[:, 0] - coarse_precision], 1)
    signal, coupling = torch.stack([coarse_signal, whole.signal[:, 0] - coarse_signal], 1), rows @ factor
    slope = signal - (coupling * others.unit_mean[:, None]).sum(2)
    own = torch.diag_embed(rows[:, :, 0].clamp(min=0) * (1 + 1e-4) + 1e-2)
    covariance = torch.linalg.inv_ex(own - coupling @ others.unit_covariance @ coupling.mT)[0]
    scale, variance = 1 + (covariance * slope[:, None]).sum(2), covariance.diagonal(dim1=1, dim2=2).abs()
    return torch.stack([scale, variance], 2).flatten(1)


def _clutter(shared: Shared, views: Views, half: HalfModel, grid: Grid, mixes: list[Tensor]) -> Tensor:
    """(n,) from the residuals that the `mixes` (n, K) make. Finer shells would add more noise than evidence."""
    mix, band = torch.cat(mixes), min(shared.shell(TUNING.search_cycles), shared.band)
    weighting, last = views.weighting(shared.noise, band), image_band(views.magnification, band)
    window = round_window(
        2 * next_fast_len(last + 3, real=True), TUNING.clutter_window * shared.diameter, views.device
    ).square()
    unit = 4 * (weighting.gain > 0).sum(1) * window.mean()
    ratios = []
    for part, batch in views.batches(half.poses, weighting):
        weights, tangents = batch.image_mix(mix[part], tangent(shared, half.part(part)))
        powers = [mix.new_zeros(0)]
        for some in (slice(start, start + _CHUNK) for start in range(0, len(batch), _CHUNK)):
            along = None if tangents is None else tangents[some]
            residuals = shared.kernel.combine(grid, batch.images.part(some), weights[some].contiguous(), along)
            powers.append(from_disc(residuals, last, len(window)).square().flatten(1) @ window.flatten())
        ratios.append(batch.per_view(torch.cat(powers)) / batch.per_view(unit.index_select(0, batch.group)))
    return (torch.cat(ratios) / half.quality.noise).clamp(min=1e-6).log()

"""Rounds of reconstructing the two parts and placing the domain in each image.

Each half has its own maps, made from its own images alone. The halves share the masks, the curves of the
Wiener filters and the prior, which keeps them in one frame.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from relion_solvar.domain.masks import on_box
from relion_solvar.domain.prior import SAMPLE_VIEWS, Evidence, MotionPrior, best_placements, learnt
from relion_solvar.domain.sweeps import HalfImages, Part, Sampling, observe, reconstruct
from relion_solvar.fourier.resampling import resample_map
from relion_solvar.fourier.shrinkage import shared_power, smoothed
from relion_solvar.fourier.volumes import from_shells, from_spectrum, spectrum
from relion_solvar.kernels.gridding import grid_bytes
from relion_solvar.kernels.interface import Kernel

# Constants that shape the result
ROUND_BANDS = (0.5, 0.5, 0.6, 0.75)  # of the finest shell. Coarse rounds reach further; the last shells add little
BEYOND_BAND = 1.6  # finest shell over the main job's band. A domain's sharp map tells more than a component's
LEAST_BAND = 16  # shells. With fewer, a domain is a blob whose turn does not show
MOST_STRIDE = 4  # a sample has at least every such view: a set is large because its images are weak


@dataclass(frozen=True)
class Round:
    """Each of its three steps uses every so many of the views."""

    sampling: Sampling
    body_stride: int
    domain_stride: int
    placing_stride: int

    @property
    def cost(self) -> float:
        return self.sampling.band**2 * (1 / self.body_stride + 1 / self.domain_stride + 1 / self.placing_stride)


@dataclass(frozen=True)
class TwoParts:
    """All that the rounds leave unchanged. Sequences are of the two halves."""

    kernel: Kernel
    halves: Sequence[HalfImages]
    body_placements: Sequence[Tensor]  # (count, 4, 4) in all processes' views
    domain_mask: Tensor  # on any box
    body_mask: Tensor
    metric: Tensor  # (6, 6) of the domain: see `displacement_metric`
    swept: Callable[[float], None]  # hears the cost of each pass over a half, as `Round.cost` counts it

    def thinned(self, stride: int) -> "TwoParts":
        halves = [half.thinned(stride) for half in self.halves]
        return replace(self, halves=halves, swept=lambda cost: self.swept(cost / stride))


@dataclass(frozen=True)
class Estimate:
    placements: Sequence[Tensor]  # (count, 4, 4) of the domain relative to the body, in all processes' views
    prior: MotionPrior
    domain_maps: Tensor | None = None  # (2, b, b, b) filtered and masked
    rounds: int = 0  # that are done


def plan_rounds(fitted_band: int, working_box: int, views: int, shares: Sequence[float]) -> list[Round]:
    """After a main job with this band and box. A sample's maps place all views, whose map places them again."""
    band = min(round(BEYOND_BAND * fitted_band), working_box // 2 - 1)
    sample = min(max(views // SAMPLE_VIEWS, 1), MOST_STRIDE)
    strides = [(sample, sample, sample)] * (len(shares) - 2) + [(sample, sample, 1), (sample, 1, 1)]
    bands = [min(max(round(share * band), LEAST_BAND), band) for share in shares]
    samplings = [Sampling(2 * next_fast_len(each + 2, real=True), each) for each in bands]
    return [Round(sampling, *each) for sampling, each in zip(samplings, strides, strict=True)]


def held_bytes(sampling: Sampling) -> float:
    """Of the grids in one pass: one is read, one is filled, and then its weights are taken out."""
    return 2.4 * grid_bytes(1, sampling.box, sampling.oversampling)


def refined(parts: TwoParts, estimate: Estimate, step: Round) -> Estimate:
    """After one more round."""
    sampling, mapped = step.sampling, parts.thinned(step.domain_stride)
    placements, domain_maps = _with_body(parts, estimate), estimate.domain_maps
    if domain_maps is None:
        domain_maps = cleaned(_half_maps(mapped, placements, (None, None), sampling), parts.domain_mask, sampling)
    bodies = _bodies(parts.thinned(step.body_stride), placements, domain_maps, sampling)
    domain_maps = cleaned(_half_maps(mapped, placements, bodies, sampling), parts.domain_mask, sampling)

    placing, every, rows = parts.thinned(step.placing_stride), slice(None, None, step.placing_stride), []
    for index, half in enumerate(placing.halves):
        domain = Part(domain_maps[index], placements[index], sampling)
        observed = (values[:, 0] for values in observe(parts.kernel, half, [domain], [bodies[index]]))
        rows.append([values[every] for values in (estimate.placements[index], *map(half.views.gathered, observed))])
        placing.swept(sampling.band**2 / 2)
    evidence = Evidence(*(torch.cat(pair) for pair in zip(*rows, strict=True)))
    prior, improved = learnt(estimate.prior, evidence, parts.metric), [each.clone() for each in estimate.placements]
    for target, own in zip(improved, rows, strict=True):
        target[every].copy_(best_placements(prior, Evidence(*own)))
    return Estimate(improved, prior, domain_maps, estimate.rounds + 1)


def final_maps(parts: TwoParts, estimate: Estimate, frame: Tensor, sampling: Sampling) -> tuple[Tensor, Tensor]:
    """The domain's unfiltered half-maps (2, box, box, box), and the body's filtered ones.

    `frame` (4, 4) takes the points of the new half-maps to those of the estimate's maps.
    """
    assert estimate.domain_maps is not None
    placements = _with_body(parts, estimate)
    bodies = _bodies(parts, placements, estimate.domain_maps, sampling)
    half_maps = _half_maps(parts, [own @ frame for own in placements], bodies, sampling)
    return half_maps, torch.stack([body.volume for body in bodies])


def _with_body(parts: TwoParts, estimate: Estimate) -> list[Tensor]:
    """(count, 4, 4) placements of the domain in each half, the body's motion included."""
    return [body @ own for body, own in zip(parts.body_placements, estimate.placements, strict=True)]


def _bodies(parts: TwoParts, placements: Sequence[Tensor], domain_maps: Tensor, sampling: Sampling) -> list[Part]:
    """Each half's body, from its images less its domain."""
    pairs = zip(domain_maps, placements, strict=True)
    domains = [Part(resample_map(volume, sampling.box), own, sampling) for volume, own in pairs]
    volumes = cleaned(_half_maps(parts, parts.body_placements, domains, sampling), parts.body_mask, sampling)
    return [Part(volume, own, sampling) for volume, own in zip(volumes, parts.body_placements, strict=True)]


def _half_maps(
    parts: TwoParts, placements: Sequence[Tensor], others: Sequence[Part | None], sampling: Sampling
) -> Tensor:
    volumes: list[Tensor] = []
    for half, own, other in zip(parts.halves, placements, others, strict=True):
        volumes += reconstruct(parts.kernel, half, [(own, sampling)], [other] if other else [])
        parts.swept(0 if other is None else sampling.band**2 / 2)
    return torch.stack(volumes)


def cleaned(half_maps: Tensor, mask: Tensor, sampling: Sampling, masked: bool = True) -> Tensor:
    """(2, b, b, b) half-maps under the Wiener filter of what the mask holds, and under the mask. Overwrites them."""
    mask = on_box(mask, sampling.box)
    signal, noise = shared_power(half_maps[0], half_maps[1], mask)
    gain = smoothed(signal / (signal.abs() + noise).clamp(min=1e-37), sampling.band)
    gain[0].fill_(1)
    gain[sampling.band + 1 :].fill_(0)
    for volume in half_maps:
        volume.copy_(from_spectrum(spectrum(volume) * from_shells(gain, sampling.box)) * (mask if masked else 1))
    return half_maps

"""All that the two halves exchange: a rotation that pairs their components, and curves of shared power."""

from dataclasses import replace

import torch
from torch import Tensor

from relion_solvar.fourier.shrinkage import component_activity, normalised_energy, shared_power, shrink, smoothed
from relion_solvar.fourier.volumes import (
    from_shells,
    from_spectrum,
    inner_products,
    radius,
    rigid_modes,
    shell_means,
    spectrum,
)
from relion_solvar.solver.gauge import imaging_modes, without_nuisance_modes
from relion_solvar.solver.model import HalfModel, Model, blocks
from relion_solvar.solver.problem import Problem, SolverSettings
from relion_solvar.tuning import TUNING


def highpass(shell: Tensor, settings: SolverSettings) -> Tensor:
    """The factor on components at these frequencies. It rises from 0.8 to 1.2 of the cutoff, lest they ring."""
    if not settings.highpass_shell:
        return torch.ones_like(shell)
    return torch.sin(torch.pi / 2 * (2.5 * shell / settings.highpass_shell - 2).clamp(0, 1)) ** 2


def component_products(problem: Problem, model: Model) -> Tensor:
    """(2, r, 2, r) inner products of the halves' components, as their whitened slices have them on average."""
    views = (problem.halves[0].count + problem.halves[1].count) / 2
    components = torch.cat([half.volumes[1:] for half in model.halves])
    products = inner_products(components, problem.joint_coverage(model) / (2 * views))
    return products.reshape(2, model.rank, 2, model.rank)


def agreement(problem: Problem, model: Model) -> Tensor:
    """(r,) correlation between the halves' versions of each component."""
    products = component_products(problem, model).diagonal(dim1=1, dim2=3)
    return products[0, 1] / (products[0, 0] * products[1, 1]).clamp(min=1e-30).sqrt()


def paired(problem: Problem, model: Model) -> Model:
    """Each half's latent axes turned so that components match, in falling order of shared variance."""
    if model.rank == 0:
        return model
    cross = component_products(problem, model)[0, :, 1]
    turns = torch.eye(1 + model.rank, device=cross.device).repeat(2, 1, 1)
    for block in blocks(model.ranks):
        within = slice(block.start - 1, block.stop - 1)
        left, _, right = torch.linalg.svd(cross[within, within])
        turns[:, block, block].copy_(torch.stack([left, right.T]))
    return model.with_halves(
        (half.transformed(turn, turn.T) for half, turn in zip(model.halves, turns.unbind(), strict=True))
    )


def regularised(problem: Problem, model: Model) -> Model:
    """Each half's volumes, filtered anew from its estimate."""
    masks, coverage = problem.channel_masks(model.ranks, model.box), problem.joint_coverage(model)
    snr = half_snr(problem, model, coverage, masks)
    weight = coverage / (problem.halves[0].count + problem.halves[1].count)
    halves = []
    for half in model.halves:
        volumes = filtered(problem, half, snr, coverage, masks, model.ranks)
        if model.rank:
            # These are modes of the whole molecule. The same within a focus mask would be a real change.
            motions = [] if problem.settings.may_move_as_one else [rigid_modes(volumes[0])]
            whole = torch.cat([volumes[:1], *motions]) * masks[0]
            modes = torch.cat([whole, imaging_modes(volumes[0], masks[0], problem.diameter)])
        for block in blocks(model.ranks):
            if block.stop > block.start:
                cleared = without_nuisance_modes(volumes[block], modes, weight)
                signal = inner_products(cleared, weight).diagonal().clamp(min=1e-30)
                volumes[block].copy_(
                    cleared * (TUNING.least_signal[model.searching] / signal).clamp(min=1).sqrt()[:, None, None, None]
                )
        halves.append(replace(half, volumes=volumes))
    return model.with_halves(halves)


def half_snr(problem: Problem, model: Model, coverage: Tensor, masks: Tensor) -> Tensor:
    """(c + 1, b // 2 + 1) signal over noise in one half's estimate: each channel's in its mask, the mean's outside."""
    first, second = (torch.cat([half.estimate, half.estimate[:1]]) for half in model.halves)
    signal, difference = shared_power(first, second, torch.cat([masks, 1 - masks[:1]]))
    variance = (model.halves[0].uncertainty + model.halves[1].uncertainty).diagonal()
    expected = torch.cat([variance, variance[:1]])[:, None] / shell_means(coverage).clamp(min=1e-20)
    shell = torch.arange(signal.shape[1], device=signal.device)
    snr = smoothed(signal / torch.maximum(expected, difference).clamp(min=1e-30), model.band)
    envelope = 1 / (1 + (shell * problem.diameter / TUNING.search_cycles) ** 2)
    snr[:-1].add_(TUNING.least_snr * envelope)
    if model.searching:
        # A weak candidate would stay locked to the shells where it first found something, so others are let through.
        found = (snr[1:-1] * shell**2 * (shell <= model.band)).sum(1, keepdim=True)
        snr[1:-1].add_(TUNING.probe_snr * envelope * torch.exp(-found / TUNING.established))
    snr[:, 0].copy_(snr[:, 1])
    snr[1:-1].mul_(highpass(shell, problem.settings))
    return snr * (shell <= model.band)


def filtered(
    problem: Problem, half: HalfModel, snr: Tensor, coverage: Tensor, masks: Tensor, ranks: tuple[int, ...]
) -> Tensor:
    """(c, b, b, b) the estimate under a local Wiener filter, given the `half_snr`.

    The mean keeps what lies outside the mask, under a filter of its own. Noise there, far from the axis of
    any turn, would otherwise swamp the signal that poses are refined on.
    """
    box = masks.shape[-1]
    evenness = coverage / from_shells(shell_means(coverage).clamp(min=1e-20), box)
    evenness[0, 0, 0].fill_(1)  # no image measures the average density, but the masks imply it
    voxel_snr, spectra = from_shells(snr, box) * evenness, spectrum(half.estimate)
    activity = [normalised_energy(half.volumes[:1], masks[:1]) + TUNING.least_activity]
    activity += [component_activity(half.volumes[block], snr[block].sum(1), masks[block]) for block in blocks(ranks)]
    volumes = shrink(spectra, voxel_snr[:-1], torch.cat(activity)).mul_(masks)
    volumes[0].add_((1 - masks[0]) * from_spectrum(spectra[0] * (voxel_snr[-1] / (1 + voxel_snr[-1]))))
    if problem.settings.highpass_shell:  # masking brings coarse features back
        volumes[1:] = from_spectrum(spectrum(volumes[1:]) * highpass(radius(box, masks.device), problem.settings))
    return volumes

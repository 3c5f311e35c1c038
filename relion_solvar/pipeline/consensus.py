"""Where the solver starts: the consensus of the input's poses, with its sign and its mask."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from relion_solvar.checks.mask_fit import Molecule, check_focus_mask, check_solvent_mask
from relion_solvar.checks.micrographs import micrographs
from relion_solvar.checks.provenance import is_subtracted
from relion_solvar.checks.symmetry import COMPARED_BOX, check_map_symmetry
from relion_solvar.data.sharding import make_views, own_rows
from relion_solvar.fourier.resampling import resample_map, resample_mask
from relion_solvar.fourier.volumes import from_spectrum, fsc, radius, resolved_shell, spectrum
from relion_solvar.io.particles import labels
from relion_solvar.io.particles.half_sets import image_units
from relion_solvar.kernels.choice import choose_kernel
from relion_solvar.kernels.interface import Kernel
from relion_solvar.kernels.tilts import ViewKernel
from relion_solvar.maps.masking import automatic_mask, contrast_sign
from relion_solvar.optics.symmetry import symmetry_operators
from relion_solvar.options.main_job import Options
from relion_solvar.pipeline.fitting import require_finite
from relion_solvar.pipeline.loading import LoadedImages
from relion_solvar.pipeline.preparation import CheckedInput
from relion_solvar.runner.context import Job
from relion_solvar.solver.problem import Problem, SolverSettings
from relion_solvar.solver.start import Consensus, make_problem, reconstruct_consensus
from relion_solvar.solver.views import Views
from relion_solvar.tuning import TUNING

_LEAST_REFERENCE_CORRELATION = 0.6  # in the coarse shells. With less, a reference is another map or in another frame
_MASKING_BOX = 64  # voxels. The mask and the sign come from a blurred map, which needs no more
_REFINEMENT_LABEL = "rlnMaxValueProbDistribution"  # relion_refine writes it beside the poses that it fitted
_AGREEMENT_SHELLS = 8  # the coarsest, in which the halves of any real refinement agree
_LEAST_AGREEMENT = 4.0  # standard errors


@dataclass(frozen=True)
class StartingPoint:
    problem: Problem
    means: Tensor  # (2, b, b, b) of each half
    sign: int  # -1 where protein is dark in the images
    trilinear: Kernel  # for reconstructions
    sees_all: bool  # whether the working box holds all the detail that the particles have


def starting_point(
    checked: CheckedInput, images: LoadedImages, options: Options, job: Job, device: torch.device
) -> StartingPoint:
    """Reconstruct each half with the input's poses, and settle the sign and the mask."""
    particles = checked.particles
    rows = own_rows(particles, job.process, job.processes)
    unit = image_units(checked.table.particles, particles) if checked.unit is None else checked.unit
    micrograph = micrographs(checked.table.particles)[1]
    halves = make_views(particles, images.used, rows, checked.operators, images.feeder, device, unit, micrograph)
    trilinear = ViewKernel(choose_kernel("trilinear", options.kernel, device, job.warn))
    sample = TUNING.search_particles if options.shortcuts else len(particles)  # a first map gains nothing from more
    sampled = halves[0].sample(sample), halves[1].sample(sample)
    consensus = reconstruct_consensus(trilinear, sampled, checked.box)
    require_finite(consensus.half_maps, "the first reconstruction")
    small = resample_map(consensus.half_maps, min(checked.box, _MASKING_BOX)).cpu().numpy()
    means, sign = consensus.filtered(consensus.half_maps), contrast_sign(small)
    if checked.reference is not None:
        means, sign = _with_reference(means, sign, torch.from_numpy(checked.reference).to(device), options, job)
    if agree := _halves_agree(consensus):
        _check_masks(checked, sign * small, job)
        if len(checked.operators) > 1:
            _check_symmetry(trilinear, sampled, consensus, options.sym, job)
    sign = _announced_sign(sign, options, job) if agree else -1 if options.invert_contrast else 1

    mask, focus = (
        None if given is None else resample_mask(torch.from_numpy(given).to(device), checked.box)
        for given in (checked.mask, checked.focus)
    )
    if mask is None:
        # A mask drawn around peaks of noise would make the halves seem to agree. An empty map gives a ball.
        mask = resample_mask(torch.from_numpy(automatic_mask(sign * agree * small)).to(device), checked.box)
        job.say(f"   A mask was made from the consensus map. It covers {mask.mean():.1%} of the box.")
    curve = fsc(*(consensus.half_maps * mask))[:-1].clamp(min=0) * agree
    count = sum(views.count for views in sampled) // len(checked.operators)
    _announce_consensus(resolved_shell(curve), checked.box, particles.reference.width_angstrom, count, job)
    more = sum(views.count for views in halves) / sum(views.count for views in sampled)
    shell = resolved_shell(more * curve / (1 + (more - 1) * curve))  # that all particles would reach
    sees_all = checked.box >= particles.reference.box - 1 or shell < checked.box // 2 - 2
    realigned = bool(checked.refinement and checked.refinement.aligned)

    settings = SolverSettings(
        rank=options.rank,
        most_rank=checked.plan.most_rank,
        objective=options.objective,
        optimiser=options.optimiser,
        refine_poses=options.refine_poses,
        poses_were_fitted=sees_all and checked.table.column(_REFINEMENT_LABEL) is not None,
        may_move_as_one=is_subtracted(checked.table.particles) and not (options.refine_poses or realigned),
        refine_contrast=options.refine_contrast,
        reject_junk=options.reject_junk,
        search_poses=options.search_poses is not False and halves[0].tilts is None,
        highpass_shell=particles.reference.width_angstrom / options.highpass if options.highpass else 0.0,
        shortcuts=options.shortcuts,
        epochs=options.epochs,
        seed=options.seed,
    )
    kernel = ViewKernel(choose_kernel(options.projector, options.kernel, device, job.warn))
    problem = make_problem(kernel, halves, settings, consensus, mask, focus, checked.operators)
    return StartingPoint(problem, means, sign, trilinear, sees_all)


def _check_masks(checked: CheckedInput, half_maps: np.ndarray, job: Job) -> None:
    molecule = Molecule.of(half_maps, checked.particles.reference.width_angstrom)
    if checked.solvent_mask:
        check_solvent_mask(checked.solvent_mask, molecule, labels.TUBE in checked.table.particles, job)
    if checked.focus_mask:
        check_focus_mask(checked.focus_mask, molecule, job)


def _check_symmetry(kernel: Kernel, halves: tuple[Views, Views], consensus: Consensus, group: str, job: Job) -> None:
    """Reconstruct again, coarsely and from each particle's own pose alone."""
    box = min(consensus.half_maps.shape[-1], COMPARED_BOX)
    copies = len(symmetry_operators(group))
    first, second = (
        replace(views.select(np.flatnonzero(views.primary)), count=views.count // copies) for views in halves
    )
    plain = reconstruct_consensus(kernel, (first, second), box)
    coverage = torch.minimum(plain.coverage[0] * first.count, plain.coverage[1] * second.count)
    check_map_symmetry(plain.half_maps, resample_map(consensus.half_maps, box), coverage, group, job)


def _with_reference(means: Tensor, sign: int, reference: Tensor, options: Options, job: Job) -> tuple[Tensor, int]:
    """The means with their coarsest shells from the reference, and the sign that makes the two agree."""
    k = radius(len(reference), reference.device)
    coarse = (k > 1.5) & (k < TUNING.reference_shells + 0.5)
    ours, theirs = from_spectrum(spectrum(means) * coarse), from_spectrum(spectrum(reference) * coarse)
    overlap = (ours.mean(0) * theirs).sum()
    correlation = float(overlap / (ours.mean(0).norm() * theirs.norm()).clamp(min=1e-30))
    if abs(correlation) < _LEAST_REFERENCE_CORRELATION:
        job.warn(
            f"{options.in_3dref} does not match the map that the particles give (correlation {correlation:.2f}), and "
            "is not used. It may come from another refinement or lie in another frame; if the mask came with it, check "
            "the mask too."
        )
        return means, sign
    job.say(f"   {options.in_3dref} matches the particles' map (correlation {correlation:.2f}).")
    reference_sign = contrast_sign(
        resample_map(reference, min(len(reference), _MASKING_BOX)).expand(2, -1, -1, -1).cpu().numpy()
    )
    return means - ours + theirs * overlap / theirs.square().sum(), int(np.sign(correlation)) * reference_sign


def _announced_sign(found: int, options: Options, job: Job) -> int:
    if options.invert_contrast is None:
        if found < 0:
            job.warn("Protein is dark in these images, so the maps are inverted. --invert_contrast no overrides this.")
        return found
    sign = -1 if options.invert_contrast else 1
    if sign != found:
        job.warn(f"Protein looks {'dark' if found < 0 else 'white'} in these images, against --invert_contrast.")
    return sign


def _halves_agree(consensus: Consensus) -> bool:
    """Whether the unmasked half-maps correlate at low resolution by more than chance."""
    curve = fsc(*consensus.half_maps)[:-1][: _AGREEMENT_SHELLS + 1].cpu().numpy()
    voxels = 4 * np.pi * np.arange(len(curve)) ** 2
    return bool(curve @ voxels > _LEAST_AGREEMENT * np.sqrt(voxels.sum()))


def _announce_consensus(shell: int, box: int, width_angstrom: float, count: int, job: Job) -> None:
    if shell < min(4, box // 2 - 1):
        job.caution("The half-sets agree on almost nothing. Are these poses from a finished Refine3D of these images?")
    else:
        reach = f"{width_angstrom / shell:.1f} A" + ", the finest detail that the fit uses" * (shell >= box // 2 - 1)
        job.say(f"   With the input's poses, half-maps of {count:,} particles agree to {reach}.")

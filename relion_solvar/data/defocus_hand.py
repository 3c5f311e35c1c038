"""The hand of the defocus in WarpTools' stacks, which is measured because its tables can say -1 for either.

The stacks were multiplied by each particle's own CTF, so their noise has its zeros where that CTF has them.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.disc import to_disc
from relion_solvar.io.particles.stacks import read_images
from relion_solvar.io.tomography.description import TiltedParticles
from relion_solvar.optics.tilts import TiltOptics, as_images, defocus_offsets

_SAMPLE_IMAGES = 16  # of each series: those furthest from the defocus of the tomogram's centre
_FLOOR = 1e-3  # of an image's mean power, below which rounding hides the zeros
_LEAST_EVIDENCE = 5.0  # standard errors by which the other hand must fit better


def with_measured_hand(particles: TiltedParticles) -> tuple[TiltedParticles, tuple[str, ...]]:
    """With the other hand in each series whose images show it, and a note if there is one."""
    tilts = particles.tilts
    premultiplied = np.array([group.premultiplied for group in particles.groups])[particles.group]
    candidates = np.flatnonzero(tilts.from_warp[particles.tilt] & premultiplied[particles.particle])
    if not len(candidates):
        return particles, ()
    exported = replace(particles, origin_angstrom=np.zeros((len(particles), 3)))  # as before any refinement
    series = tilts.series[particles.tilt[candidates]]
    order = np.lexsort((-np.abs(defocus_offsets(exported)[candidates]), series))
    numbers, starts = np.unique(series[order], return_index=True)
    samples = (np.sort(images[:_SAMPLE_IMAGES]) for images in np.split(candidates[order], starts[1:]))
    evidence = np.array([_evidence_for_other_hand(exported, sample) for sample in samples])
    pooled = evidence.sum() / np.sqrt(len(evidence))  # which a series follows if its own images do not tell
    reverse = np.where(np.abs(evidence) > _LEAST_EVIDENCE, evidence, pooled) > _LEAST_EVIDENCE
    if not any(reverse):
        return particles, ()
    slope = np.where(np.isin(tilts.series, numbers[reverse]), -tilts.defocus_per_depth, tilts.defocus_per_depth)
    return replace(particles, tilts=replace(tilts, defocus_per_depth=slope)), (
        f"In {sum(reverse)} of {len(numbers)} tilt series, WarpTools multiplied the images by CTFs of the other hand "
        "than rlnTomoHand says. This job uses the hand of the images",
    )


def _evidence_for_other_hand(particles: TiltedParticles, sample: np.ndarray) -> float:
    """In standard errors, from the rising images in `sample` (m,)."""
    group = particles.group[particles.particle[sample]]
    sample = sample[group == group[0]]
    owners, owner = np.unique(particles.particle[sample], return_inverse=True)
    own = ("group", "stack", "euler_degrees", "origin_angstrom", "subtomogram_euler_degrees", "centre_angstrom", "half")
    fields = {name: getattr(particles, name)[owners] for name in own}
    few = replace(particles, **fields, particle=owner, tilt=particles.tilt[sample], image=particles.image[sample])
    stated, rows, band = as_images(few), np.arange(len(sample)), particles.groups[group[0]].box // 2 - 1
    other = replace(stated, defocus_angstrom=stated.defocus_angstrom - 2 * defocus_offsets(few)[:, None])
    power = to_disc(torch.from_numpy(read_images(stated, rows)), band).abs() ** 2
    usable = (power.mean(1) > 0) & power.isfinite().all(1)
    optics = TiltOptics.of(stated, group[0], band)
    misfits = [_misfit(power[usable], optics.ctf(images, rows)[usable] ** 2) for images in (stated, other)]
    gain = misfits[0] - misfits[1]
    return float(gain.sum() / gain.norm().clamp(min=1e-9))


def _misfit(power: Tensor, expected: Tensor) -> Tensor:
    """(m, p) squared logarithm of their ratio, beyond a scale for each image and a spectrum that all share."""
    first, second = ((each + _FLOOR * each.mean(1, keepdim=True) + 1e-30).log() for each in (power, expected))
    ratio = first - second
    ratio = ratio - ratio.mean(1, keepdim=True)
    return (ratio - ratio.mean(0)) ** 2

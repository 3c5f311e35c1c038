"""The usual slips of a conversion from cryoSPARC, which only the images show.

Each slip has a reading of the rows that undoes it. Under each reading, a coarse map from one half of a sample predicts
the other half's images. A reading that explains clearly more of them than the file's own is reported.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from relion_solvar.fourier.disc import disc_pixels, to_disc
from relion_solvar.io.particles.description import ParticleSet, image_rows
from relion_solvar.io.particles.stacks import read_images
from relion_solvar.optics.ctf import GroupOptics, magnifications
from relion_solvar.optics.poses import rotations_from_euler
from relion_solvar.optics.tilts import TiltOptics
from relion_solvar.runner.context import Job

_SAMPLE_IMAGES, _LEAST_PARTICLES, _CHUNK_IMAGES = 1500, 100, 50
_FIRST_SHELL, _BAND = 3, 20  # coarser shells hold ramps and neighbours, which no CTF describes
_FAINT_SHELL = 50.0  # explained power, in units of one pixel's, under which a shell counts less than the others
_LEAST_EVIDENCE = 4.0  # standard errors, over particles
# Shares of the explained power that the file's own reading must miss. A map absorbs most of a wrong CTF.
_LEAST_POSE_GAIN, _LEAST_CTF_GAIN = 0.25, 0.08


@dataclass(frozen=True)
class _Group:
    """The m sampled images of one optics group, over p pixels."""

    rows: np.ndarray  # (m,) of the sample
    optics: GroupOptics
    plane: np.ndarray  # (2, p) the pixels, in shells of the map
    weighted: np.ndarray  # (m, p) Fourier images times `precision`
    precision: np.ndarray  # (p,) inverse of the images' power in each pixel's shell


def check_conventions(particles: ParticleSet, used: np.ndarray, source: Path, job: Job) -> None:
    """`used` (n,) marks the particles that have an image, and `source` is their file."""
    count = max(_SAMPLE_IMAGES * len(particles) // len(particles.images), _LEAST_PARTICLES)
    chosen = np.sort(np.random.default_rng(0).permutation(np.flatnonzero(used))[:count])
    rows, owner = image_rows(particles.first_image, chosen)
    sample = particles.images.select(rows)
    groups = [_read_group(sample, index, magnifications(sample)[index]) for index in np.unique(sample.group)]

    stated, found = _explained(sample, groups, owner), {}
    for slip, least_gain, reading in _readings(sample):
        other = _explained(reading, groups, owner)
        # Shells count alike, for the strongest are the coarsest, where a wrong CTF hardly shows.
        weight = 1 / (np.maximum(other.sum(0), stated.sum(0)).clip(min=0) + _FAINT_SHELL)
        gain, total = (other - stated) @ weight, abs(other.sum(0) @ weight)
        if gain.sum() > max(_LEAST_EVIDENCE * np.linalg.norm(gain), least_gain * total):
            found[slip] = (other - stated).sum()
    if found:
        job.caution(f"{source}: {max(found, key=found.__getitem__)} As it is, the misfit can pass for variability.")


def _readings(stated: ParticleSet) -> Iterator[tuple[str, float, ParticleSet]]:
    """The words for each slip, the least gain that shows it, and what the rows would say without it."""
    origins, unshifted = stated.origin_angstrom, stated.phase_shift_degrees == 0
    flipped = stated.with_poses(stated.euler_degrees * (1, -1, -1) + (180, 180, 0), origins * (1, -1))
    yield (
        "the poses do not fit the images, but fit them flipped in y. That happens when particles from cryoSPARC are "
        "extracted again from RELION's micrographs. Add --flipy to csparc2star.py, or leave it out if it was given.",
        _LEAST_POSE_GAIN,
        replace(flipped, defocus_angle_degrees=-stated.defocus_angle_degrees),
    )
    for degrees in (45, 90, 135) if unshifted.any() else ():
        yield (
            f"the CTFs do not fit the images, but fit with a phase shift of roughly {degrees} degrees. If there was a "
            "phase plate, restore rlnPhaseShift; after cryoSPARC, convert again. Otherwise check the defocus values.",
            _LEAST_CTF_GAIN,
            replace(stated, phase_shift_degrees=stated.phase_shift_degrees + degrees * unshifted),
        )
    for factor in (2, -1) if origins.any() else ():  # no smaller one, which origins that merely err would favour
        yield (
            f"the origins do not fit the images, but fit better if multiplied by {factor}. Check their sign and unit. "
            "If cryoSPARC refined a smaller box, check the --boxsize of csparc2star.py.",
            _LEAST_POSE_GAIN,
            replace(stated, origin_angstrom=origins * factor),
        )


def _read_group(sample: ParticleSet, index: int, magnification: np.ndarray) -> _Group:
    members, band = np.flatnonzero(sample.group == index), min(_BAND, sample.groups[index].box // 2 - 1)
    parts = np.array_split(members, -(-len(members) // _CHUNK_IMAGES))
    fourier = torch.cat([to_disc(torch.from_numpy(read_images(sample, rows)), band) for rows in parts]).numpy()
    fourier[~np.isfinite(fourier).all(1)] = 0  # one bad tilt leaves its particle in use
    plane = magnification @ disc_pixels(band)
    shell = np.rint(np.hypot(*plane)).astype(int)
    power = np.bincount(shell, (np.abs(fourier).astype(float) ** 2).mean(0))[shell] / np.bincount(shell)[shell]
    inside = (shell >= _FIRST_SHELL) & (shell <= _BAND) & (power > 0)
    fourier *= (root := inside / np.sqrt(power.clip(min=1e-60)))
    scale = np.sqrt(power[inside].mean()) if inside.any() else 1  # groups may differ in their grey scales
    gain = (root * scale).astype(np.float32)
    return _Group(members, TiltOptics.of(sample, index, band), plane.astype(np.float32), fourier * gain, gain**2)


def _explained(reading: ParticleSet, groups: list[_Group], owner: np.ndarray) -> np.ndarray:
    """(particles, shells) by how much the other half's map lowers the power of their images, whose `owner` is (m,)."""
    pixels = zip(*(_pixels(reading, group) for group in groups), strict=True)
    row, voxel, data, weight = (np.concatenate([part.ravel() for part in parts]) for parts in pixels)
    radius = np.linalg.norm(np.indices((2 * _BAND + 1,) * 3) - _BAND, axis=0).ravel()
    shell, size = np.rint(radius).astype(int).clip(max=_BAND), len(radius)
    own = voxel + (reading.half.astype(int) * size)[row]
    real, imaginary, weights = (np.bincount(own, x, 2 * size).reshape(2, -1) for x in (data.real, data.imag, weight))
    # The voxel at -k, which lies as far from the end as k from the start, holds the conjugate.
    sums, weights = real + real[:, ::-1] + 1j * (imaginary - imaginary[:, ::-1]), weights + weights[:, ::-1]
    shared = np.bincount(shell, (sums[0] * sums[1].conj()).real).clip(min=0)
    signal = (shared / np.bincount(shell, weights[0] * weights[1]).clip(min=1e-30))[shell]
    predicted = (signal * sums / (signal * weights + 1))[::-1].astype(np.complex64).ravel()[own]
    explained = ((2 * data - weight * predicted) * predicted.conj()).real
    cell = (owner * (_BAND + 1))[row] + shell[voxel]
    return np.bincount(cell, explained, (owner.max() + 1) * (_BAND + 1)).reshape(-1, _BAND + 1)


def _pixels(reading: ParticleSet, group: _Group) -> tuple[np.ndarray, ...]:
    """(m, p) each pixel's row, its nearest voxel, and what it adds to that voxel's sum and to its weight."""
    optics, rows = group.optics, group.rows
    ctf, phase = optics.stored_ctf(reading, rows), optics.phase(reading.origin_angstrom[rows])
    data = group.weighted * torch.complex(ctf * phase.cos(), -ctf * phase.sin()).numpy()
    axes = rotations_from_euler(reading.euler_degrees[rows])[:, :, :2].astype(np.float32)
    x, y, z = (np.rint(axes[:, axis] @ group.plane).clip(-_BAND, _BAND) + _BAND for axis in range(3))
    voxel = (x + (2 * _BAND + 1) * (y + (2 * _BAND + 1) * z)).astype(int)
    return np.broadcast_to(rows[:, None], voxel.shape), voxel, data, ctf.numpy() ** 2 * group.precision

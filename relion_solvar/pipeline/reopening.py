"""A finished job's particles, for the follow-up jobs that read the images again. They must be as they were fitted."""

from dataclasses import astuple, dataclass, replace
from pathlib import Path

import numpy as np
import torch

from relion_solvar.data.images import signatures
from relion_solvar.data.reading import read_input
from relion_solvar.errors import SolvarError
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.io.particles.reading import Input
from relion_solvar.io.particles.stacks import read_images, stack_checksums
from relion_solvar.optics.symmetry import symmetry_operators
from relion_solvar.optics.tilts import TiltParticleSet
from relion_solvar.results import names, stored
from relion_solvar.results.finished import check_rows
from relion_solvar.results.records import Fit, Halves

_SAME_SIGNATURE = 1e-3  # in standard deviations of a pixel, and relative. Devices round differently
_SAME_CHECKSUM = 1e-4  # more than rounding all of a block to six decimals can change it
_WEIGHTS = 1 + np.sqrt(np.arange(64) / 64)  # of the values in a block
_CHUNK_PIXELS = 1 << 23  # read at once, which bounds the memory


@dataclass(frozen=True)
class InputRecord:
    """What the main job read, apart from the poses. Jobs of release 0.2.0 and before have none."""

    fingerprint: str  # of the model that it belongs to
    checksums: tuple[tuple[str, np.ndarray], ...]  # of each kind of value, under its name in a message
    stack_stamps: np.ndarray  # (stacks, 2) size and modification time
    signatures: np.ndarray  # (N,) see data/images.py


def describe_input(particles: ParticleSet, image_signatures: np.ndarray, fingerprint: str) -> InputRecord:
    return InputRecord(fingerprint, tuple(_checksums(particles).items()), _stamps(particles), image_signatures)


def fitted_input(path: Path, fit: Fit, halves: Halves) -> Input:
    """The main job's input, from its output. Stacks may be named from the project, or from the input's directory."""
    try:
        given = read_input(path, 0, None, halves.max_dose, halves.max_tilts)
    except SolvarError as error:
        try:
            given = read_input(path, 0, Path(halves.input_directory), halves.max_dose, halves.max_tilts)
        except SolvarError:
            raise error from None
    particles = given.particles
    check_rows(given.table, fit)
    if not _has_fitted_counts(particles, fit, halves):
        raise SolvarError(
            f"{path}: its half-sets, stacks or optics groups are not those of the model beside it. The file was "
            "edited, or a file that it names has changed: restore that, or Continue the main job."
        )
    changed = np.flatnonzero(stack_checksums(particles) != halves.stack_checksums).tolist()
    if (path.parent / names.INPUT).exists():
        record = stored.load(path.parent / names.INPUT, InputRecord)
        if record.fingerprint == halves.fingerprint:
            _check_values(path, particles, record)
            changed = changed or _changed_stacks(particles, record, halves.deviations)
    if changed:
        raise SolvarError(
            f"{particles.stacks[changed[0]].path}: holds other images than the main job fitted. "
            "Restore the stack, or run the main job again."
        )
    return replace(given, particles=particles.with_poses(halves.input_euler_degrees, halves.input_origin_angstrom))


def _has_fitted_counts(particles: ParticleSet, fit: Fit, halves: Halves) -> bool:
    if (len(particles.groups), len(particles.stacks)) != (len(halves.deviations), len(halves.stack_checksums)):
        return False
    views = np.bincount(particles.half[fit.used], minlength=2) * len(symmetry_operators(fit.symmetry))
    return views.tolist() == [len(half.contrast) for half in halves.halves]


def _check_values(path: Path, particles: ParticleSet, record: InputRecord) -> None:
    now = _checksums(particles)
    changed = [
        kind
        for kind, sums in record.checksums
        if np.shape(now.get(kind, ())) != sums.shape or np.abs(now[kind] - sums).max() > _SAME_CHECKSUM
    ]
    if changed:
        files = "its tilt series" if isinstance(particles, TiltParticleSet) else "its MTF files"
        raise SolvarError(
            f"{path}: the {' and the '.join(changed)} are not those that the main job fitted. This file or {files} "
            "have changed: restore them, or Continue the main job."
        )


def _checksums(particles: ParticleSet) -> dict[str, np.ndarray]:
    """Weighted sums over blocks of the values as the files give them, which the refined poses do not enter."""
    tilted = particles.tilted if isinstance(particles, TiltParticleSet) else None
    ctf = tilted.tilts if tilted else particles
    optics = [value for group in particles.groups for value in astuple(group)[1:] if value is not None]
    kinds = {
        "image names": [particles.stack, particles.images.image],
        "half-sets": [particles.half],
        "optics groups": [particles.group, *optics],
        "defocus values": [ctf.defocus_angstrom, ctf.defocus_angle_degrees],
        "phase shifts, B-factors or scales": [ctf.phase_shift_degrees, ctf.ctf_bfactor_angstrom2, ctf.ctf_scale],
    }
    if tilted:
        kinds |= {
            "tilt angles": [tilted.tilts.rotation],
            "visible tilts": [tilted.particle, tilted.tilt],
            "doses": [tilted.tilts.dose, tilted.tilts.bfactor_per_dose],
            "hands or defocus slopes": [tilted.tilts.defocus_per_depth],
            "coordinates or subtomogram angles": [tilted.centre_angstrom, tilted.subtomogram_euler_degrees],
        }
    return {kind: _block_sums(np.concatenate(list(map(np.ravel, parts)))) for kind, parts in kinds.items()}


def _block_sums(values: np.ndarray) -> np.ndarray:
    return np.pad(values, (0, -len(values) % len(_WEIGHTS))).reshape(-1, len(_WEIGHTS)) @ _WEIGHTS


def _stamps(particles: ParticleSet) -> np.ndarray:
    """0 for a stack that has gone since it was read."""
    found = (stack.path.stat() if stack.path.exists() else None for stack in particles.stacks)
    return np.array([(status.st_size, status.st_mtime_ns) if status else (0, 0) for status in found])


def _changed_stacks(particles: ParticleSet, record: InputRecord, deviations: np.ndarray) -> list[int]:
    """The first, if any. Only stacks that have been written since are read, and a copy passes."""
    images = particles.images
    rows = np.flatnonzero((_stamps(particles) != record.stack_stamps).any(axis=1)[images.stack])
    for group in np.unique(images.group[rows]):
        own = rows[images.group[rows] == group]
        for part in np.array_split(own, 1 + len(own) * images.groups[group].box ** 2 // _CHUNK_PIXELS):
            found = signatures(torch.from_numpy(read_images(images, part)), deviations[group])
            if not (same := np.isclose(found, record.signatures[part], _SAME_SIGNATURE, _SAME_SIGNATURE)).all():
                return [images.stack[part[same.argmin()]]]
    return []

"""Random poses and optics, and the STAR files that describe them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from relion_solvar.io.mrc_header import PLAIN_HEADER_BYTES
from relion_solvar.io.particles import labels
from relion_solvar.io.particles.description import OpticsGroup, ParticleSet, Stack
from relion_solvar.io.star.files import write_tables
from relion_solvar.optics.poses import euler_from_rotations, rotations_from_euler
from relion_solvar.simulate import names
from relion_solvar.simulate.content import PER_MICROGRAPH, stream
from relion_solvar.simulate.settings import Group, SimulationSettings

_DEFOCUS_ANGSTROM = (9000, 28000)
_ORIGIN_SD = 0.02  # box widths
_DEFOCUS_ERROR_SD_ANGSTROM = 400
_PREFERRED_VIEWS = ((0, 10, 0), (40, 35, 0), (200, 160, 0))  # rot, tilt, psi
_PREFERRED_SHARE, _PREFERRED_SD_DEGREES = 0.7, 12
_NEAR_MISS_DEGREES, _FAR_MISS_DEGREES = (10, 25), (60, 180)
_ZERNIKE_TERMS = (6, 9)  # odd and even: as many as CtfRefine writes


def draw_particles(settings: SimulationSettings, width_angstrom: float, rng: np.random.Generator) -> ParticleSet:
    """The true description of each row. The first group is the largest, and stacks have relative paths."""
    count, specs = settings.particles, settings.groups
    has_mtf = any(spec.mtf_at_nyquist != 1 for spec in specs)
    groups = tuple(_optics(spec, number, settings.box, width_angstrom, has_mtf) for number, spec in enumerate(specs, 1))
    group = np.sort(np.arange(count) % len(groups))

    boxes = list(dict.fromkeys(optics.box for optics in groups))
    stack = np.array([boxes.index(optics.box) for optics in groups])[group]
    image, stacks = np.empty(count, np.int64), []
    for index, box in enumerate(boxes):
        members = np.flatnonzero(stack == index)
        image[members] = np.arange(len(members))
        path = Path(names.other_stack(box) if index else names.STACK)
        stacks.append(Stack(path, box, len(members), np.dtype(np.float32), PLAIN_HEADER_BYTES))

    # Finer pixels get less defocus, so that the signal which the CTF displaces stays inside the box.
    defocus = rng.uniform(*_DEFOCUS_ANGSTROM, count) * min(1, groups[0].pixel_size_angstrom / 3)
    particles = ParticleSet(
        groups=groups,
        group=group,
        stacks=tuple(stacks),
        stack=stack,
        image=image,
        euler_degrees=euler_from_rotations(Rotation.random(count, rng).as_matrix()),
        origin_angstrom=rng.normal(0, _ORIGIN_SD * groups[0].width_angstrom, (count, 2)),
        defocus_angstrom=defocus[:, None] * (1 + np.outer(rng.uniform(0, 0.03, count), (1, -1))),
        defocus_angle_degrees=rng.uniform(0, 180, count),
        phase_shift_degrees=np.array([spec.phase_shift_degrees for spec in specs], float)[group],
        ctf_bfactor_angstrom2=np.array([spec.ctf_bfactor_angstrom2 for spec in specs], float)[group],
        ctf_scale=np.array([spec.ctf_scale for spec in specs], float)[group],
        half=rng.permutation(np.arange(count) % 2),
    )
    if "views" in settings.active_flaws:
        return _with_preferred_views(particles, stream(settings, "views"))
    return particles


def with_pose_errors(particles: ParticleSet, settings: SimulationSettings, rng: np.random.Generator) -> ParticleSet:
    count = len(particles)
    error = Rotation.from_rotvec(np.radians(settings.angle_error) * rng.standard_normal((count, 3))).as_matrix()
    return replace(
        particles,
        euler_degrees=euler_from_rotations(error @ rotations_from_euler(particles.euler_degrees)),
        origin_angstrom=particles.origin_angstrom + settings.shift_error * rng.standard_normal((count, 2)),
    )


def with_wrong_records(particles: ParticleSet, settings: SimulationSettings, lost: np.ndarray) -> ParticleSet:
    """With the flaws of a refinement's table: wrong orientations where `lost` (n,) is set, and a rough defocus."""
    euler, defocus = particles.euler_degrees.copy(), particles.defocus_angstrom
    if count := int(lost.sum()):
        rng = stream(settings, "lost")
        near, far = rng.uniform(*_NEAR_MISS_DEGREES, count), rng.uniform(*_FAR_MISS_DEGREES, count)
        degrees = np.where(rng.random(count) < 0.5, near, far)
        miss = Rotation.from_rotvec(Rotation.random(count, rng).apply([0, 0, 1]) * degrees[:, None], degrees=True)
        euler[lost] = euler_from_rotations(miss.as_matrix() @ rotations_from_euler(euler[lost]))
    if "defocus" in settings.active_flaws:
        defocus = defocus + stream(settings, "defocus").normal(0, _DEFOCUS_ERROR_SD_ANGSTROM, (len(particles), 1))
    return replace(particles, euler_degrees=euler, defocus_angstrom=defocus)


def write_particles(path: Path, particles: ParticleSet) -> None:
    """Columns that hold only their default are left out."""
    places = zip(particles.image.tolist(), particles.stack.tolist(), strict=True)
    rows = {
        labels.IMAGE_NAME: [f"{image + 1:06d}@{particles.stacks[stack].path}" for image, stack in places],
        labels.MICROGRAPH_NAME: [f"Micrographs/{row // PER_MICROGRAPH + 1:05d}.mrc" for row in range(len(particles))],
        labels.OPTICS_GROUP: particles.group + 1,
        labels.HALF: particles.half + 1,
        **columns(labels.ANGLES, particles.euler_degrees),
        **columns(labels.ORIGIN_ANGSTROM, particles.origin_angstrom),
        **columns(labels.DEFOCUS, particles.defocus_angstrom),
        labels.DEFOCUS_ANGLE: particles.defocus_angle_degrees,
        **columns(["rlnPhaseShift"], particles.phase_shift_degrees, 0),
        **columns(["rlnCtfBfactor"], particles.ctf_bfactor_angstrom2, 0),
        **columns(["rlnCtfScalefactor"], particles.ctf_scale, 1),
    }
    write_tables(path, {"optics": optics_table(particles.groups), "particles": rows})


def write_mtfs(directory: Path, groups: Sequence[OpticsGroup]) -> None:
    for number, group in enumerate(groups, 1):
        if group.mtf is not None:
            curve = {"rlnResolutionInversePixel": group.mtf[0] * group.pixel_size_angstrom, "rlnMtfValue": group.mtf[1]}
            write_tables(directory / names.mtf(number), {"mtf": curve})


def _with_preferred_views(particles: ParticleSet, rng: np.random.Generator) -> ParticleSet:
    count = len(particles)
    favourite = Rotation.from_euler("ZYZ", rng.choice(_PREFERRED_VIEWS, count), degrees=True)
    wobble = Rotation.from_rotvec(rng.normal(0, _PREFERRED_SD_DEGREES, (count, 3)), degrees=True)
    spin = Rotation.from_euler("z", rng.uniform(0, 360, (count, 1)), degrees=True)
    preferred = euler_from_rotations((favourite * wobble * spin).as_matrix())
    follows = rng.random((count, 1)) < _PREFERRED_SHARE
    return replace(particles, euler_degrees=np.where(follows, preferred, particles.euler_degrees))


def _optics(spec: Group, number: int, default_box: int, default_width_angstrom: float, has_mtf: bool) -> OpticsGroup:
    box = spec.box or default_box
    pixel_size = float(spec.pixel_size_angstrom or default_width_angstrom / box)
    return OpticsGroup(
        name=f"opticsGroup{number}",
        box=box,
        pixel_size_angstrom=pixel_size,
        voltage_kv=spec.voltage_kv,
        cs_mm=spec.cs_mm,
        amplitude_contrast=spec.amplitude_contrast,
        mag_matrix=np.array(spec.mag_matrix, float),
        beam_tilt_mrad=spec.beam_tilt_mrad,
        odd_zernike=spec.odd_zernike,
        even_zernike=spec.even_zernike,
        premultiplied=spec.premultiplied,
        phase_flipped=spec.phase_flipped,
        mtf=np.linspace((0, 1), (0.5 / pixel_size, spec.mtf_at_nyquist), 33, axis=1) if has_mtf else None,
    )


def optics_table(groups: Sequence[OpticsGroup]) -> dict[str, Any]:
    numbers = range(1, len(groups) + 1)
    pixel_sizes = [group.pixel_size_angstrom for group in groups]
    table = {
        labels.OPTICS_GROUP: numbers,
        "rlnOpticsGroupName": [group.name for group in groups],
        "rlnImagePixelSize": pixel_sizes,
        labels.BOX: [group.box for group in groups],
        "rlnImageDimensionality": [2] * len(groups),
        **columns(labels.MICROSCOPE, [(group.voltage_kv, group.cs_mm, group.amplitude_contrast) for group in groups]),
        **columns(labels.MAG_MATRIX, [group.mag_matrix.ravel() for group in groups], (1, 0, 0, 1)),
        **columns(labels.BEAM_TILT, [group.beam_tilt_mrad for group in groups], 0),
        **columns(labels.CTF_FLAGS[:2], [(int(group.premultiplied), int(group.phase_flipped)) for group in groups], 0),
    }
    sums = [group.odd_zernike for group in groups], [group.even_zernike for group in groups]
    for label, terms, least in zip(labels.ZERNIKE, sums, _ZERNIKE_TERMS, strict=True):
        if any(terms):
            length = max(least, *map(len, terms))
            table[label] = [f"[{','.join(map(str, [*own, *[0] * (length - len(own))]))}]" for own in terms]
    if groups[0].mtf is not None:
        table["rlnMtfFileName"] = [names.mtf(number) for number in numbers]
        table["rlnMicrographOriginalPixelSize"] = pixel_sizes
    return table


def columns(headings: Sequence[str], rows: Any, default: Any = None) -> dict[str, Any]:
    values = np.reshape(rows, (-1, len(headings)))
    return {} if default is not None and (values == default).all() else dict(zip(headings, values.T, strict=True))

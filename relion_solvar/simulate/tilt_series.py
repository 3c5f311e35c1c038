"""Random tilt series, and the files that describe them as RELION 5's extraction of 2D stacks does."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from relion_solvar.io.particles import labels as particle_labels
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.io.star.files import write_tables
from relion_solvar.io.tomography import labels
from relion_solvar.io.tomography.description import TiltedParticles, Tilts
from relion_solvar.optics.poses import euler_from_rotations
from relion_solvar.simulate import names
from relion_solvar.simulate.content import PER_MICROGRAPH, stream
from relion_solvar.simulate.settings import SimulationSettings
from relion_solvar.simulate.tables import columns, optics_table

_LARGEST_TILT_DEGREES = 60
_TOTAL_DOSE = 120  # electrons per square angstrom
_AXIS_DEGREES = (-85, 0, 4)  # about z, y and x, for an untilted stage
_ALIGNMENT_SD_DEGREES = 0.5
_DEFOCUS_DRIFT = 0.02  # standard deviation between tilts, as a share
_TOMOGRAM_ANGSTROM = np.array([3000, 3000, 1000])
_HAND = -1
_NEAR_EDGE = 0.1  # share of the particles that lack some of the last tilts


def draw_tilt_series(settings: SimulationSettings, single: ParticleSet) -> TiltedParticles:
    """The particles of `single`, in dose-symmetric series. Each series holds consecutive rows of one optics group."""
    rng, count, tilts_each = stream(settings, "tilt series"), len(single), settings.tilts
    starts = (np.arange(count) % PER_MICROGRAPH == 0) | (np.diff(single.group, prepend=-1) != 0)
    series = np.cumsum(starts) - 1
    lacking = (rng.random(count) < _NEAR_EDGE) * rng.integers(0, tilts_each // 4 + 1, count)
    particle, number = np.nonzero(np.arange(tilts_each) < (tilts_each - lacking)[:, None])
    stacks = [
        replace(single.stacks[single.stack[row]], path=Path(names.tilt_stack(series[row] + 1, row + 1)), count=held)
        for row, held in enumerate((tilts_each - lacking).tolist())
    ]
    return TiltedParticles(
        groups=tuple(replace(group, odd_zernike=()) for group in single.groups),  # extraction removes that phase
        group=single.group,
        stacks=tuple(stacks),
        stack=np.arange(count),
        euler_degrees=single.euler_degrees,
        origin_angstrom=np.column_stack([single.origin_angstrom, rng.permutation(single.origin_angstrom[:, 0])]),
        subtomogram_euler_degrees=euler_from_rotations(Rotation.random(count, rng).as_matrix()),
        centre_angstrom=rng.uniform(-0.4, 0.4, (count, 3)) * _TOMOGRAM_ANGSTROM,
        half=single.half,
        tilts=_draw_tilts(single, np.flatnonzero(starts), tilts_each, rng),
        particle=particle,
        tilt=series[particle] * tilts_each + number,
        image=number,
    )


def with_poses_of(tilted: TiltedParticles, perturbed: ParticleSet, settings: SimulationSettings) -> TiltedParticles:
    """With the erroneous angles and origins of `perturbed`, and a like error in the third origin."""
    depth = tilted.origin_angstrom[:, 2] + stream(settings, "depth").normal(0, settings.shift_error, len(tilted))
    origin = np.column_stack([perturbed.origin_angstrom, depth])
    return replace(tilted, euler_degrees=perturbed.euler_degrees, origin_angstrom=origin)


def write_particles(directory: Path, name: str, set_name: str, tilted: TiltedParticles) -> None:
    """The particle file `name`, and the optimisation set that points to it."""
    series = tilted.tilts.series[tilted.tilt[tilted.first_image[:-1]]]
    visible = np.zeros((len(tilted), tilted.tilts.number.max() + 1), int)
    visible[tilted.particle, tilted.tilts.number[tilted.tilt]] = 1
    rows = {
        labels.SERIES_NAME: [names.series(index + 1) for index in series],
        labels.PARTICLE_NAME: [f"{names.series(index + 1)}/{row + 1}" for row, index in enumerate(series)],
        particle_labels.OPTICS_GROUP: tilted.group + 1,
        particle_labels.HALF: tilted.half + 1,
        **columns(labels.CENTRE_ANGSTROM, tilted.centre_angstrom),
        **columns(labels.ORIGIN_ANGSTROM, tilted.origin_angstrom),
        **columns(labels.SUBTOMOGRAM_ANGLES, tilted.subtomogram_euler_degrees),
        **columns(particle_labels.ANGLES, tilted.euler_degrees),
        labels.VISIBLE: [f"[{','.join(map(str, marks))}]" for marks in visible.tolist()],
        particle_labels.IMAGE_NAME: [str(stack.path) for stack in tilted.stacks],
    }
    optics = optics_table(tilted.groups) | {
        labels.SERIES_PIXEL_SIZE: [group.pixel_size_angstrom for group in tilted.groups],
        "rlnTomoSubtomogramBinning": [1.0] * len(tilted.groups),
        particle_labels.CTF_FLAGS[0]: [int(group.premultiplied) for group in tilted.groups],
    }
    write_tables(directory / name, {"general": {labels.ARE_2D_STACKS: 1}, "optics": optics, "particles": rows})
    write_tables(directory / set_name, {"": {labels.PARTICLES_FILE: name, labels.TOMOGRAMS_FILE: names.TOMOGRAMS}})


def write_tomograms(directory: Path, tilted: TiltedParticles) -> None:
    """tomograms.star and each series' table. The tilt images themselves are not made."""
    tilts = tilted.tilts
    first_particle = tilted.particle[np.unique(tilts.series[tilted.tilt], return_index=True)[1]]
    groups = [tilted.groups[index] for index in tilted.group[first_particle]]
    numbers, pixel_size = range(1, len(groups) + 1), np.array([group.pixel_size_angstrom for group in groups])
    listing = {
        labels.SERIES_NAME: [names.series(number) for number in numbers],
        labels.SERIES_FILE: [names.series_table(number) for number in numbers],
        "rlnOpticsGroupName": [group.name for group in groups],
        **columns(
            particle_labels.MICROSCOPE, [(each.voltage_kv, each.cs_mm, each.amplitude_contrast) for each in groups]
        ),
        labels.SERIES_PIXEL_SIZE: pixel_size,
        labels.HAND: [_HAND] * len(groups),
        **columns(labels.SIZE, np.rint(_TOMOGRAM_ANGSTROM / pixel_size[:, None]).astype(int)),
    }
    write_tables(directory / names.TOMOGRAMS, {"global": listing})
    for number, rows in zip(numbers, np.arange(len(tilts.series)).reshape(len(groups), -1), strict=True):
        table = {
            labels.DOSE: tilts.dose[rows],
            **columns(labels.TILT_ANGLES, Rotation.from_matrix(tilts.rotation[rows]).as_euler("ZYX", degrees=True)),
            **columns(("rlnTomoXShiftAngst", "rlnTomoYShiftAngst"), np.zeros((len(rows), 2))),
            **columns(particle_labels.DEFOCUS, tilts.defocus_angstrom[rows]),
            particle_labels.DEFOCUS_ANGLE: tilts.defocus_angle_degrees[rows],
            "rlnCtfScalefactor": tilts.ctf_scale[rows],
            **columns(["rlnPhaseShift"], tilts.phase_shift_degrees[rows], 0),
            **columns(["rlnCtfBfactor"], tilts.ctf_bfactor_angstrom2[rows], 0),
        }
        write_tables(directory / names.series_table(number), {names.series(number): table})


def _draw_tilts(single: ParticleSet, first_rows: np.ndarray, count: int, rng: np.random.Generator) -> Tilts:
    """`count` tilts, in order of angle, for each series. It has the CTF of its first row in `single`."""
    stage = np.linspace(-_LARGEST_TILT_DEGREES, _LARGEST_TILT_DEGREES, count) * (count > 1)
    exposures_before = np.argsort(np.argsort(np.abs(stage).round(6), kind="stable"))
    series, number = np.divmod(np.arange(len(first_rows) * count), count)
    row = first_rows[series]
    angles = rng.normal(_AXIS_DEGREES, _ALIGNMENT_SD_DEGREES, (len(row), 3)) + np.outer(stage[number], (0, 1, 0))
    return Tilts(
        series=series,
        number=number,
        rotation=Rotation.from_euler("ZYX", angles, degrees=True).as_matrix(),
        defocus_angstrom=single.defocus_angstrom[row] * rng.normal(1, _DEFOCUS_DRIFT, (len(row), 1)),
        defocus_angle_degrees=single.defocus_angle_degrees[row],
        defocus_per_depth=np.full(len(row), float(_HAND)),
        phase_shift_degrees=single.phase_shift_degrees[row],
        ctf_bfactor_angstrom2=single.ctf_bfactor_angstrom2[row],
        ctf_scale=single.ctf_scale[row] * np.cos(np.radians(stage[number])),
        dose=exposures_before[number] * _TOTAL_DOSE / count,
        bfactor_per_dose=np.zeros(len(row)),
        from_warp=np.zeros(len(row), bool),
    )

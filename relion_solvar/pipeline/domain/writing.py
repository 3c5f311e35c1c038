"""The files of a domain job."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from relion_solvar.data.images import density_unit
from relion_solvar.domain import masks, rigid
from relion_solvar.domain.extent import Extent
from relion_solvar.domain.hinge import travel, unwrapped
from relion_solvar.domain.motion import Motion
from relion_solvar.domain.resolution import Resolution, masked_resolution
from relion_solvar.domain.sweeps import held_still
from relion_solvar.io.atomic import write_text
from relion_solvar.io.maps import read_map, write_map
from relion_solvar.io.particles.reading import Input
from relion_solvar.io.star.files import write_tables
from relion_solvar.maps.filtering import filtered_sum
from relion_solvar.optics.ctf import magnifications
from relion_solvar.optics.poses import euler_from_rotations, rotations_from_euler
from relion_solvar.pipeline.domain.images import PlacedViews
from relion_solvar.pipeline.domain.rounds import Result
from relion_solvar.pipeline.domain.search import Found
from relion_solvar.pipeline.domain.subtraction import renamed
from relion_solvar.report.domain_summary import DomainSummary, chimerax_script, verdict
from relion_solvar.results import domain_files, names, stored, tables
from relion_solvar.results.finished import FinishedJob
from relion_solvar.results.nodes import Node
from relion_solvar.results.particle_files import write_rows
from relion_solvar.results.records import UNRESOLVED_ANGSTROM, Fit, Halves
from relion_solvar.runner.context import Job

# Constants that shape the result
FSC_MARGIN = 0.08  # in the mean over shells, by which the body at the edge of the mask may favour the consensus
SWEEP_PARTICLES, SWEEP_SHARE = 100, 0.02  # that are looked at, and whose domain must reach a voxel of its sweep


def write_results(
    finished: FinishedJob,
    given: Input,
    halves: Halves,
    found: Found,
    placed: list[PlacedViews],
    result: Result,
    extent: Extent | None,
    subtract: Callable[[np.ndarray], None] | None,
    job: Job,
) -> list[Node]:
    """`subtract` writes the stacks, given the whole pixels (n, 2) by which each row's image is to be moved."""
    from relion_solvar.report.pdf.domain import write_domain_pdf

    fit, directory = finished.fit, job.directory
    body, relative, in_maps = _row_placements(fit, found, placed, result)
    table = given.table.with_poses(*_poses(fit, given, body @ relative), fit.used)
    nodes = write_rows(directory / names.DATA, table, finished.rows)
    nodes += write_rows(directory / names.CLEANED, table, np.flatnonzero(in_maps))
    motion = _motion(fit, found, result, extent, relative[finished.rows].double().numpy(), in_maps[finished.rows])
    images = given.table.column("rlnImageName")
    assert images is not None
    columns = {"solvarTurn": motion.turn_degrees, "solvarSlide": motion.slide_angstrom}
    columns = {"rlnImageName": images[finished.rows], **columns, "solvarOutlier": (~motion.in_maps).astype(int)}
    write_tables(directory / names.MOTION_STAR, {"motion": columns})

    unit = fit.sign * density_unit(given.particles, halves.deviations)
    half_maps = result.half_maps * unit
    mask = masks.on_box(rigid.placed(masks.envelope(found.domain.inside), result.zero), fit.box)
    volumes = {
        names.consensus_half(1): half_maps[0],
        names.consensus_half(2): half_maps[1],
        names.CONSENSUS: filtered_sum(half_maps[0], half_maps[1], mask)[0],
        names.MASK: mask,
        domain_files.SWEEP_MASK: _sweep_mask(found, result, (body @ relative)[in_maps], fit.box),
        domain_files.BODY: result.body_maps.mean(0) * unit,
    }
    for name, volume in volumes.items():
        write_map(directory / name, volume.numpy(), fit.pixel_size_angstrom)
    if subtract:
        voxels = (rigid.voxel_points(mask >= 0.5 * mask.max()).mean(0) * fit.box).round()
        centring = rigid.from_twist(torch.cat([torch.zeros(3), voxels / fit.box]))
        nodes += _write_subtracted(directory, fit, given, body @ relative @ centring, in_maps, subtract)
        for name, volume in ((domain_files.CENTRED_MAP, volumes[names.CONSENSUS]), (domain_files.CENTRED_MASK, mask)):
            write_map(directory / name, rigid.rolled(volume, -voxels).numpy(), fit.pixel_size_angstrom)

    after, before = _resolutions(finished, half_maps, mask, found.state, job)
    moving = finished.states.moving_resolution_angstrom[found.state : found.state + 1]
    summary = DomainSummary(
        motion=motion,
        after=after,
        before=before,
        moving_angstrom=float(moving[0]) if before and len(moving) and moving[0] < UNRESOLVED_ANGSTROM else None,
        domain_map=volumes[names.CONSENSUS].numpy(),
        body_map=volumes[domain_files.BODY].numpy(),
        mask=mask.numpy(),
        state_map=_main_map(finished, names.state_map(found.state + 1)),
        warnings=tuple(job.warnings),
    )
    _write_model(directory / names.MODEL_STAR, fit, summary)
    write_text(directory / names.AXIS_SCRIPT, chimerax_script(summary))
    write_domain_pdf(directory / names.PDF, summary)
    job.say("\n".join(["", *verdict(summary), ""]))
    others = (Node(directory / name, kind) for name, kind in domain_files.NODES.items())
    return nodes + [node for node in others if node not in nodes]


def _row_placements(
    fit: Fit, found: Found, placed: list[PlacedViews], result: Result
) -> tuple[Tensor, Tensor, np.ndarray]:
    """For all n rows of the main job: the body's placement, the domain's relative to it, and whether maps hold it."""
    domain, latents, in_maps = found.domain, torch.from_numpy(fit.latents).float(), np.zeros(len(fit.used), bool)
    body = domain.waypoints.placements(domain.body_placements, latents)
    relative = domain.waypoints.placements(domain.placements, latents) @ rigid.inverse(result.zero)
    for half, refined in zip(placed, result.placements, strict=True):
        primary = half.views.primary
        rows = half.views.particle[primary]
        body[rows], relative[rows], in_maps[rows] = half.body_placements[primary], refined[primary], True
    return body, relative, in_maps


def _sweep_mask(found: Found, result: Result, placements: Tensor, box: int) -> Tensor:
    """(L, L, L) around wherever the main job's poses see the domain, given its (n, 4, 4) placements."""
    inside, some = found.domain.inside.float(), placements[:: -(-len(placements) // SWEEP_PARTICLES)]
    visits = sum((rigid.placed(inside, each @ result.zero) for each in some), torch.zeros_like(inside))
    return masks.on_box(masks.envelope(visits > max(SWEEP_SHARE * len(some), 0.5)), box)


def _write_subtracted(
    directory: Path,
    fit: Fit,
    given: Input,
    placements: Tensor,
    in_maps: np.ndarray,
    subtract: Callable[[np.ndarray], None],
) -> list[Node]:
    """Images are moved by whole pixels, which blurs nothing, and their origins keep the rest."""
    particles, (angles, origins) = given.particles, _poses(fit, given, placements)
    pixel = np.array([group.pixel_size_angstrom for group in particles.groups])[particles.group, None]
    shifts = np.rint(np.nan_to_num(origins) / pixel).astype(int)
    subtract(shifts)
    table = renamed(given.table.with_poses(angles, origins - shifts * pixel, fit.used), particles, in_maps, directory)
    table.write(directory / domain_files.SUBTRACTED, np.flatnonzero(in_maps))
    return [Node(directory / name, kind) for name, kind in domain_files.SUBTRACTED_NODES.items()]


def _poses(fit: Fit, given: Input, placements: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The angles and origins that hold the domain still, given its (n, 4, 4) placements."""
    particles = given.particles
    rotations = torch.from_numpy(rotations_from_euler(fit.euler_degrees))
    turned, move = held_still(rotations, placements.double())
    move_angstrom = move.numpy() * particles.reference.width_angstrom
    if fit.origin_angstrom.shape[1] == 2:  # a single particle's origin lies in its image, under its magnification
        width = np.array([group.width_angstrom for group in particles.groups])[particles.group, None]
        move_angstrom = (move.numpy()[:, :2, None] * magnifications(particles)[particles.group]).sum(1) * width
    return euler_from_rotations(turned.numpy()), fit.origin_angstrom + move_angstrom


def _motion(
    fit: Fit, found: Found, result: Result, extent: Extent | None, placements: np.ndarray, in_maps: np.ndarray
) -> Motion:
    domain, width = found.domain, fit.box * fit.pixel_size_angstrom
    points = rigid.moved(result.zero, rigid.voxel_points(domain.inside)).double().numpy()
    hinge = result.hinge
    turn, full_turn = unwrapped(hinge.turn_degrees(placements), in_maps)
    furthest = travel(placements[in_maps], points.mean(0))
    if extent and hinge.turns:
        radius = np.linalg.norm(np.cross(hinge.axis, points.mean(0) - hinge.point))
        furthest = float(2 * radius * np.sin(np.radians(min(extent.length, 180)) / 2))
    elif extent:
        furthest = extent.length
    return Motion(
        box=fit.box,
        pixel_size_angstrom=fit.pixel_size_angstrom,
        state=found.state + 1,
        mass_share=domain.mass_share,
        explained=domain.explained,
        hinge=hinge,
        full_turn=full_turn,
        extent=extent,
        travel_angstrom=furthest * width,
        turn_degrees=turn,
        slide_angstrom=hinge.slide(placements) * width,
        in_maps=in_maps,
    )


def _resolutions(
    finished: FinishedJob, half_maps: Tensor, mask: Tensor, state: int, job: Job
) -> tuple[Resolution, tuple[Resolution, ...]]:
    """Inside the domain's mask: of its half-maps, and of the main job's consensus and `state`."""
    width = finished.fit.box * finished.fit.pixel_size_angstrom
    files = {
        "Consensus": [names.consensus_half(half) for half in (1, 2)],
        f"State {state + 1}": [names.state_half(state + 1, half) for half in (1, 2)],
    }
    after, before = masked_resolution("Domain", half_maps[0], half_maps[1], mask, width), []
    for name, pair in files.items():
        first, second = (_main_map(finished, file) for file in pair)
        if first is None or second is None:
            job.warn(f"{finished.directory / pair[0]} or its other half is gone, so it is left out of the comparison.")
        else:
            before.append(masked_resolution(name, torch.tensor(first), torch.tensor(second), mask, width))
    if before and after.fsc.mean() < before[0].fsc.mean() - FSC_MARGIN:
        job.warn(
            "The domain's half-maps agree less well than the main job's do in its mask. Unless much of the body lies "
            "in that mask, the turns may be wrong: the domain may be too small to place, or the rank too low."
        )
    return after, tuple(before)


def _main_map(finished: FinishedJob, name: str) -> np.ndarray | None:
    """None if a user has cleaned it away, or put a map of another box in its place."""
    volume = read_map(finished.directory / name)[0] if (finished.directory / name).is_file() else None
    return volume if volume is not None and len(volume) == finished.fit.box else None


def _write_model(path: Path, fit: Fit, summary: DomainSummary) -> None:
    motion = summary.motion
    vectors = {"Axis": motion.hinge.axis, "Hinge": motion.hinge_angstrom, "SlideDirection": motion.hinge.direction}
    errors = {"Turn": motion.turn_range[1], "Slide": motion.slide_range[1]}
    general = {
        "solvarFormatVersion": stored.FORMAT_VERSION,
        "solvarState": motion.state,
        "solvarParticles": int(motion.in_maps.sum()),
        "solvarMassShare": motion.mass_share,
        "solvarExplainedShare": motion.explained,
        "solvarDescribedShare": motion.hinge.share,
        "solvarHasHinge": int(motion.hinge.turns),
        **{f"solvar{name}{axis}": float(v[i]) for name, v in vectors.items() for i, axis in enumerate("XYZ")},
        "solvarTurnRange": motion.turn_range[0],
        "solvarSlideRange": motion.slide_range[0],
        **{f"solvar{name}RangeError": error for name, error in errors.items() if error is not None},
        "solvarTravel": motion.travel_angstrom,
        "solvarResolution": summary.after.angstrom,
    }
    curves = {f"solvar{each.name.split()[0]}Fsc": each.fsc for each in (summary.after, *summary.before)}
    write_tables(path, {"general": general, "fsc": tables.shell_table(fit, curves)})

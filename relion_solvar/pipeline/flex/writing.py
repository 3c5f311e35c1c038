"""The files of a flex job, after choosing where its map is better than the consensus."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from relion_solvar.domain.masks import on_box
from relion_solvar.domain.resolution import masked_resolution
from relion_solvar.flex import motion
from relion_solvar.flex.agreement import Agreement, helped
from relion_solvar.flex.modes import Deformations
from relion_solvar.flex.patches import Patches
from relion_solvar.fourier.resampling import resample_map, resample_mask
from relion_solvar.io.atomic import write_text
from relion_solvar.io.maps import write_map
from relion_solvar.io.star.files import write_tables
from relion_solvar.maps.filtering import filtered_sum
from relion_solvar.pipeline.flex.start import Start
from relion_solvar.report.animation import series_script, write_gif
from relion_solvar.report.flex_summary import FlexSummary, verdict
from relion_solvar.results import flex_files, names, stored, tables
from relion_solvar.results.nodes import Node
from relion_solvar.results.records import Fit, Halves
from relion_solvar.runner.context import Job

WRITTEN_MAPS = 8 + motion.FRAMES * motion.MOST_PLAYED  # at most
_GIF_BOX = 96  # voxels, at most: enough for a small picture


def write_results(
    fit: Fit, halves: Halves, start: Start, fitted: Sequence[Deformations], flexed: Tensor, consensus: Tensor, job: Job
) -> list[Node]:
    """`flexed` and `consensus` are (2, box, box, box) half-maps in the written maps' units."""
    from relion_solvar.report.pdf.flex import write_flex_pdf

    patches, directory, width = start.patches, job.directory, fit.box * fit.pixel_size_angstrom
    small, fitted = len(patches.density), [own.to(torch.device("cpu")) for own in fitted]
    before = Agreement.of(consensus, small)
    undone = helped(Agreement.of(flexed, small), before, patches.windows)
    kept = on_box(patches.windows[~undone].sum(0), fit.box) if undone.any() else torch.ones((fit.box,) * 3)
    half_maps = flexed.lerp_(consensus, kept.to(flexed.device))
    after, half_maps, consensus = Agreement.of(half_maps, small), half_maps.cpu(), consensus.cpu()

    molecule = resample_mask(torch.from_numpy(halves.mask), fit.box)
    mask = torch.maximum(molecule, on_box(patches.windows.sum(0), fit.box))
    sharp = filtered_sum(half_maps[0], half_maps[1], mask)[0]
    local = {
        flex_files.RESOLUTION_BEFORE: width / before.resolved_shells(),
        flex_files.RESOLUTION_AFTER: width / after.resolved_shells(),
        flex_files.TRAVEL: width * motion.travel(patches, fitted, undone),
    }
    volumes = {names.consensus_half(1): half_maps[0], names.consensus_half(2): half_maps[1], names.CONSENSUS: sharp}
    for name, volume in (volumes | local | {names.MASK: mask, flex_files.KEPT: kept}).items():
        write_map(directory / name, resample_mask(volume, fit.box).numpy(), fit.pixel_size_angstrom)
    if undone.any():
        _write_movie(directory, sharp, patches, motion.played(patches, fitted[0], undone), fit.pixel_size_angstrom)

    summary = FlexSummary(
        width_angstrom=width,
        state=start.state + 1,
        leaves_some=start.leaves_some,
        pieces=patches.pieces.numpy(),
        masses=patches.masses.numpy(),
        undone=undone.numpy(),
        after=masked_resolution("Flex", half_maps[0], half_maps[1], mask, width),
        before=masked_resolution("Consensus", consensus[0], consensus[1], mask, width),
        local_before=local[flex_files.RESOLUTION_BEFORE].numpy(),
        local_after=local[flex_files.RESOLUTION_AFTER].numpy(),
        travel=local[flex_files.TRAVEL].numpy(),
        maps=(filtered_sum(consensus[0], consensus[1], mask)[0].numpy(), sharp.numpy()),
        warnings=tuple(job.warnings),
    )
    _write_model(directory / names.MODEL_STAR, fit, patches, summary)
    write_flex_pdf(directory / names.PDF, summary)
    job.say("\n".join(["", *verdict(summary), ""]))
    return [Node(directory / name, kind) for name, kind in flex_files.NODES.items()]


def _write_movie(directory: Path, volume: Tensor, patches: Patches, twists: Tensor, pixel_angstrom: float) -> None:
    files, small = [names.frame(number + 1) for number in range(len(twists))], []
    for name, own in zip(files, twists, strict=True):
        frame = motion.deformed(volume, patches.windows, own)
        write_map(directory / name, frame.numpy(), pixel_angstrom)
        small.append(resample_map(frame, min(len(frame), _GIF_BOX)).numpy())
    mean = np.mean(small, 0)
    write_text(directory / flex_files.MOVIE_SCRIPT, series_script(files, mean, is_loop=False))
    write_gif(directory / flex_files.MOVIE_GIF, mean, np.stack(small) - mean, np.eye(len(small)))


def _write_model(path: Path, fit: Fit, patches: Patches, summary: FlexSummary) -> None:
    general = {
        "solvarFormatVersion": stored.FORMAT_VERSION,
        "solvarState": summary.state,
        "solvarUndoneShare": summary.undone_share,
        "solvarResolution": summary.after.angstrom,
        "solvarConsensusResolution": summary.before.angstrom,
    }
    centres = (patches.centres.numpy() * fit.box + fit.box // 2) * fit.pixel_size_angstrom
    rows = {
        **{f"solvarCentre{axis}": centres[:, index] for index, axis in enumerate("XYZ")},
        "solvarMassShare": summary.masses,
        "solvarUndone": summary.undone.astype(int),
        "solvarRmsTravel": summary.by_patch(summary.travel),
        "solvarResolution": summary.by_patch(summary.local_after),
        "solvarConsensusResolution": summary.by_patch(summary.local_before),
    }
    curves = {f"solvar{each.name}Fsc": each.fsc for each in (summary.after, summary.before)}
    write_tables(path, {"general": general, "patches": rows, "fsc": tables.shell_table(fit, curves)})

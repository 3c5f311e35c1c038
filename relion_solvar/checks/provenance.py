"""Where the particles come from, and the options that this settles: symmetry, phase flip and pose refinement."""

from typing import Any

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io.particles import labels
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.io.particles.refinement import Refinement, find_alignment, find_refinement
from relion_solvar.io.star.table import Table
from relion_solvar.optics.symmetry import symmetry_operators
from relion_solvar.options.main_job import Options
from relion_solvar.results.records import Fit
from relion_solvar.runner.context import Job

_POOR_ACCURACY_DEGREES = 10.0  # beyond which relion_refine itself says that it cannot align the particles
_EXPANDED_COPIES = 1.9  # rows for each image, from which a file counts as symmetry-expanded
_LARGE_TURN_DEGREES = 10.0  # median. No refinement that converged is off by this much
_SUSPECT_TURN_DEGREES = 4.0  # the same where the images were rewritten, perhaps by subtraction
_ACCURACY_FACTOR = 4.0  # RELION's figure is optimistic, and is of one angle and not of three
_SAMPLED_NAMES = 1000


def read_refinement(particles: ParticleSet, rows: Table, job: Job) -> Refinement | None:
    """The refinement beside the input, which is described in the log and compared with the particles."""
    try:
        found = find_refinement(rows.path, rows.raw(labels.IMAGE_NAME)[0])
    except SolvarError as error:
        job.warn(f"The refinement beside the input is unreadable, so its symmetry and phase flip are unknown: {error}")
        return None
    aligner = found if found and found.aligned else find_alignment(rows.path)
    if aligner and aligner.joined_halves:
        job.caution(
            f"The poses come from {aligner.path}, which fitted all particles to the same maps, as Class3D does. The "
            "half-sets are then not independent, and their agreement and resolutions are optimistic. Run Refine3D on "
            "these particles, and give its output."
        )
    if found is None:
        return None
    facts = [
        found.symmetry and f"symmetry {found.symmetry}",
        found.diameter_angstrom and f"particle diameter {found.diameter_angstrom:g} A",
        found.angle_accuracy_degrees and f"angles accurate to {found.angle_accuracy_degrees:.3g} degrees",
        found.shift_accuracy_angstrom and f"shifts accurate to {found.shift_accuracy_angstrom:.3g} A",
        f"images {'' if found.phase_flipped else 'not '}phase-flipped",
    ]
    job.say(f"   The refinement {found.path}: {', '.join(fact for fact in facts if fact)}")
    if (found.angle_accuracy_degrees or 0) > _POOR_ACCURACY_DEGREES:
        job.caution(
            f"{found.path}: the angles are accurate to only {found.angle_accuracy_degrees:.0f} degrees. Errors this "
            "large can pass for variability. Give the particles of a Refine3D job that has converged."
        )
    if (found.diameter_angstrom or 0) > 1.5 * (width := particles.reference.width_angstrom):
        job.caution(
            f"{found.path}: the particle's diameter is {found.diameter_angstrom:g} A, but the box is {width:.0f} A "
            "wide. Check the pixel size."
        )
    if not found.used_ctf and not all(group.ctf_corrected for group in particles.groups):
        job.caution(
            f"{found.path}: the refinement ignored the CTF, and this job applies it. If the images are already "
            "corrected, set rlnCtfDataAreCtfCorrected to 1 in data_optics."
        )
    return found


def settled_options(
    options: Options, refinement: Refinement | None, particles: ParticleSet, rows: Table, job: Job
) -> dict[str, Any]:
    """The options whose values the input decides."""
    settled: dict[str, Any] = {"sym": _symmetry(options.sym.strip().upper(), refinement, particles, rows, job)}
    if refinement and refinement.phase_flipped:
        if options.phase_flipped is False:
            job.caution(f"{refinement.path} says that the images are phase-flipped, against --phase_flipped no.")
        elif not any(group.phase_flipped for group in particles.groups):
            settled["phase_flipped"] = True
    if options.refine_poses and is_subtracted(rows):
        if options.refine_subtracted:
            job.caution(
                "These particles are subtracted, and their poses are refined. The poses can take up the motion of "
                "what is left, which then goes unseen. Run with --refine_poses no to find it."
            )
        else:
            settled["refine_poses"] = False
            job.warn(
                "These particles are subtracted, so their poses are kept, as with --refine_poses no: refining them "
                "would take up the motion of what is left. --refine_poses yes overrides this."
            )
        if refinement and refinement.aligned:
            job.caution(
                f"{refinement.path} aligned the subtracted particles, so any rigid motion of what is left is already "
                "in their poses. To see that motion, give the Subtract job's own particles."
            )
    return settled


def check_pose_changes(fit: Fit, refinement: Refinement | None, rows: Table, job: Job) -> None:
    """After the fit: poses that moved further than a refinement errs have taken up a motion."""
    turn, limit = float(np.median(fit.angle_change_degrees[fit.used])), np.inf if fit.rank else _LARGE_TURN_DEGREES
    if labels.ORIGINAL_NAME in rows:
        limit = _SUSPECT_TURN_DEGREES
    if refinement and refinement.angle_accuracy_degrees:
        limit = max(_ACCURACY_FACTOR * refinement.angle_accuracy_degrees, _SUSPECT_TURN_DEGREES)
    if turn > limit:
        job.caution(
            f"The poses moved by a median of {turn:.0f} degrees, more than a refinement errs. They may have taken up "
            "a motion, as happens when most of the molecule moves or was subtracted. Compare with --refine_poses no."
        )


def _symmetry(asked: str, refinement: Refinement | None, particles: ParticleSet, rows: Table, job: Job) -> str:
    refined_with = refinement.symmetry if refinement else None
    if asked == "C1":
        if refined_with not in (None, "C1"):
            job.say(f"   The refinement had symmetry {refined_with}, and this job uses C1. --sym auto would apply it")
        return asked
    is_expanded = len(particles) >= _EXPANDED_COPIES * _distinct_images(particles, rows)
    if asked != "AUTO":
        if is_expanded:
            job.caution(
                f"{rows.path} is already symmetry-expanded, and --sym {asked} counts each image again, which "
                "overstates the evidence. Leave out --sym."
            )
        return asked
    if refinement is None or refined_with is None:
        job.warn(
            f"--sym auto found no refinement that names a point group beside {rows.path} (run_optimiser.star and "
            "run_sampling.star), so this job uses C1. Give the group by name."
        )
        return "C1"
    if is_expanded:
        job.say("   --sym auto is C1, because the particles are already symmetry-expanded")
        return "C1"
    try:
        symmetry_operators(refined_with)
    except SolvarError as error:
        raise SolvarError(f"--sym auto found {refined_with} in {refinement.path}, but {error}") from None
    job.say(f"   --sym auto is {refined_with}")
    return refined_with


def _distinct_images(particles: ParticleSet, rows: Table) -> int:
    count = len(np.unique(particles.image * len(particles.stacks) + particles.stack))
    if labels.ORIGINAL_NAME in rows and (np.char.find(rows.raw(labels.ORIGINAL_NAME), b"@") >= 0).all():
        return min(count, int(rows.codes(labels.ORIGINAL_NAME).max()) + 1)
    return count


def is_subtracted(rows: Table) -> bool:
    """RELION and cryoSPARC put the word into a stack's name. A reverted file has it in rlnImageOriginalName only."""
    names = rows.raw(labels.IMAGE_NAME)[:: max(len(rows) // _SAMPLED_NAMES, 1)].tolist()
    files = (name.lower().rpartition(b"/") for name in names)
    return 2 * sum(b"subtracted" in file or b"@subtract/" in folder + b"/" for folder, _, file in files) > len(names)

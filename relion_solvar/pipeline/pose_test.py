"""The test of the refined poses, which keeps the input's unless the new ones are better."""

from dataclasses import replace

from relion_solvar.data.images import ImageReader
from relion_solvar.data.streaming import Feeder
from relion_solvar.fourier.volumes import resolved_shell
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.pipeline.consensus import StartingPoint
from relion_solvar.pipeline.loading import LoadedImages
from relion_solvar.results.records import UNRESOLVED_ANGSTROM
from relion_solvar.solver.history import PoseTest
from relion_solvar.solver.poses.comparison import curves_before_and_after, information_ratio
from relion_solvar.solver.schedule import SolverState, with_input_poses
from relion_solvar.tuning import TUNING

_HARMED = 0.9  # of the information. Poses that cost more have left their mark on the volumes and on the junk


def with_better_poses(
    start: StartingPoint, state: SolverState, particles: ParticleSet, images: LoadedImages
) -> tuple[StartingPoint, SolverState, PoseTest | None]:
    """Where the signal goes beyond the working box, the stacks are read again, to twice its band."""
    problem, band, optics = replace(start.problem, kernel=start.trilinear), start.problem.full_band, particles.reference
    if not problem.settings.refine_poses:
        return start, state, None
    if not start.sees_all:
        band, device = min(2 * band, optics.box // 2 - 1), problem.mask.device
        stacks = Feeder(ImageReader(particles, images.deviations, band, device), device, True)
        first, second = (replace(views, images=stacks) for views in problem.halves)
        problem = replace(problem, halves=(first, second))
    curves = curves_before_and_after(problem, state.model, band, TUNING.search_particles)
    before, after = (optics.width_angstrom / s if s else UNRESOLVED_ANGSTROM for s in map(resolved_shell, curves))
    count = sum(views.sample(TUNING.search_particles).count for views in problem.halves) // len(problem.symmetry)
    ratio = information_ratio(curves, max(state.model.band, state.polishing_band))
    test = PoseTest(before, after, optics.width_angstrom / band, count, better=ratio > 1)
    if test.better:
        return start, state, test
    fixed = replace(start.problem, settings=replace(start.problem.settings, refine_poses=False))
    return replace(start, problem=fixed), with_input_poses(fixed, state, refit=ratio < _HARMED), test

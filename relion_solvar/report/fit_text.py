"""What the reports say of how well the model fits, and of the poses."""

import numpy as np

from relion_solvar.report.phrases import resolution
from relion_solvar.results.records import Fit
from relion_solvar.solver.history import Misfit

_MISFITS = {
    Misfit.POSES: "The images match the map no better at their poses than when they are turned. The poses may be wrong "
    "or belong to other images, the images may be flipped, or nearly all may be junk. A very small or faint set does "
    "this too. Check the Refine3D that gave the poses, and any conversion since.",
    Misfit.JUNK: "Few of the particles that were kept show the molecule, so the model is one of junk. Clean the set "
    "with Class2D or Class3D, and refine it again.",
    Misfit.CTF: "What varies is mostly a filtered copy of the whole map, which is what a wrong CTF gives. Check the "
    "defocus, phase shift, voltage and pixel size. Collections with very different envelopes do this too, as may a "
    "shell that swells and shrinks; --rank N shows the components all the same.",
}


def misfit_sentences(fit: Fit) -> list[str]:
    """The answer and its likely causes, for a model that does not fit."""
    answer = "No verdict is given, because the model does not fit these images. The molecule may or may not vary."
    return [answer, f"Warning: {_MISFITS[Misfit(fit.misfit)]}"]


def pose_sentences(fit: Fit) -> str:
    """How far the poses moved, and what the consensus gained by that."""
    test, (angle, shift, placed) = fit.pose_test, pose_changes(fit)
    if test and not test.better:
        sentences = ["The input's poses were kept, because the refined ones made the half-maps agree no better."]
    elif poses_changed(fit):
        sentences = [f"Refinement moved the poses by a median of {angle:.2f} degrees and {shift:.2f} A."]
    else:
        sentences = ["The poses are those of the input."]
    if test:
        sample = f" of {test.particles:,} particles" * (test.particles < int(fit.used.sum()))
        limit = f" This test saw nothing finer than {resolution(test.limit)}." * (test.after <= test.limit)
        sentences.append(
            f"The consensus{sample} reached {resolution(test.before)} before the refinement and "
            f"{resolution(test.after)} after it.{limit}"
        )
    if placed:
        sentences.append(f"A search of all orientations and origins found better ones for {placed:,} of the particles.")
    return " ".join(sentences)


def pose_changes(fit: Fit) -> tuple[float, float, int]:
    """The median change in degrees and in angstroms, and how many of the kept particles the search placed anew."""
    angle, shift = (np.median(change[fit.used]) for change in (fit.angle_change_degrees, fit.shift_change_angstrom))
    return float(angle), float(shift), 0 if fit.relocated is None else int((fit.relocated & ~fit.outlier).sum())


def poses_changed(fit: Fit) -> bool:
    """Whether any pose differs from the input's by more than rounding."""
    return bool(fit.angle_change_degrees.max() > 1e-3 or fit.shift_change_angstrom.max() > 1e-3)

"""A paragraph for a paper's methods, with the job's own figures."""

import numpy as np

from relion_solvar import __version__
from relion_solvar.options.main_job import Options
from relion_solvar.report.condition_text import condition_sentences, profile_sentences
from relion_solvar.report.fit_text import misfit_sentences, pose_changes, poses_changed
from relion_solvar.report.part_text import part_sentences
from relion_solvar.report.phrases import resolution
from relion_solvar.report.state_text import pixel_size_limit
from relion_solvar.report.subunit_text import state_sentences
from relion_solvar.report.summary import LARGEST_LIMIT, Summary, narrowed_search
from relion_solvar.tuning import TUNING

_REFERENCE = "Yadgar, Lederman and Shkolnisky, 2026, arXiv:2602.17603"


def methods_paragraph(summary: Summary, options: Options) -> str:
    """`options` are as the input settled them. What the verdict warns of follows the paragraph."""
    sentences = [_fitting(summary, options), *_particles(summary), _components(summary, options)]
    sentences += [*narrowed_search(summary), *part_sentences(summary.fit, summary.states), *_states(summary)]
    warnings = [f"Not part of the paragraph, but check first: {text}" for text in summary.cautions]
    return "\n\n".join([" ".join(sentences), *warnings]) + "\n"


def _fitting(summary: Summary, options: Options) -> str:
    fit = summary.fit
    working_pixel = fit.pixel_size_angstrom * fit.box / len(fit.mean)
    choices = [f"in a box of {len(fit.mean)} pixels of {working_pixel:.2f} A"]
    choices += [f"with {fit.symmetry} symmetry expansion"] * (fit.symmetry != "C1")
    choices += ["under a focus mask"] * bool(options.focus_mask)
    choices += [f"ignoring variability coarser than {options.highpass:g} A"] if options.highpass else []
    objective = "maximum likelihood" if options.objective == "ml" else "least squares"
    return (
        f"Heterogeneity among {len(fit.used):,} particles was analysed with relion_solvar {__version__}, which "
        f"implements SOLVAR ({_REFERENCE}). A mean and a low-rank covariance were fitted to each half-set "
        f"independently by {objective}, {', '.join(choices)}."
    )


def _particles(summary: Summary) -> list[str]:
    fit, sentences = summary.fit, []
    if fit.pose_test and not fit.pose_test.better:
        sentences.append("Refining the poses did not improve the half-maps, so the input's were kept.")
    elif poses_changed(fit):
        angle, shift, placed = pose_changes(fit)
        search = f", and a global search placed {placed:,} particles anew" if placed else ""
        sentences.append(f"Refinement changed the poses by a median of {angle:.1f} degrees and {shift:.1f} A{search}.")
    if fit.outlier.any():
        sentences.append(
            f"{fit.outlier.sum():,} particles ({fit.outlier.mean():.1%}) did not match their half-set's model, and "
            "were left out of all maps."
        )
    return sentences


def _components(summary: Summary, options: Options) -> str:
    fit = summary.fit
    if options.rank == 0:
        return "No components were sought."
    if fit.misfit:
        return " ".join(misfit_sentences(fit))
    test = (
        "appeared in both half-sets and passed a test on held-out particles against turned copies of their noise "
        f"(false-alarm rate {TUNING.false_alarm_rate:.1%})"
    )
    if fit.supported.any():
        return f"{fit.supported.sum()} principal component{'s' * int(fit.supported.sum() > 1)} {test}."
    if fit.diffuse:
        return f"No principal component of the protein {test}."
    limit = fit.detection_limit
    if limit is None or limit.mass_share > LARGEST_LIMIT:
        return f"No principal component {test}."
    return (
        f"No principal component {test}; the loss of an estimated {100 * limit.mass_share:.2g}% of the mass from half "
        "of the particles would have been detected."
    )


def _states(summary: Summary) -> list[str]:
    fit, states, count = summary.fit, summary.states, len(summary.states.centres)
    reached = resolution(states.consensus_resolution_angstrom)
    sentences = [f"The consensus reached {reached} (FSC = 0.143, corrected for the mask)."]
    if fit.supported.any():
        sentences += ["Classes and continua were fitted to the latents, and compared on held-out particles."]
        sentences += state_sentences(fit, states)
        compared = [*condition_sentences(states.conditions)[:1], *profile_sentences(states.profile)]
        sentences += [each for each in compared if not each.startswith("Warning")]
    if fit.supported.any() and count > 1:
        moving = resolution(float(np.sort(states.moving_resolution_angstrom)[(count - 1) // 2]), "none")
        sentences.append(f"Half-maps of the {count} states were made by kernel regression.")
        sentences.append(
            "What differs between them was not resolved in most."
            if moving == "none"
            else f"In the region that varies, they reached a median of {moving}."
        )
    return sentences + pixel_size_limit(fit, states)

"""What the reports say of the states: what kind they are, how common, and how well resolved."""

import numpy as np

from relion_solvar.report.phrases import population, resolution, span
from relion_solvar.report.subunit_text import state_sentences
from relion_solvar.results.records import UNRESOLVED_ANGSTROM, Fit, States


def state_verdict(fit: Fit, states: States, sizes: np.ndarray) -> list[str]:
    """Paragraphs on the states, whose `sizes` (K,) count the particles that were not rejected."""
    reached = f"The consensus map reaches {resolution(states.consensus_resolution_angstrom)}."
    consensus = " ".join([reached, *pixel_size_limit(fit, states)])
    if fit.misfit:
        return [consensus]
    if not fit.supported.any() and len(sizes) == 1:
        return [f"All {sizes[0]:,} particles form one state. {consensus}"]
    if not fit.supported.any():
        return [f"The {len(sizes)} states divide noise, so do not interpret their differences. {consensus}"]
    maps = f"{_resolutions(states)} {consensus}" if len(sizes) > 1 else consensus
    return [" ".join(state_sentences(fit, states)), maps]


def pixel_size_limit(fit: Fit, states: States) -> list[str]:
    """A sentence, if the best resolution is set by the pixel size and not by the particles."""
    limit = fit.box * fit.pixel_size_angstrom / (fit.box // 2 - 1)
    if states.consensus_resolution_angstrom > 1.0001 * limit:
        return []
    return [f"{resolution(limit)} is only the limit that the pixel size sets: the FSC had not yet fallen there."]


def state_table(states: States, sizes: np.ndarray) -> list[list[str]]:
    """A heading, then a row of text for each state."""
    heading = ["State", "Class", "Population", "Particles", "Resolution of what differs", "Resolution of the whole map"]
    classes = [str(each + 1) for each in states.classes]
    if states.subunits and states.subunits.patterns:
        heading[1] = "Pattern"
        classes = [name[:23] + "..." * (len(name) > 23) for name in states.subunits.patterns.names]
    return [heading] + [
        [
            str(k + 1),
            classes[k],
            population(states.population[k], states.population_error[k]),
            f"{size:,}",
            resolution(states.moving_resolution_angstrom[k], "none"),
            resolution(states.resolution_angstrom[k], "none"),
        ]
        for k, size in enumerate(sizes)
    ]


def _resolutions(states: States) -> str:
    whole = span(resolution(states.resolution_angstrom.min()), resolution(states.resolution_angstrom.max()))
    moving = np.sort(states.moving_resolution_angstrom)
    resolved = moving[moving != UNRESOLVED_ANGSTROM]
    borrowed = f"Their whole maps reach {whole}, partly by borrowing from the consensus."
    if not len(resolved):
        return f"What differs between the states is not resolved in their half-maps. {borrowed}"
    best, worst = resolution(resolved[0]), resolution(resolved[-1])
    reach = best if best == worst else f"a median of {resolution(moving[(len(moving) - 1) // 2])} ({best} to {worst})"
    if len(resolved) < len(moving):
        reach = f"{span(best, worst)} in {len(resolved)} of them, and not at all in the others"
    return f"What differs between the states is resolved to {reach}: quote this for the part that moves. {borrowed}"

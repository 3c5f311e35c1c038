"""What the reports say of a symmetric molecule's subunits."""

import numpy as np

from relion_solvar.report.finding_text import finding_sentences
from relion_solvar.report.phrases import joined, population
from relion_solvar.results.records import Fit, States
from relion_solvar.subunits.shapes import Counts, Subunits

MOST_COUNTS = 8  # that are listed in a sentence
AS_ONE = 0.9  # coupling from which two copies may be one piece
LEAST_EXPLAINED = 0.7  # of the variance. Noise in the components takes up to the rest


def state_sentences(fit: Fit, states: States) -> list[str]:
    """What the states are, with or without symmetry. Something must vary."""
    subunits = states.subunits
    if subunits is None or fit.copies is None:
        return finding_sentences(states)
    sentences = _of_classes(subunits) if subunits.has_classes else []
    if subunits.coordinate is not None:
        sentences.append("A subunit moves continuously, and subunits.star has each copy's place along that motion.")
    if fit.copies.explained < LEAST_EXPLAINED:
        sentences.append(
            f"Changes of single subunits hold {fit.copies.explained:.0%} of the variance. The rest is noise, or a "
            "change of the whole molecule, which --states would show."
        )
    if subunits.patterns:
        return sentences + _of_patterns(subunits.patterns.names, states)
    if subunits.are_states:
        sentences.append("The states are those of one subunit, and their maps are made from all its copies.")
    return sentences + ([] if subunits.are_states and subunits.has_classes else finding_sentences(states))


def _of_classes(subunits: Subunits) -> list[str]:
    order, classes, counts = subunits.labels.shape[1], len(subunits.population), subunits.counts
    shares = joined(list(map(population, subunits.population, subunits.population_error)))
    has = f"Each of the {order} subunits ({subunits.group}) has {classes} states, in {shares} of the copies."
    if subunits.finding.verdict == "undecided":
        has = f"Whether a subunit has states or moves continuously is undecided, and what follows assumes states. {has}"
    if counts is None:
        return [has, "Single copies are too noisy for so many to be counted in each particle.", cooperativity(subunits)]
    rarer, numbers = "in the rarer state" if classes == 2 else "out of the commonest state", np.arange(order + 1)
    if order < MOST_COUNTS:
        found = joined(list(map(population, counts.population, counts.population_error)))
        listed = f"The shares of particles with 0 to {order} subunits {rarer} are {found}"
        expected = joined([f"{share:.1%}" for share in counts.independent])
    else:
        squares = (numbers - (mean := counts.population @ numbers)) ** 2
        spread, expected = (f"{np.sqrt(each @ squares):.1f}" for each in (counts.population, counts.independent))
        listed = f"On average {mean:.1f} subunits are {rarer}, with a standard deviation of {spread} between particles"
    return [has, f"{listed}; independent subunits would give {expected}.", cooperativity(counts)]


def cooperativity(found: Counts | Subunits) -> str:
    couplings = [
        f"{each.coupling:.2f} ± {each.error:.2f} at {each.distance_angstrom:.0f} A" for each in found.neighbours
    ]
    signs = frozenset(each.coupling > 0 for each in found.neighbours if each.is_shown)
    answer = {
        frozenset(): "No coupling between the subunits was shown",
        frozenset([True]): "The subunits are cooperative",
        frozenset([False]): "The subunits hinder one another",
    }.get(signs, "Some pairs of subunits cooperate, and others hinder one another")
    sentence = f"{answer}: the correlation of neighbours' states is {joined(couplings)}."
    if max(each.coupling for each in found.neighbours) > AS_ONE:
        sentence += " They change as one, as they would seem to if the change lay on a symmetry axis between them."
    return sentence


def _of_patterns(names: list[str], states: States) -> list[str]:
    if len(names) == 1:
        return [f"All particles have the pattern {names[0]} or a symmetry mate of it, and were turned onto one copy."]
    pooled = names[-1] == "other"
    sentences = [f"Symmetry mates count as one state, and {len(names) - pooled} such patterns have a map."]
    if pooled:
        share = population(states.population[-1], states.population_error[-1])
        sentences.append(f"State {len(names)} pools the {share} that have a rarer pattern, so its map is a blend.")
    return sentences

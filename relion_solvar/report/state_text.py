"""What the reports say of the states: what kind they are, how common, and how well resolved."""

import numpy as np

from relion_solvar.latents.shapes import Continuum
from relion_solvar.report.phrases import population, resolution, span
from relion_solvar.results.records import UNRESOLVED_ANGSTROM, Fit, States

MOST_CONTINUA = 3


def state_verdict(fit: Fit, states: States, sizes: np.ndarray) -> list[str]:
    """Paragraphs on the states, whose `sizes` (K,) count the particles that were not rejected."""
    consensus = f"The consensus map reaches {resolution(states.consensus_resolution_angstrom)}."
    if len(sizes) == 1:
        return [f"All {sizes[0]:,} particles form one state. {consensus}"]
    if not fit.supported.any():
        return [f"The {len(sizes)} states divide noise, so do not interpret their differences. {consensus}"]
    shares = span(f"{states.population.min():.1%}", f"{states.population.max():.1%}")
    errors = span(
        *(f"{max(error, 1e-3):.1%}" for error in (states.population_error.min(), states.population_error.max()))
    )
    return [
        f"{_kind(states)} Their populations are {shares}, with standard errors of {errors}.",
        f"{_resolutions(states)} {consensus}",
    ]


def state_table(states: States, sizes: np.ndarray) -> list[list[str]]:
    """A heading, then a row of text for each state."""
    heading = ["State", "Class", "Population", "Particles", "What differs", "Whole map"]
    return [heading] + [
        [
            str(k + 1),
            str(states.classes[k] + 1),
            population(states.population[k], states.population_error[k]),
            f"{size:,}",
            resolution(states.moving_resolution_angstrom[k]),
            resolution(states.resolution_angstrom[k]),
        ]
        for k, size in enumerate(sizes)
    ]


def _kind(states: States) -> str:
    count, classes = len(states.centres), int(states.classes.max()) + 1
    if states.distinct:
        varying = [str(each.first + 1) for each in states.continua]
        inside = f" Particles still differ within state{'s' * (len(varying) > 1)} {', '.join(varying)}."
        return f"The particles fall into {count} distinct states, with gaps between them.{inside * bool(varying)}"
    if classes == 1 and states.continua:
        return f"The {count} states are not separate classes: they divide {_shape(states.continua[0])}."
    if classes == 1:
        return (
            f"The {count} states are overlapping peaks. They may be separate classes, but no gap between them is "
            "proven: the particles allow a continuum too."
        )
    divided = [each for each in states.continua if each.last > each.first]
    parts = [f"States {each.first + 1} to {each.last + 1} divide {_shape(each)}." for each in divided[:MOST_CONTINUA]]
    more = [f"{len(divided) - MOST_CONTINUA} more classes are divided."] * (len(divided) > MOST_CONTINUA)
    return " ".join([f"The {count} states lie in {classes} classes, with gaps between the classes.", *parts, *more])


def _shape(continuum: Continuum) -> str:
    if continuum.path is not None:
        order = "round a closed loop" if continuum.closed else "from end to end"
        return f"a continuum with one degree of freedom, and are numbered {order}"
    if continuum.freedom == 1:
        return "a continuum with one degree of freedom, which branches"
    return f"a continuum with about {continuum.freedom} degrees of freedom"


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

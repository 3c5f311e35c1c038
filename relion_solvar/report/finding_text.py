"""Classes or a continuum, in words. The log, the PDF, the page and methods.txt all use these sentences."""

import numpy as np

from relion_solvar.latents.shapes import Continuum, Finding, Reading
from relion_solvar.report.phrases import joined, population, span
from relion_solvar.results.records import States

MOST_CONTINUA = 3
MOST_TOTALS = 12

_UNDECIDED = "Whether the particles form classes or a continuum is undecided"


def finding_sentences(states: States) -> list[str]:
    """What the particles show, how the states divide that, and how common each is. Something must vary."""
    finding = states.finding
    assert finding is not None, "a main job finds its states anew"
    kind = _undecided(finding) if finding.verdict == "undecided" else _decided(finding, states)
    return [*kind, *_request(finding, len(states.centres)), *_populations(finding, states)]


def _decided(finding: Finding, states: States) -> list[str]:
    classes, count = finding.shown.classes, len(states.centres)
    if finding.verdict == "classes":
        return [f"The particles fall into {classes} distinct classes, with gaps between them."]
    if finding.verdict == "continuum":
        shape = _shape(states.continua[0])
        return [
            f"The {count} states are not separate classes: they divide {shape}."
            if count > 1
            else f"The particles form {_reading(finding.shown)}.",
            "Many steps that are too small for single images to tell apart would look the same.",
        ]
    parts = [
        f"States {each.first + 1} to {each.last + 1} divide {_shape(each)}."
        if each.last > each.first
        else f"Particles still differ within state {each.first + 1}."
        for each in states.continua
    ]
    if len(parts) > MOST_CONTINUA:
        parts[MOST_CONTINUA - 1 :] = [f"{len(parts) - MOST_CONTINUA + 1} more classes have a motion inside."]
    return [f"The particles fall into {classes} classes, with gaps between them and a motion inside.", *parts]


def _undecided(finding: Finding) -> list[str]:
    shown = finding.shown
    holds = [f"there are at least {shown.classes} classes"] * (shown.classes > 1)
    holds += ["something moves continuously"] * (shown.freedom > 0)
    either_way = f"Either way, {joined(holds or ['the particles differ along the components'])}."
    if not finding.readings:
        return [f"{_UNDECIDED}: no model of either kind explains them well.", either_way]
    first, last = (_reading(each) for each in (finding.readings[0], finding.readings[-1]))
    needed = finding.particles_needed
    return [
        f"{_UNDECIDED}: they allow {first}, and also {last}.",
        either_way,
        f"About {needed:,} such particles might decide."
        if needed
        else "Even very many such particles are unlikely to decide, but sharper images or a focus mask may.",
    ]


def _request(finding: Finding, count: int) -> list[str]:
    if not finding.on_request:
        return []
    if count < finding.shown.classes:
        return [f"The classes were joined into {count} state{'s' * (count > 1)} on request (--states)."]
    if finding.verdict == "classes":
        return [
            f"They were split into {count} states on request (--states). The states of one class show the same "
            "structure, so only the classes' populations have a meaning."
        ]
    return ["The number of states was set on request (--states), and is no finding."]


def _populations(finding: Finding, states: States) -> list[str]:
    classes, count = finding.shown.classes, len(states.centres)
    if classes > 1 and count != classes:
        if classes > MOST_TOTALS or count < classes:
            return [f"The classes' populations are {_range(finding.population, finding.population_error)}."]
        members = (np.flatnonzero(states.classes == index) + 1 for index in range(classes))
        totals = [
            f"{population(share, error)} (state{'s' * (len(own) > 1)} {span(str(own[0]), str(own[-1]))})"
            for own, share, error in zip(members, finding.population, finding.population_error, strict=True)
        ]
        return [f"The classes' populations are {joined(totals)}."]
    if count == 1:
        return []
    return [f"The {count} states' populations are {_range(states.population, states.population_error)}."]


def _range(shares: np.ndarray, errors: np.ndarray) -> str:
    of_errors = span(*(f"{max(error, 1e-3):.1%}" for error in (errors.min(), errors.max())))
    return f"{span(f'{shares.min():.1%}', f'{shares.max():.1%}')}, with standard errors of {of_errors}"


def _reading(reading: Reading) -> str:
    freedom = "one degree of freedom" if reading.freedom == 1 else f"about {reading.freedom} degrees of freedom"
    if reading.classes == 1:
        return f"a continuum with {freedom}" if reading.freedom else "one class"
    return f"{reading.classes} classes with {freedom} inside" if reading.freedom else f"{reading.classes} rigid classes"


def _shape(continuum: Continuum) -> str:
    shape = _reading(Reading(1, continuum.freedom))
    if continuum.path is None:
        return shape
    return f"{shape}, and are numbered {'round a closed loop' if continuum.closed else 'from end to end'}"

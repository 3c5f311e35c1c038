"""The populations in each condition, and the free-energy profile, in plain words."""

import numpy as np

from relion_solvar.conditions.shapes import SIGNIFICANCE, Conditions, Profile, Shares
from relion_solvar.report.phrases import joined, population

FEW_MICROGRAPHS = 8  # With fewer in a condition, their scatter is itself too uncertain to show a modest difference
MOST_LISTED = 4


def condition_sentences(found: Conditions | None, noun: str = "optics groups") -> list[str]:
    """Short paragraphs, the answer first. Those that call for caution start with "Warning:"."""
    if found is None:
        return []
    if found.states.population.shape[1] == 1 and found.outcome in ("same", "untested"):
        return [f"There is one state, so the {noun} have no populations to compare."]
    shares, lines = found.states, [_ANSWERS[found.outcome].format(noun=noun, share=found.imaging_share)]
    if found.outcome != "imaging":
        lines[0] += f" State {_leading(shares) + 1} holds {_listed(found, shares, _leading(shares))}."
        lines += [
            f"The occupancy of part {each.part + 1} {_differs(each.shares)}: {_listed(found, each.shares, 1)}."
            for each in found.occupancies
        ]
    if found.outcome != "imaging" and (counts := found.subunit_counts):
        lines.append(
            f"The number of changed subunits {_differs(counts)}. Particles with {_leading(counts)} of them are "
            f"{_listed(found, counts, _leading(counts))}."
        )
    if not found.micrographs.any():
        lines.append("The input names no micrographs, so runs of consecutive rows stood for them in the errors.")
    elif found.outcome == "same" and found.micrographs.min() < FEW_MICROGRAPHS:
        fewest = found.micrographs.min()
        lines.append(f"One of the {noun} has only {fewest} micrographs, so only a large difference could be shown.")
    elif found.outcome == "differ":
        lines.append("The errors allow for micrographs and views. Only replicates can show how much grids differ.")
    return lines


_ANSWERS = {
    "same": "The populations do not differ between the {noun} by more than their errors allow.",
    "differ": "The populations differ between the {noun}. The states themselves are alike in them, so this looks like "
    "a shift of populations, and not like an artefact of the imaging.",
    "untested": "Whether the populations differ between the {noun} cannot be told, as one has a single micrograph or "
    "tomogram.",
    "imaging": "Warning: the {noun} differ as their imaging would make them differ: a change of magnification and "
    "sharpness explains {share:.0%} of the difference between their maps. Do not read it as a shift of populations. "
    "Check their pixel sizes and aberrations (CtfRefine), and run this job again.",
    "unlike": "Warning: the {noun} differ, but not only in the populations of states that they share. Their molecules "
    "may differ, or their samples or imaging may, and these particles cannot tell which. Look at where the states' "
    "maps differ.",
}


def _leading(shares: Shares) -> int:
    """The kind that differs most clearly, or else the most common."""
    if not shares.differ:
        return int(shares.population.mean(axis=0).argmax())
    rising = shares.population[-1] - shares.population[0]
    return int(np.where(shares.chance < SIGNIFICANCE, np.ptp(shares.population, axis=0) + 1e-6 * rising, -1).argmax())


def _differs(shares: Shares) -> str:
    return "differs" if shares.differ else "was not shown to differ"


def _listed(found: Conditions, shares: Shares, kind: int) -> str:
    """Of many conditions, the lowest and the highest."""
    own, is_many = shares.population[:, kind], len(found.names) > MOST_LISTED
    shown = [own.argmin(), own.argmax()] if is_many else range(len(own))
    items = [f"{population(own[each], shares.error[each, kind])} in {found.names[each]}" for each in shown]
    return f"from {items[0]} to {items[1]}" if is_many else joined(items)


def profile_sentences(profile: Profile | None) -> list[str]:
    """One paragraph, or none."""
    if profile is None:
        return []
    energy, error, (place, height, height_error) = profile.energy_kt[0], profile.error_kt[0], profile.barrier
    if height:
        shape = f"has a barrier of {height:.1f} ± {height_error:.1f} kT at {place_text(profile, place)}"
    elif np.ptp(energy) > 3 * np.hypot(error[energy.argmin()], error[energy.argmax()]):
        lowest = place_text(profile, int(energy.argmin()))
        shape = f"is lowest at {lowest} and rises by up to {np.ptp(energy):.1f} kT, with no clear barrier"
    else:
        shape = f"is flat within its errors of about {np.median(error):.1f} kT"
    doubt = "" if profile.is_shown else "If the states are one motion, which was not shown, the free energy along it"
    subject = doubt or f"The free energy along the motion through states {profile.first + 1} to {profile.last + 1}"
    pooled = ", in all conditions together" * (len(profile.energy_kt) > 1)
    return [f"{subject} {shape}{pooled}. This describes the frozen sample: blotting and cooling may have changed it."]


def place_text(profile: Profile, index: int) -> str:
    place = profile.coordinate[index]
    return f"{place:.1f} A of its travel" if profile.unit == "angstrom" else f"{place:.0%} of the way"

"""The parts in words, and the ChimeraX script that shows them."""

import numpy as np

from relion_solvar.parts.shapes import Coupling, Part
from relion_solvar.report.phrases import population
from relion_solvar.report.pictures import CONTOUR, colour
from relion_solvar.results import names
from relion_solvar.results.records import Fit, States

MOST_DESCRIBED = 4  # parts, and couplings, in the verdict
WHOLE_SHARE = 0.9  # of the mass, from which a part is called the whole molecule
_NUMBERS = ("One", "Two", "Three", "Four", "Five", "Six", "Seven", "Eight", "Nine", "Ten", "Eleven", "Twelve")


def part_sentences(fit: Fit, states: States) -> list[str]:
    """What varies and with what, and then the diffuse part. Empty if there are no parts."""
    parts = [each for each in states.parts if each.kind != "diffuse"]
    sentences = [f"Part {number}{description(each)}." for number, each in enumerate(parts[:MOST_DESCRIBED], 1)]
    if parts:
        beside = ", beside a diffuse one" * (len(parts) < len(states.parts))
        vary = ("parts vary" if len(parts) > 1 else "part varies") + " in each subunit" * bool(states.subunits)
        sentences.insert(0, f"{_NUMBERS[len(parts) - 1]} {vary}{beside}.")
    if len(parts) > MOST_DESCRIBED:
        sentences.append(f"The report and run_model.star list all {len(parts)}.")
    sentences += _couplings(states.couplings, parts)
    if len(parts) < len(states.parts):
        sentences.append(f"Part {len(states.parts)}{description(states.parts[-1])}.")
        count = f"{fit.diffuse_rank} component{'s' * (fit.diffuse_rank > 1)}"
        sentences.append(
            f"Its changes were modelled with {count}, and left out of the reported components and the states."
            if fit.diffuse
            else "Its changes are among the components and the states, and --ignore_diffuse yes would leave them out."
        )
    return sentences


def description(part: Part) -> str:
    """What follows a part's name in a sentence."""
    share = part.mass_share
    mass = f", about {100 * share:.2g}% of the mass," if share < WHOLE_SHARE else ", the whole molecule,"
    if part.kind == "diffuse":
        return " is a diffuse belt round the protein, such as a micelle or a nanodisc"
    if part.occupancy is not None and part.occupancy_error is not None:
        return f"{mass} is there in {population(part.occupancy, part.occupancy_error)} of the particles"
    if part.travel_angstrom is not None:
        return f"{mass} moves by about {part.travel_angstrom:.{int(part.travel_angstrom < 3)}f} A"
    if part.kind == "moves":
        return " moves, but not as one body, so its travel was not measured"
    if part.is_weak:
        return " is indistinct. It cannot be told whether it is a floppy domain or detergent, so it was kept"
    return " varies in a way that is unknown: it neither clearly moves nor clearly comes and goes"


def _couplings(couplings: tuple[Coupling, ...], parts: list[Part]) -> list[str]:
    shown = sorted((each for each in couplings if each.is_shown), key=lambda each: -each.strength)
    if len(couplings) == 1 and not shown:
        return [f"No coupling between them was shown ({_strength(couplings[0])})."]
    sentences = [f"{_dependence(each, parts)} (coupling {_strength(each)})." for each in shown[:MOST_DESCRIBED]]
    if len(shown) > MOST_DESCRIBED:
        sentences.append(f"In all, {len(shown)} of the {len(couplings)} pairs are coupled.")
    return sentences or ["No coupling between them was shown."] * bool(couplings)


def _dependence(coupling: Coupling, parts: list[Part]) -> str:
    first, second = coupling.first + 1, coupling.second + 1
    if coupling.moves_only_if is not None:
        body, piece = (first, second) if parts[coupling.first].kind == "moves" else (second, first)
        return f"Part {body} moves only where part {piece} is {'there' if coupling.moves_only_if else 'missing'}"
    how = {1: "tend to be there together", -1: "tend to exclude each other", 0: "change together"}[coupling.sign]
    return f"Parts {first} and {second} {how}"


def _strength(coupling: Coupling) -> str:
    return f"{coupling.strength:.2f} ± {coupling.error:.2f}"


def chimerax_script(fit: Fit, states: States) -> str:
    """ChimeraX finds the maps from the script's own directory, so the script holds no name that a user chose."""
    level = f"style surface level {CONTOUR * float(np.quantile(fit.mean, 0.999)):.6g}"
    lines = ["# Open this file in a new ChimeraX session. The states are hidden at first: show them under Models."]
    lines += [f"open {names.CONSENSUS}", f"volume #1 {level} color #cccccc"]
    for index in range(len(states.parts)):
        look = f"style surface level 0.9 color {colour(index)} transparency 0.6"
        lines += [f"open {names.part_mask(index + 1)}", f"volume #{index + 2} {look}"]
    for index in range(len(states.centres)):
        model = f"#{len(states.parts) + index + 2}"
        lines += [f"open {names.state_map(index + 1)}", f"volume {model} {level}", f"hide {model} models"]
    return "\n".join([*lines, "view"]) + "\n"

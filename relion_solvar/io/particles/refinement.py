"""What the RELION job beside a particle file says about it: run_optimiser.star and its fellows."""

import mmap
import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from relion_solvar.errors import SolvarError
from relion_solvar.io.particles.upstream import earlier_files
from relion_solvar.io.star.parser import parse_star
from relion_solvar.io.star.table import to_number, unquote

_OPTIMISER = "_optimiser.star"
_DATA = "_data.star"
_UNKNOWN_ACCURACY = 999.0  # what RELION writes when it did not align


@dataclass(frozen=True)
class Refinement:
    """A Refine3D, Class3D or MultiBody job. What its files do not say is None."""

    path: Path  # of the optimiser's file
    symmetry: str | None  # in capitals
    phase_flipped: bool
    used_ctf: bool
    aligned: bool
    joined_halves: bool  # every particle was compared with maps made from all of them, as in Class3D
    diameter_angstrom: float | None
    angle_accuracy_degrees: float | None
    shift_accuracy_angstrom: float | None


def find_refinement(particles_path: Path, first_image: bytes) -> Refinement | None:
    """The job that wrote this file; or for a file of another name, one in its directory that had its first image.

    Raises SolvarError if there is such a job, but its optimiser's file cannot be read.
    """
    for path in dict.fromkeys((particles_path, particles_path.resolve())):
        if path.name.endswith(_DATA) and (found := _own_refinement(path)):
            return found
        optimisers = _optimisers(path)
        if optimisers and _mentions(_fellow(optimisers[0], _DATA), unquote(first_image)):
            return _read(optimisers[0])
    return None


def find_alignment(particles_path: Path) -> Refinement | None:
    """The latest job before the one that wrote this file, as far as the project's pipeline tells, that fitted poses."""
    for file in chain.from_iterable(earlier_files(particles_path)):
        with suppress(SolvarError):
            root = re.sub(r"_(optimiser|model|optimisation_set)\.star$", _DATA, file.name)
            if root.endswith(_DATA) and (found := _own_refinement(file.with_name(root))) and found.aligned:
                return found
    return None


def _own_refinement(path: Path) -> Refinement | None:
    """Of a file whose name ends in _data.star."""
    own = re.escape(path.name.removesuffix(_DATA)) + r"(_it\d+)?" + re.escape(_OPTIMISER)
    return next((_read(each) for each in _optimisers(path) if re.fullmatch(own, each.name)), None)


def _optimisers(beside: Path) -> list[Path]:
    return sorted(beside.parent.glob(f"*{_OPTIMISER}"), key=_lateness, reverse=True)


def _lateness(path: Path) -> tuple[bool, list[int]]:
    """The final file has no iteration in its name. A continued job's names hold the iteration that it began at."""
    numbers = [int(number) for number in re.findall(r"_(?:it|ct)(\d+)", path.name)]
    return not re.search(r"_it\d+", path.name), numbers[::-1]


def _fellow(optimiser: Path, ending: str) -> Path:
    return optimiser.with_name(optimiser.name.removesuffix(_OPTIMISER) + ending)


def _mentions(path: Path, text: bytes) -> bool:
    try:
        with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            return content.find(text) >= 0
    except (OSError, ValueError):  # absent or empty
        return False


def _read(path: Path) -> Refinement:
    values = _first_values(path)
    if not values.keys() & {"rlnParticleDiameter", "rlnCtfDataArePhaseFlipped", "rlnOutputRootName"}:
        raise SolvarError(f"{path}: does not describe an optimiser.")
    named = Path(values.get("rlnOrientSamplingStarFile", b"none").decode(errors="replace")).name
    endings = ("_sampling.star", "_model.star", "_half1_model.star")
    for fellow in (*(_fellow(path, ending) for ending in endings), path.parent / named):
        with suppress(SolvarError):  # RELION's clean-up removes some of them
            values = _first_values(fellow) | values

    def positive(*labels: str) -> float | None:
        numbers = (to_number(values.get(label, b"")) for label in labels)
        return next((number for number in numbers if 0 < number != _UNKNOWN_ACCURACY), None)

    return Refinement(
        path=path,
        symmetry=values.get("rlnSymmetryGroup", b"").decode(errors="replace").upper() or _symmetry_in_command(path),
        phase_flipped=values.get("rlnCtfDataArePhaseFlipped") == b"1",
        used_ctf=values.get("rlnDoCorrectCtf") != b"0",
        aligned=values.get("rlnDoSkipAlign") != b"1",
        joined_halves=values.get("rlnDoSplitRandomHalves") == b"0" and values.get("rlnDoAutoRefine") != b"1",
        diameter_angstrom=positive("rlnParticleDiameter"),
        angle_accuracy_degrees=positive("rlnOverallAccuracyRotations", "rlnAccuracyRotations"),
        shift_accuracy_angstrom=positive("rlnOverallAccuracyTranslationsAngst", "rlnAccuracyTranslationsAngst"),
    )


def _first_values(path: Path) -> dict[str, bytes]:
    """Each label's value in the first row of its table."""
    tables = (table for table in parse_star(path) if len(table))
    return {label: unquote(column[0]) for table in tables for label, column in table.columns.items()}


def _symmetry_in_command(path: Path) -> str | None:
    """The optimiser's file starts with the job's command line, as a comment."""
    with open(path, errors="replace") as file:
        found = re.search(r"^#.*\s--sym\s+(\w+)", file.read(1 << 14), re.MULTILINE)
    return found[1].upper() if found else None

"""relion_solvar simulate."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from relion_solvar.commands.tool_parser import ToolParser
from relion_solvar.runner.context import Job
from relion_solvar.simulate import Group, SimulationSettings, names
from relion_solvar.simulate.settings import (
    FLAWS,
    OUTLIER_KINDS,
    RENDERERS,
    SCENES,
    USUAL_JUNK,
    USUAL_LOST,
    WIDTH_ANGSTROM,
)

_FLAGS = {
    "scene": ("NAME", "The molecule and how it varies: see below"),
    "particles": ("N", "Number of particles"),
    "box": ("N", f"Pixels across an image, which is {WIDTH_ANGSTROM:g} A wide for the scenes below"),
    "snr": ("X", "Variance of the signal over that of the noise, in a whole image; inf for no noise"),
    "seed": ("N", "Draws the poses, the states and the noise"),
    "contrast_sd": ("X", "Standard deviation of each particle's scale"),
    "angle_error": ("DEGREES", f"Standard deviation about each axis of the errors in {names.PERTURBED}"),
    "shift_error": ("ANGSTROMS", "The same for the origins"),
    "outliers": ("SHARE", "Share of the images that do not show the molecule"),
    "outlier_kind": ("|".join(OUTLIER_KINDS), "What these show: noise alone, another molecule, or half of each"),
    "cutoff": ("SHARE", "No signal beyond this share of Nyquist"),
    "flaws": ("all|none|A,B", "An experiment's flaws: see below. all,-ice is all but ice"),
    "margin": ("X", "Shrink the molecule in its box by this factor"),
    "piece": ("SHARE", "Share of the mass that varies in the missing_piece scene"),
    "tilts": ("N", "Write a RELION 5 tomography project, with a 2D stack of N tilts for each particle"),
    "renderer": ("|".join(RENDERERS), "relion makes the images with relion_project, which must be on PATH"),
}
_SHARES = {
    "junk": f"Share of the rows that are junk or damaged (default: {USUAL_JUNK} with either flaw, else 0)",
    "lost": f"Share of the rows with a wrong pose (default: {USUAL_LOST} with that flaw, else 0)",
}


def main(argv: Sequence[str]) -> int:
    given = _parse(argv)
    directory = given.pop("directory")
    groups = (Group(premultiplied=given.pop("premultiplied"), pixel_size_angstrom=given.pop("pixel_size")),)
    given["molecules"] = tuple(given["molecules"])
    settings = SimulationSettings(**given, groups=groups)
    write(directory, settings)
    print(f"   {directory / names.PARTICLES} has the true poses, and {names.PERTURBED} the same with errors.")
    print(f"   {names.STATES} and {names.TRUTH} hold the true maps, and each particle's state. From that directory:")
    start = names.PERTURBED_SET if settings.tilts else names.PERTURBED
    print(f"   relion_solvar --o External/job001/ --in_parts {start} --in_mask {names.MASK}")
    return 0


def write(directory: Path, settings: SimulationSettings) -> None:
    """Simulate, with a log like a job's."""
    from relion_solvar.simulate.project import write_project

    job = Job(directory)
    subject = "the given molecules" if settings.molecules else f"the {settings.scene} scene"
    with job.stage(f"Simulating {settings.particles} particles of {subject} at box {settings.box}"):
        write_project(directory, settings, job.progress)


def _parse(argv: Sequence[str]) -> dict[str, Any]:
    parser = ToolParser("simulate", f"scenes:\n{_listed(SCENES)}\n\nflaws:\n{_listed(FLAWS)}")
    parser.add_argument("directory", type=Path, help="Where to write. No existing file is replaced")
    for name, (placeholder, meaning) in _FLAGS.items():
        default = getattr(SimulationSettings, name)
        meaning = f"{meaning} (default: {default})"
        parser.add_argument(f"--{name}", type=type(default), default=default, metavar=placeholder, help=meaning)
    for name, meaning in _SHARES.items():
        parser.add_argument(f"--{name}", type=float, metavar="SHARE", help=meaning)
    parser.add_argument(
        "--molecules",
        nargs="+",
        default=(),
        metavar="FILE",
        help="In place of --scene: MRC maps, or PDB or mmCIF files, in one frame. Each map or model is a state",
    )
    parser.add_argument("--pixel_size", type=float, metavar="ANGSTROMS", help="By default it follows from the box")
    parser.add_argument("--coloured_noise", action="store_true", help="Noise that is stronger at low frequency")
    parser.add_argument("--premultiplied", action="store_true", help="Multiply each image by its CTF")
    return vars(parser.parse_args(argv))


def _listed(meanings: dict[str, str]) -> str:
    return "\n".join(f"  {name:17} {text}" for name, text in meanings.items())

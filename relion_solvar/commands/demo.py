"""relion_solvar demo."""

from collections.abc import Sequence
from contextlib import chdir
from pathlib import Path

from relion_solvar import cli
from relion_solvar.commands import simulate
from relion_solvar.commands.tool_parser import ToolParser
from relion_solvar.results import names
from relion_solvar.simulate import SimulationSettings
from relion_solvar.simulate import names as simulated

SETTINGS = SimulationSettings(scene="hinge", particles=4000, box=32, snr=0.2, junk=0.15, lost=0.1)
JOB = "External/demo/"

_SIGHTS = {
    names.PAGE: "open in a browser: the molecule in motion, linked to the particles' latents",
    names.PDF: "the verdict and its evidence, with pictures of the rejected particles",
    names.component(1): "the largest component",
    names.state_map(1): "the first state, beside its half-maps and particles",
    names.DATA: "the particles with refined poses",
}


def _junk(directory: Path) -> str:
    """What became of the junk, going by the truth."""
    from relion_solvar.results.finished import open_job
    from relion_solvar.simulate.scoring import Truth

    rejected, junk = open_job(directory / JOB).fit.outlier, Truth.load(directory).outlier
    return (
        f"Of the {junk.sum():,} images that are junk it rejected {rejected[junk].sum():,}, and of the "
        f"{(~junk).sum():,} others {rejected[~junk].sum():,}."
    )


def main(argv: Sequence[str]) -> int:
    parser = ToolParser("demo")
    parser.add_argument("directory", type=Path, nargs="?", default="solvar_demo", help="default: %(default)s")
    directory = parser.parse_args(argv).directory
    from relion_solvar.simulate.project import is_simulated

    if is_simulated(directory, SETTINGS):
        print(f"Using the particles of the earlier demo in {directory}.")
    else:
        simulate.write(directory, SETTINGS)
    flags = ["--o", JOB, "--in_parts", simulated.PERTURBED, "--in_mask", simulated.MASK]
    print(f"\nRunning in {directory}: relion_solvar {' '.join(flags)}\n", flush=True)
    with chdir(directory):
        if code := cli.main(flags):
            return code
    print(
        f"\nThe simulated molecule swings an arm, and the job was given poses with errors. {_junk(directory)}\nLook at:"
    )
    for name, meaning in _SIGHTS.items():
        print(f"   {directory / JOB / name}\n      {meaning}")
    return 0

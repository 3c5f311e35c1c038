"""The commands of relion_solvar, by the names of their modules, so that none is imported before it is needed."""

from dataclasses import dataclass
from pkgutil import resolve_name

from relion_solvar.options.main_job import CommonOptions


@dataclass(frozen=True)
class Command:
    """An External job. `options` and `run` are written as `module:name`."""

    name: str
    summary: str
    options: str
    run: str  # (options, Job) -> list[Node]

    @property
    def executable(self) -> str:
        return "relion_solvar" if self.name == "main" else f"relion_solvar {self.name}"

    @property
    def options_class(self) -> type[CommonOptions]:
        return resolve_name(self.options)


def _follow_up(name: str, summary: str, module: str = "follow_up") -> Command:
    options = f"relion_solvar.options.{module}:{name.title()}Options"
    return Command(name, summary, options, f"relion_solvar.commands.{name}:run")


MAIN = Command(
    "main",
    "Principal components of a molecule's variability, refined poses, and half-maps of its states",
    "relion_solvar.options.main_job:Options",
    "relion_solvar.commands.main:run",
)
FOLLOW_UPS = {
    command.name: command
    for command in (
        _follow_up("select", "Particles by state, latent range, condition, outlier flag or a lasso from the report"),
        _follow_up("reconstruct", "Half-maps at given latent points, or for a new number of states"),
        _follow_up("trajectory", "Maps along a component, or along the likeliest path between two states"),
        _follow_up("compare", "Populations and free energies in each condition, and whether they differ"),
        _follow_up("domain", "The part that moves as one body, from all particles with its motion undone", "domain"),
        _follow_up("flex", "One map of the whole molecule, from all particles with every motion undone", "domain"),
    )
}
JOBS = {MAIN.name: MAIN, **FOLLOW_UPS}

# Not External jobs: each is a module of relion_solvar.commands with `main(argv) -> int`.
TOOLS = {
    "simulate": "Write a small project with known truth",
    "demo": "Simulate a project, run the main job on it and print where to look",
    "check": "Test this machine and its GPU against known answers, time it, and say what to fix",
}

"""The main, compare, domain and flex jobs as job types of the CCP-EM pipeliner, and so of Doppio.

The pipeliner makes an instance of every job type just to list them, so nothing numerical is imported here.
"""

import os
import sysconfig
from itertools import count, takewhile
from pathlib import Path

from pipeliner.external_program_utils import ExternalProgram
from pipeliner.job_options import (
    BooleanJobOption,
    FileDescription,
    InputNodeJobOption,
    JobOption,
    JobOptionValidationResult,
    MultipleChoiceJobOption,
    StringJobOption,
)
from pipeliner.pipeliner_job import PipelinerCommand, PipelinerJob

from relion_solvar import __version__
from relion_solvar.errors import SolvarError
from relion_solvar.options.flags import REQUIRED, Flag, flags_of
from relion_solvar.options.jobs import FOLLOW_UPS, MAIN, Command
from relion_solvar.options.main_job import CommonOptions
from relion_solvar.results import domain_files, flex_files, names
from relion_solvar.results.nodes import NodeKind

_INPUTS = {
    "in_parts": ("Input particles", NodeKind.PARTICLES),
    "in_mask": ("Solvent mask", NodeKind.MASK),
    "in_3dref": ("Reference map", NodeKind.MAP),
    "focus_mask": ("Focus mask", NodeKind.MASK),
    "in_tomograms": ("Tomograms, if the particles have no optimisation set", NodeKind.TOMOGRAMS),
    "in_trajectories": ("Trajectories of those particles", NodeKind.TRAJECTORIES),
}
_USUAL = (*_INPUTS, "rank", "states", "refine_poses", "sym", "state", "part", "subtract", "by", "micrographs")
# The pipeliner supplies the first two, and would take a dry run for a job that lost its outputs.
_HIDDEN = ("o", "j", "dry_run")


class _CommandJob(PipelinerJob):
    """A form with the options of one command."""

    CATEGORY_LABEL = "Continuous Heterogeneity"
    COMMAND: Command
    DISPLAY_NAME: str
    DESCRIPTION: str
    OUTPUTS: dict[str, NodeKind]  # that every run writes
    TITLES: dict[str, str] = {}  # of inputs that mean something else than in the main job

    def __init__(self) -> None:
        super().__init__()
        self.can_continue = True
        self.jobinfo.version = __version__
        self.jobinfo.display_name, self.jobinfo.long_desc = self.DISPLAY_NAME, self.DESCRIPTION
        self.jobinfo.short_desc = self.COMMAND.summary
        self.jobinfo.programs = [ExternalProgram(_executable(), "relion_solvar", [_executable(), "--version"])]
        form = self._form()
        for name in dict.fromkeys((*_USUAL, *form)):
            if name in form:
                self.joboptions[name] = _job_option(form[name], self.TITLES.get(name))
        self.get_runtab_options(threads=True, addtl_args=True)

    def additional_joboption_validation(self) -> list[JobOptionValidationResult]:
        given = self._given()
        try:
            self.COMMAND.options_class.resolve({"o": self.OUT_DIR, **given})
        except SolvarError as error:
            named = [name for name in self._form() if str(error).startswith(f"--{name} ")] or ["in_parts"]
            return [JobOptionValidationResult("error", [self.joboptions[name] for name in named], str(error))]
        return []

    def get_commands(self) -> list[PipelinerCommand]:
        flags = {"o": self.output_dir, **self._given(), "j": str(self.get_nr_threads())}
        several = {name for name, flag in self._form().items() if flag.several}
        words = [
            word
            for name, text in flags.items()
            for word in (f"--{name}", *(text.split() if name in several else [text]))
        ]
        program = _executable(), *self.COMMAND.executable.split()[1:]
        return [PipelinerCommand([*program, *words, *self.parse_additional_args()], relion_control=True)]

    def _form(self) -> dict[str, Flag]:
        return {name: flag for name, flag in flags_of(self.COMMAND.options_class).items() if name not in _HIDDEN}

    def _add(self, name: str, kind: NodeKind) -> None:
        node_type, _, *keywords = kind.label.split(".")
        self.add_output_node(name, node_type, [*keywords, "solvar"])

    def create_output_nodes(self) -> None:
        for name, kind in self.OUTPUTS.items():
            self._add(name, kind)

    def create_post_run_output_nodes(self) -> None:
        """Tomographic jobs take optimisation sets, and only tomographic particles get them."""
        for path in sorted(Path(self.output_dir).glob("**/*_optimisation_set.star")):
            self._add(str(path.relative_to(self.output_dir)), NodeKind.OPTIMISATION_SET)

    def _given(self) -> dict[str, str]:
        """Only what differs from the defaults, so that a default can still give way to another choice."""
        given = {}
        for name, flag in self._form().items():
            option = self.joboptions[name]
            text = flag.show(option.get_boolean()) if isinstance(option, BooleanJobOption) else option.get_string()
            if text and text != flag.show(flag.default):
                given[name] = text
        return given


class SolvarJob(_CommandJob):
    PROCESS_NAME = "relion_solvar.heterogeneity"
    OUT_DIR = "Solvar"
    COMMAND = MAIN
    DISPLAY_NAME = "SOLVAR variability analysis"
    DESCRIPTION = (
        "Fits a low-rank covariance to refined particles, in two independent halves. Writes each particle's "
        "latent coordinates and refined pose, the components, and half-maps of each state for post-processing."
    )
    OUTPUTS = {
        names.DATA: NodeKind.PARTICLES,
        names.CONSENSUS: NodeKind.MAP,
        names.consensus_half(1): NodeKind.HALF_MAP,
        names.MASK: NodeKind.MASK,
        names.PDF: NodeKind.PDF,
    }

    def create_post_run_output_nodes(self) -> None:
        """The outputs whose number the job decides."""
        super().create_post_run_output_nodes()

        def exists(name: str) -> bool:
            return Path(self.output_dir, name).is_file()

        for state in takewhile(lambda state: exists(names.state_map(state)), count(1)):
            self._add(names.state_map(state), NodeKind.MAP)
            self._add(names.state_half(state, 1), NodeKind.HALF_MAP)
            self._add(names.state_particles(state), NodeKind.PARTICLES)
        for component in takewhile(exists, map(names.component, count(1))):
            self._add(component, NodeKind.MAP)
        for mask in takewhile(exists, map(names.part_mask, count(1))):
            self._add(mask, NodeKind.MASK)
        for name, kind in (
            (names.VARIANCE, NodeKind.MAP),
            (names.CLEANED, NodeKind.PARTICLES),
            (names.CLASSES, NodeKind.PARTICLES),
            (names.FOR_SUBTRACTION, NodeKind.PARTICLES),
            (names.MOVING_MASK, NodeKind.MASK),
        ):
            if exists(name):
                self._add(name, kind)


class CompareJob(_CommandJob):
    PROCESS_NAME = "relion_solvar.compare"
    OUT_DIR = "SolvarCompare"
    COMMAND = FOLLOW_UPS["compare"]
    TITLES = {"in_parts": "Particles of a SOLVAR job", "by": "Column", "micrographs": "Patterns of micrograph names"}
    DISPLAY_NAME = "SOLVAR populations by condition"
    DESCRIPTION = (
        "Gives each state's population in each condition of a finished variability analysis, with errors that "
        "allow for micrographs and views, and says whether they differ. It reads no images."
    )
    OUTPUTS = {names.PDF: NodeKind.PDF, names.FIGURES: NodeKind.PDF}


class DomainJob(_CommandJob):
    PROCESS_NAME = "relion_solvar.domain"
    OUT_DIR = "SolvarDomain"
    COMMAND = FOLLOW_UPS["domain"]
    TITLES = {"in_parts": "Particles of a SOLVAR job", "in_mask": "Mask that chooses the domain"}
    DISPLAY_NAME = "SOLVAR moving domain"
    DESCRIPTION = (
        "Finds the part that moves as one body in a finished variability analysis, and its axis and hinge. Writes "
        "its half-maps from all particles, with the rest subtracted, and poses that hold it still."
    )
    OUTPUTS = domain_files.NODES

    def create_output_nodes(self) -> None:
        super().create_output_nodes()
        if "subtract" in self._given():
            for name, kind in domain_files.SUBTRACTED_NODES.items():
                self._add(name, kind)


class FlexJob(_CommandJob):
    PROCESS_NAME = "relion_solvar.flex"
    OUT_DIR = "SolvarFlex"
    COMMAND = FOLLOW_UPS["flex"]
    TITLES = {"in_parts": "Particles of a SOLVAR job"}
    DISPLAY_NAME = "SOLVAR flexible reconstruction"
    DESCRIPTION = (
        "Fits each particle's deformation after a variability analysis, and reconstructs the whole molecule with "
        "it undone. Writes half-maps, the local resolution before and after, and a movie of the motion."
    )
    OUTPUTS = flex_files.NODES


def _executable() -> str:
    beside = Path(sysconfig.get_path("scripts"), "relion_solvar")
    return os.environ.get("RELION_SOLVAR_EXECUTABLE") or (str(beside) if beside.exists() else "relion_solvar")


def _job_option(flag: Flag, title: str | None) -> JobOption:
    is_about_machine = flag.name in ("processes", *flags_of(CommonOptions))
    group = "Main" if flag.name in _USUAL else "Compute options" if is_about_machine else "Advanced options"
    title = title or (_INPUTS[flag.name][0] if flag.name in _INPUTS else flag.name.replace("_", " ").capitalize())
    shared: dict = {"label": f"{title}:", "help_text": f"{flag.help}.", "in_continue": True, "jobop_group": group}
    if flag.name in _INPUTS:
        node_type, extension, *_ = _INPUTS[flag.name][1].label.split(".")
        pattern = FileDescription(title, [f".{extension}"])
        return InputNodeJobOption(node_type=node_type, pattern=pattern, is_required=flag.default is REQUIRED, **shared)
    if flag.kind is bool and not flag.optional:
        return BooleanJobOption(default_value=flag.default, **shared)
    if flag.choices or flag.kind is bool:
        choices = list(flag.choices or (flag.unset, "yes", "no"))
        return MultipleChoiceJobOption(choices=choices, default_value=flag.show(flag.default), **shared)
    return StringJobOption(default_value="" if flag.kind is Path else flag.show(flag.default), **shared)

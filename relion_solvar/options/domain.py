"""The options of the jobs that undo motions: domain and flex."""

from dataclasses import dataclass
from pathlib import Path

from relion_solvar.errors import SolvarError
from relion_solvar.options.flags import option
from relion_solvar.options.follow_up import FollowUpOptions
from relion_solvar.options.main_job import check_processes, processes_option


@dataclass(frozen=True, kw_only=True)
class MotionOptions(FollowUpOptions):
    state: int | None = option(
        None,
        "The maps show the moving parts where this state has them. With auto, the most central state",
        low=1,
        unset="auto",
    )
    processes: int | None = processes_option()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_processes(self, self.processes)


@dataclass(frozen=True, kw_only=True)
class DomainOptions(MotionOptions):
    """With no options, the strongest rigid motion is found and undone."""

    in_mask: Path | None = option(
        None, "A mask that touches the part that is meant, if several move. It may have any box and pixel size"
    )
    part: int | None = option(
        None, "The part that is meant, by the number that the main job gave it", low=1, unset="auto"
    )
    subtract: bool = option(
        False, "Also write particles with the rest of the molecule subtracted, centred on the domain"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.part is not None and self.in_mask is not None:
            raise SolvarError("--part and --in_mask both say which part is meant. Give only one of them.")


@dataclass(frozen=True, kw_only=True)
class FlexOptions(MotionOptions):
    """There is nothing to tune."""

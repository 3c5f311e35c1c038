"""How many processes a job has, who starts them, and what each may use."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from relion_solvar.io.limits import GIB
from relion_solvar.options.main_job import CommonOptions
from relion_solvar.runner.context import Job
from relion_solvar.runner.resources import allowed_cores, available_memory_bytes


@dataclass(frozen=True)
class Place:
    """One process among those of a job."""

    process: int = 0
    processes: int = 1
    local_process: int = 0
    local_processes: int = 1  # on this machine
    launch: str | None = None  # tells one start by torchrun or srun from another; None when we start the processes


def launcher_place(environment: Mapping[str, str]) -> Place | None:
    """This task's place under torchrun or srun, when they started several."""

    def number(name: str, default: int = 0) -> int:
        return int(environment[name]) if environment.get(name, "").isdecimal() else default

    if number("WORLD_SIZE") > 1 and "RANK" in environment and "LOCAL_RANK" in environment:
        launch = " ".join(environment.get(name, "") for name in ("MASTER_ADDR", "MASTER_PORT", "TORCHELASTIC_RUN_ID"))
        return Place(number("RANK"), number("WORLD_SIZE"), number("LOCAL_RANK"), number("LOCAL_WORLD_SIZE", 1), launch)
    # A batch script sees SLURM_NTASKS too, but only srun sets the step's count. Under --pty, one task has the shell.
    if number("SLURM_STEP_NUM_TASKS") > 1 and "SLURM_PTY_PORT" not in environment:
        per_node = re.findall(r"(?:^|,)([0-9]+)", environment.get("SLURM_STEP_TASKS_PER_NODE", ""))
        launch = " ".join(environment.get(name, "") for name in ("SLURM_JOB_ID", "SLURM_STEP_ID"))
        most = max(map(int, per_node), default=1)
        return Place(number("SLURM_PROCID"), number("SLURM_STEP_NUM_TASKS"), number("SLURM_LOCALID"), most, launch)
    return None


def is_parallel(options: CommonOptions) -> bool:
    """Whether the command can share its work. Those that cannot have no --processes."""
    return hasattr(options, "processes")


def local_places(options: CommonOptions, task: Place | None) -> list[Place]:
    """The processes that this invocation runs. --processes overrides a launcher."""
    asked = getattr(options, "processes", None)
    if not is_parallel(options):
        return [Place()]
    if task and asked is None:
        return [task]
    count = asked or len(options.gpus) or 1
    return [Place(process, count, process, count) for process in range(count)]


def make_job(options: CommonOptions, place: Place) -> Job:
    """The job as one process sees it, with its share of this machine."""
    memory = int(options.max_memory * GIB) if options.max_memory else available_memory_bytes()
    return Job(
        directory=options.o,
        threads=options.j or _share_of_cores(place),
        memory_bytes=memory // place.local_processes,
        process=place.process,
        processes=place.processes,
        local_process=place.local_process,
        gpu=_gpu(options, place),
        verbose=options.verbose,
    )


def _share_of_cores(place: Place) -> int:
    per_task = os.environ.get("SLURM_CPUS_PER_TASK", "")
    is_slurm_task = place.launch is not None and "LOCAL_RANK" not in os.environ
    if is_slurm_task and per_task.isdecimal():
        return max(1, min(int(per_task), allowed_cores()))
    return max(1, allowed_cores() // place.local_processes)


def _gpu(options: CommonOptions, place: Place) -> int | Literal["auto"] | None:
    if options.gpus:
        return options.gpus[place.local_process % len(options.gpus)]
    is_cpu_team = place.processes > 1 and place.launch is None
    return None if options.gpu == "no" or is_cpu_team else "auto"

"""The steps around a command's `run` that are the same from the command line and from Python."""

import dataclasses
import os
import time
from collections.abc import Sequence
from pathlib import Path
from pkgutil import resolve_name

from relion_solvar import __version__
from relion_solvar.errors import SolvarError
from relion_solvar.io.star.quoting import quoted
from relion_solvar.options.config import write_config
from relion_solvar.options.flags import flags_of
from relion_solvar.options.jobs import Command
from relion_solvar.options.main_job import CommonOptions
from relion_solvar.results import names
from relion_solvar.results.lost_nodes import blank_lost_nodes
from relion_solvar.results.nodes import Node, write_nodes
from relion_solvar.runner.context import Job, duration
from relion_solvar.runner.protocol import JobDirectory
from relion_solvar.runner.resources import allow_open_files


def is_dry(options: CommonOptions) -> bool:
    return getattr(options, "dry_run", False)


def begin(directory: JobDirectory, options: CommonOptions) -> list[str]:
    """Make the directory ready for these options. Returns notes for the log."""
    outputs = {os.path.realpath(directory.path / name) for name in (names.DATA, names.CLEANED, names.MASK)}
    inputs = [value for value in vars(options).values() if isinstance(value, Path)]
    at_risk = [path for path in inputs if os.path.realpath(path) in outputs]
    directory.begin(keep_results=is_dry(options) or bool(at_risk))
    if at_risk:
        raise SolvarError(f"A job in {directory.path} could overwrite its input {at_risk[0]}. Give another --o.")
    quoted(directory.path, str(directory.path / names.DATA))  # the list of nodes will have to name it
    allow_open_files()
    directory.check_abort()
    if directory.lock_fd is None:
        return [f"The file system of {directory.path} has no locks. Take care that no other job runs there."]
    return []


def execute(command: Command, options: CommonOptions, notes: Sequence[str], job: Job) -> list[Node]:
    """Run the command in this process, and have the writer record the options and the nodes."""
    started = time.monotonic()
    job.say(f"{command.executable} {__version__}")
    job.say(_changed_flags(options))
    for note in notes:
        job.warn(note)
    nodes = resolve_name(command.run)(options, job)
    if is_dry(options):
        job.say("Dry run: no result was written or changed. Take --dry_run away and Continue to run the job.")
    elif job.is_writer:
        resolved = dataclasses.replace(options, j=job.threads, **job.settled)
        write_config(job.directory / names.OPTIONS, command.name, resolved)
        write_nodes(job.directory, nodes, project=Path.cwd())
        if blank := blank_lost_nodes(job.directory, nodes, project=Path.cwd()):
            job.say(
                f"RELION still lists {len(blank)} outputs of an earlier run that this one does not have, such as "
                f"{blank[0]}. They are now blank: maps of zeros, and tables without rows."
            )
        job.say(f"Done in {duration(time.monotonic() - started)}. The results are in {job.directory}")
    return nodes


def _changed_flags(options: CommonOptions) -> str:
    values = ((flag, getattr(options, name)) for name, flag in flags_of(type(options)).items())
    return "\n".join(f"   --{flag.name} {flag.show(value)}" for flag, value in values if value != flag.default)

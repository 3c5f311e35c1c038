"""An External job inside the calling Python process: the same files and markers, and errors as exceptions."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from relion_solvar.errors import SolvarError
from relion_solvar.options.flags import flags_of
from relion_solvar.options.jobs import JOBS, Command
from relion_solvar.results.nodes import Node
from relion_solvar.runner import execution, failures
from relion_solvar.runner.placement import local_places, make_job
from relion_solvar.runner.protocol import JobDirectory, claim
from relion_solvar.runner.resources import cache_environment


def run_job(command: Command | str, given: Mapping[str, Any]) -> list[Node]:
    """Run "main" or a follow-up job, such as "select", with options by name, as values or as text.

    Raises SolvarError. An abort request is noticed at the next stage or step, and raises its subclass Aborted.
    """
    if isinstance(command, str):
        command = JOBS[command]
    path: Path = flags_of(command.options_class)["o"].read(given.get("o"))
    with claim(path) as directory:
        try:
            return _run(command, given, directory)
        except SolvarError:
            raise
        except Exception as error:
            raise SolvarError(failures.explain(error)) from error


def _run(command: Command, given: Mapping[str, Any], directory: JobDirectory) -> list[Node]:
    options, notes = command.options_class.resolve(given)
    place, *others = local_places(options, task=None)
    if others:
        raise SolvarError("A job inside Python is one process. For several GPUs, run the relion_solvar command.")
    notes += execution.begin(directory, options)
    job = make_job(options, place)
    job.poll = directory.check_abort
    os.environ.update(cache_environment(directory.path / ".cache"))
    resolve_name(command.run)  # the limits reach only those libraries that are loaded
    try:
        with _limited_threads(job.threads):
            return execution.execute(command, options, notes, job)
    finally:
        job.close()


@contextmanager
def _limited_threads(threads: int) -> Iterator[None]:
    """The caller's own limits come back afterwards."""
    import numba
    import torch
    from threadpoolctl import threadpool_limits

    torch_threads, numba_threads = torch.get_num_threads(), numba.get_num_threads()
    try:
        with threadpool_limits(threads):
            torch.set_num_threads(threads)
            numba.set_num_threads(min(threads, numba_threads))
            yield
    finally:
        torch.set_num_threads(torch_threads)
        numba.set_num_threads(numba_threads)
